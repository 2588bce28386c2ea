# postern-model: orchestra
# This policy guards a city's context broker, its alarm service and its database console. The rights are in the tokens.
#
# The platform's tokens have no `aud`, so the issuer needs `audience_claim: azp`.

# NGSI-LD has no service paths, so only someone who holds the whole tenant may use it.
tenant_wide_roles: [data-admin]

# These go ahead of the built-in routes.
routes:
  # A query by POST only reads, so it should not need `entity:op`, which can also write.
  - { methods: [POST], path: /v2/op/query, scope: "entity:read" }
  - { methods: [GET], path: /alarms/**, scope: "alarm:read" }
  # The console shows every tenant, so a city's own admins stay out.
  - { path: /pgadmin/**, realm_role: data-admin, tenant: Platform }
