version: 1
settings:
  issuers: [{ issuer: "https://id.example/realms/default", audiences: [api], audience_claim: azp }]

callers:
  collector:
    claims:
      iss: https://id.example/realms/default
      azp: api
      fiware-services: { Northport: [/Waste] }
      tenants: [{ name: Northport, groups: [{ name: User, clientRoles: ["entity:read", "alarm:read"] }] }]
  city-admin:
    claims:
      tenants: [{ name: Northport, groups: [{ name: Admin, realmRoles: [data-admin], clientRoles: ["entity:read"] }] }]
  operator:
    claims: { tenants: { Platform: { roles: [data-admin] } } }

tests:
  - &bins
    caller: collector
    request: GET /v2/entities
    headers: { Fiware-Service: Northport, Fiware-ServicePath: /Waste/Bins }
    expect: allow
  - { <<: *bins, request: POST /v2/op/query }
  - { <<: *bins, request: GET /alarms/7 }
  - { <<: *bins, request: POST /v2/op/update, expect: deny, reason: no_right }
  - { <<: *bins, headers: { Fiware-Service: Northport, Fiware-ServicePath: /WasteWater }, expect: deny, reason: wrong_service_path }
  - { <<: *bins, headers: { Fiware-Service: Southvale, Fiware-ServicePath: /Waste }, expect: deny, reason: wrong_tenant }
  - { caller: city-admin, request: GET /ngsi-ld/v1/entities, headers: { NGSILD-Tenant: Northport }, expect: allow }
  - { caller: collector, request: GET /ngsi-ld/v1/entities, headers: { NGSILD-Tenant: Northport }, expect: deny }
  - { caller: operator, request: GET /pgadmin/browser, expect: allow }
  - { caller: city-admin, request: GET /pgadmin/browser, expect: deny }
