# postern-model: stellio
# This policy guards an apiary's NGSI-LD broker. With a store, creators also own what they create, and can share it.

allow_public_permission: true

contexts:
  https://example.org/bees.jsonld: { BeeHive: "https://example.org/bees#BeeHive" }

permissions:
  - id: urn:ngsi-ld:Permission:keepers
    "@context": https://example.org/bees.jsonld
    target: { types: BeeHive, scopes: /North }
    assignee: north-keepers
    action: write
  - id: urn:ngsi-ld:Permission:weather
    target: { id: "urn:ngsi-ld:WeatherStation:1" }
    assignee: urn:ngsi-ld:Subject:public
    action: read

subjects:
  - { subjectId: north-keepers, subjectType: GROUP, subjectInfo: { name: Keepers of the north field } }
