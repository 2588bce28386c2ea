# This policy is for a hospital that tracks equipment and gives its staff duress badges.
#
# Equipment is a trackable, and a badge is a provider without one. So roles that look for equipment get
# /v2/trackables, and only the wearer and security get a badge's position.

guest:
  '/health': [READ_ANY]

staff:
  description: Finds equipment, and sees their own badge
  '/v2/zones/summary': [READ_ANY]
  '/v2/fences/summary': [READ_ANY]
  '/v2/trackables/summary': [READ_ANY]
  '/v2/trackables/:trackable_id': [READ_ANY]
  '/v2/trackables/:trackable_id/location': [READ_ANY]
  '/v2/ws/socket/trackable_motions/:trackable_id': [READ_ANY]
  '/v2/providers/:provider_id': [READ_OWN]
  '/v2/providers/:provider_id/*': [READ_OWN]
  '/v2/ws/socket/location_updates/:provider_id': [READ_OWN]

ward-manager:
  description: Sees which equipment is on their wards, but not who is
  '/v2/fences/:fence_id': [READ_OWN]
  '/v2/fences/:fence_id/trackables': [READ_OWN]

service-contractor:
  description: An outside firm that maintains some of the devices
  '/v2/trackables': [READ_OWN]
  '/v2/trackables/summary': [READ_OWN]
  # The body is checked too, so a contractor cannot attach a badge to a device and follow it.
  '/v2/trackables/:trackable_id': [READ_OWN, UPDATE_OWN]
  '/v2/trackables/:trackable_id/location': [READ_OWN]

security:
  description: Answers duress calls, so reads every position
  '/v2/*': [READ_ANY]
  # The most specific path decides, so an empty list excludes these paths.
  '/v2/license/*': []
  '/v2/stats/*': []

facilities:
  description: Keeps the floor plans and anchors, and sees no positions
  # A zone can be made to follow a badge, and its position then is the wearer's. This role may
  # locate no badge, so the filter denies a zone that names someone else's.
  '/v2/zones': [CREATE_OWN, READ_ANY]
  '/v2/zones/summary': [READ_ANY]
  '/v2/zones/:zone_id': [READ_ANY, UPDATE_OWN, DELETE_OWN]
  '/v2/anchors': [CREATE_ANY, READ_ANY]
  '/v2/anchors/*': [READ_ANY, UPDATE_ANY, DELETE_ANY]
  '/v2/fences': [CREATE_ANY, READ_ANY]
  '/v2/fences/summary': [READ_ANY]
  '/v2/fences/:fence_id': [READ_ANY, UPDATE_ANY, DELETE_ANY]
