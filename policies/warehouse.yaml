# This policy guards a warehouse's location hub. `make demo` and `make stack` use it.
#
# Each role lists paths and what it may do there. `_ANY` applies to every resource, and `_OWN` only
# to the ids in the token's `https://deephub.io/owned_resources` claim.

guest:
  description: Everyone, with or without a token
  '/health': [READ_ANY]
  '/version': [READ_ANY]

admin:
  description: Runs the site
  '/*': [CREATE_ANY, READ_ANY, UPDATE_ANY, DELETE_ANY]

driver:
  description: Sees the floor plan, and reads and reports only their own tags
  '/v2/zones/summary': [READ_ANY]
  '/v2/fences/summary': [READ_ANY]
  # Lists keep only the driver's own tags, and a batch of locations may not name any others.
  '/v2/providers': [READ_OWN]
  '/v2/providers/summary': [READ_OWN]
  '/v2/providers/locations': [READ_OWN, UPDATE_OWN]
  '/v2/providers/:provider_id': [READ_OWN]
  '/v2/providers/:provider_id/location': [READ_OWN, UPDATE_OWN]
  '/v2/trackables': [READ_OWN]
  '/v2/trackables/summary': [READ_OWN]
  '/v2/trackables/motions': [READ_OWN]
  '/v2/trackables/:trackable_id': [READ_OWN]
  '/v2/trackables/:trackable_id/location': [READ_OWN]
  # These are topics of the WebSocket at /v2/ws/socket. Events about other tags are dropped.
  '/v2/ws/socket/location_updates/:provider_id': [READ_OWN, UPDATE_OWN]
  '/v2/ws/socket/trackable_motions/:trackable_id': [READ_OWN]
  '/v2/ws/socket/fence_events/:provider_id': [READ_OWN]

supervisor:
  description: Sees whatever is inside the areas that they run
  '/v2/zones/summary': [READ_ANY]
  '/v2/fences': [READ_OWN]
  '/v2/fences/summary': [READ_OWN]
  # Supervisors may rename a fence. They read what is inside, so moving or widening it needs `UPDATE_ANY`.
  '/v2/fences/:fence_id': [READ_OWN, UPDATE_OWN]
  '/v2/fences/:fence_id/*': [READ_OWN]
  '/v2/ws/socket/fence_events/:fence_id': [READ_OWN]

positioning:
  description: The radio system, which reports every tag and may read none
  '/v2/providers': [CREATE_ANY]
  '/v2/providers/locations': [UPDATE_ANY]
  '/v2/ws/socket/location_updates/:provider_id': [UPDATE_ANY]
