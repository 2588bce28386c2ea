# postern-model: ishare
# This is a carrier's evidence for a shop. Only `postern explain` and `test` read it, since a filter asks the registry.

provider: EU.EORI.NLCARRIER

evidence:
  - policyIssuer: EU.EORI.NLCARRIER
    target: { accessSubject: EU.EORI.NLSHOP }
    notBefore: 1700000000
    notOnOrAfter: 4100000000
    policySets:
      # The shop may pass reading on to its customers, but never the price.
      - maxDelegationDepth: 1
        policies:
          - target:
              resource: { type: DeliveryOrder, identifiers: ["*"], attributes: ["*"] }
              actions: [GET]
            rules:
              - effect: Permit
              - { effect: Deny, target: { resource: { attributes: [price] } } }
      # Only the shop itself may change the time of arrival.
      - maxDelegationDepth: 0
        policies:
          - target:
              resource: { type: DeliveryOrder, identifiers: ["*"], attributes: [pta] }
              actions: [PATCH]
            rules: [{ effect: Permit }]
