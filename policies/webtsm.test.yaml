version: 1
settings:
  issuers: [{ issuer: "https://id.example", audiences: [webtsm] }]

callers:
  analyst: { claims: { role: [Staff, Analysts] } }
  lead: { claims: { role: PlantLead } }
  sensor-7: {}

tests:
  - { caller: analyst, request: GET /repositories/Plant/timeseries/12/data, expect: allow }
  - { caller: analyst, request: POST /repositories/Plant/timeseries/12/preview, expect: allow }
  - { caller: analyst, request: PUT /repositories/Plant/timeseries/12/data, expect: deny, reason: no_right }
  - { caller: sensor-7, request: PUT /repositories/Plant/timeseries/12/data, expect: allow }
  - { caller: sensor-7, request: GET /repositories/Plant/timeseries/12/data, expect: deny }
  - { name: owning an entry gives no data, caller: lead, request: GET /repositories/Plant/timeseries, expect: deny }
  - { caller: lead, request: GET /repositories/Weather/timeseries, expect: allow }
  - { request: GET /repositories/Weather/timeseries, expect: deny, status: 401 }
