version: 1

callers:
  shop: { claims: { iss: EU.EORI.NLCARRIER, sub: EU.EORI.NLSHOP } }
  customer:
    claims:
      iss: EU.EORI.NLSHOP
      delegationEvidence:
        policyIssuer: EU.EORI.NLSHOP
        target: { accessSubject: customer }
        notBefore: 1700000000
        notOnOrAfter: 4100000000
        policySets:
          - policies:
              - target:
                  resource: { type: DeliveryOrder, identifiers: ["urn:ngsi-ld:DeliveryOrder:1"] }
                  actions: [GET, PATCH]
                rules: [{ effect: Permit }]

tests:
  - { caller: shop, request: "GET /ngsi-ld/v1/entities?type=DeliveryOrder&attrs=eta,pta", expect: allow }
  - { name: a whole order would show the price, caller: shop, request: "GET /ngsi-ld/v1/entities?type=DeliveryOrder", expect: deny }
  - { caller: customer, request: "GET /ngsi-ld/v1/entities/urn:ngsi-ld:DeliveryOrder:1?attrs=eta", expect: allow }
  - { caller: customer, request: "GET /ngsi-ld/v1/entities/urn:ngsi-ld:DeliveryOrder:2?attrs=eta", expect: deny }
  - &move
    caller: shop
    request: PATCH /ngsi-ld/v1/entities/urn:ngsi-ld:DeliveryOrder:1/attrs
    body: { pta: { type: Property, value: "14:00" } }
    expect: allow
  - { <<: *move, name: the shop cannot pass this right on, caller: customer, expect: deny }
