version: 1

callers:
  keeper: { claims: { groups_uuids: [north-keepers] } }
  installer: { roles: [stellio-creator] }

# These are the broker's responses to the filter's look-ups.
calls:
  - url: /ngsi-ld/v1/entities/urn:ngsi-ld:BeeHive:1
    body: &north { id: "urn:ngsi-ld:BeeHive:1", type: "https://example.org/bees#BeeHive", scope: /North }
  - url: /ngsi-ld/v1/entities/urn:ngsi-ld:BeeHive:2
    body: &south { id: "urn:ngsi-ld:BeeHive:2", type: "https://example.org/bees#BeeHive", scope: /South }
  - { url: /ngsi-ld/v1/entities, body: [*north, *south] }

tests:
  - { request: "GET /ngsi-ld/v1/entities/urn:ngsi-ld:WeatherStation:1", expect: allow }
  - { request: "GET /ngsi-ld/v1/entities/urn:ngsi-ld:BeeHive:1", expect: deny, status: 401 }
  - { caller: keeper, request: "PATCH /ngsi-ld/v1/entities/urn:ngsi-ld:BeeHive:1/attrs", expect: allow }
  - { caller: keeper, request: "PATCH /ngsi-ld/v1/entities/urn:ngsi-ld:BeeHive:2/attrs", expect: deny }
  - { caller: keeper, request: "DELETE /ngsi-ld/v1/entities/urn:ngsi-ld:BeeHive:1", expect: deny }
  - name: a list holds only the north field's hives
    caller: keeper
    request: GET /ngsi-ld/v1/entities?type=BeeHive
    answer: { body: [*north, *south] }
    expect: allow
    client_gets: [*north]
  - &new-hive
    caller: installer
    request: POST /ngsi-ld/v1/entities
    body: { id: "urn:ngsi-ld:BeeHive:3", type: BeeHive, "@context": "https://example.org/bees.jsonld" }
    expect: allow
  - { <<: *new-hive, caller: keeper, expect: deny }
