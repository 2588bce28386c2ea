# Run these with `postern test policies`.
version: 1

callers:
  nurse: { roles: [staff], owns: { provider_ids: [badge-1] } }
  manager: { roles: [ward-manager], owns: { fence_ids: [ward-3] } }
  firm: { roles: [service-contractor], owns: { trackable_ids: [pump-1] } }
  guard: { roles: [security] }
  planner: { roles: [facilities], owns: { zone_ids: [floor-2] } }

tests:
  - { request: GET /health, expect: allow }
  - { request: GET /v2/trackables/summary, expect: deny, reason: no_token }

  - { caller: nurse, request: GET /v2/zones/summary, expect: allow }
  - { caller: nurse, request: GET /v2/fences/summary, expect: allow }
  - { caller: nurse, request: GET /v2/trackables/summary, expect: allow }
  - { caller: nurse, request: GET /v2/trackables/pump-2, expect: allow }
  - { caller: nurse, request: GET /v2/trackables/pump-2/location, expect: allow }
  - { caller: nurse, request: GET /v2/providers/badge-1, expect: allow }
  - name: staff cannot find a colleague
    caller: nurse
    request: GET /v2/providers/badge-2/location
    expect: deny
    reason: not_owner

  - { caller: manager, request: GET /v2/fences/ward-3, expect: allow }
  - { caller: manager, request: GET /v2/fences/ward-3/trackables, expect: allow }
  - { name: a manager cannot see who is on the ward, caller: manager, request: GET /v2/fences/ward-3/providers, expect: deny }

  - { caller: firm, request: GET /v2/trackables, answer: { body: [pump-1, bed-1] }, expect: allow, client_gets: [pump-1] }
  - { caller: firm, request: GET /v2/trackables/summary, answer: { body: [{ id: bed-1 }] }, expect: allow, client_gets: [] }
  - { caller: firm, request: GET /v2/trackables/bed-1/location, expect: deny, reason: not_owner }
  - { caller: firm, request: PUT /v2/trackables/pump-1, body: { id: pump-1, name: Pump }, expect: allow }
  - name: a contractor cannot attach a badge to a device
    caller: firm
    request: PUT /v2/trackables/pump-1
    body: { id: pump-1, location_providers: [badge-1] }
    expect: deny
    reason: not_owner

  - { caller: guard, request: GET /v2/providers/badge-1/location, expect: allow }
  - { caller: guard, request: GET /v2/license/key, expect: deny, rule: security /v2/license/* }
  - { caller: guard, request: GET /v2/stats/consumption/summary, expect: deny }

  - { caller: planner, request: POST /v2/zones, body: { id: floor-2, type: uwb }, expect: allow }
  - { caller: planner, request: GET /v2/zones/summary, expect: allow }
  - { caller: planner, request: PUT /v2/zones/floor-2, body: { position: { coordinates: [8, 50] } }, expect: allow }
  - name: facilities cannot make a zone follow a badge
    caller: planner
    request: PUT /v2/zones/floor-2
    body: { properties: { com.hdm.hub.zone.autozoneupdate.providers: [badge-1] } }
    expect: deny
    reason: not_owner
  - { caller: planner, request: DELETE /v2/zones/floor-2, expect: allow }
  - { name: nobody wipes all anchors, caller: planner, request: DELETE /v2/anchors, expect: deny }
  - { caller: planner, request: PUT /v2/anchors/a1, expect: allow }
  - { caller: planner, request: POST /v2/fences, expect: allow }
  - { caller: planner, request: GET /v2/fences/summary, expect: allow }
  - { caller: planner, request: PUT /v2/fences/ward-3, expect: allow }
  - { name: facilities see no positions, caller: planner, request: GET /v2/fences/ward-3/locations, expect: deny }

  # These tests send messages on the WebSocket.
  - { caller: nurse, request: GET /v2/ws/socket, message: { event: subscribe, topic: trackable_motions }, expect: allow }
  - caller: nurse
    request: GET /v2/ws/socket
    message: { event: subscribe, topic: location_updates, params: { provider_id: badge-2 } }
    expect: deny
