# Run these with `postern test policies`.
version: 1

callers:
  root: { roles: [admin] }
  anna: { roles: [driver], owns: { provider_ids: [tag-1], trackable_ids: [forklift-1] } }
  sam: { roles: [supervisor], owns: { fence_ids: [dock] } }
  radio: { roles: [positioning] }

tests:
  - { request: GET /health, expect: allow }
  - { request: GET /version, expect: allow }
  - { request: GET /v2/zones/summary, expect: deny, status: 401 }
  - { caller: root, request: DELETE /v2/providers, expect: allow }

  - { caller: anna, request: GET /v2/zones/summary, expect: allow }
  - { caller: anna, request: GET /v2/fences/summary, expect: allow }
  - { caller: anna, request: GET /v2/providers/tag-1, expect: allow, service_gets: { x-postern-subject: anna } }
  - { caller: anna, request: GET /v2/providers/tag-2/location, expect: deny, reason: not_owner }
  - { caller: anna, request: DELETE /v2/trackables/forklift-1, expect: deny, reason: no_right }
  - { caller: anna, request: GET /v2/trackables/forklift-1/location, expect: allow }
  - name: a driver's list holds only their own tags
    caller: anna
    request: GET /v2/providers
    answer: { body: [tag-1, tag-2] }
    expect: allow
    client_gets: [tag-1]
  - caller: anna
    request: GET /v2/providers/summary
    answer: { body: [{ id: tag-1 }, { id: tag-2 }] }
    expect: allow
    client_gets: [{ id: tag-1 }]
  - { caller: anna, request: GET /v2/trackables, answer: { body: [forklift-2] }, expect: allow, client_gets: [] }
  - &own-forklifts
    caller: anna
    request: GET /v2/trackables/summary
    answer: { body: [{ id: forklift-1 }, { id: forklift-2 }] }
    expect: allow
    client_gets: [{ id: forklift-1 }]
  - { <<: *own-forklifts, request: GET /v2/trackables/motions }
  - name: a list that cannot be read is withheld
    caller: anna
    request: GET /v2/providers
    answer: { headers: { content-type: text/csv }, body: "tag-1,tag-2" }
    expect: deny
    status: 502
  - name: a list that breaks on its way is cut off
    caller: anna
    request: GET /v2/providers
    answer: { chunks: ['["tag-1",', 'tag-2]'] }
    expect: deny
    status: 200
    cut_off: true
  - name: a driver reports their own tag
    caller: anna
    request: PUT /v2/providers/locations
    body: [{ provider_id: tag-1 }]
    expect: allow
  - name: one foreign tag refuses the whole batch
    caller: anna
    request: PUT /v2/providers/locations
    body: [{ provider_id: tag-1 }, { provider_id: tag-2 }]
    expect: deny
    reason: not_owner

  - { caller: sam, request: GET /v2/zones/summary, expect: allow }
  - { caller: sam, request: GET /v2/fences, answer: { body: [dock, yard] }, expect: allow, client_gets: [dock] }
  - { caller: sam, request: GET /v2/fences/summary, answer: { body: [{ id: yard }] }, expect: allow, client_gets: [] }
  - { caller: sam, request: PATCH /v2/fences/dock, body: { name: Dock 1 }, expect: allow }
  - name: a supervisor cannot widen their fence to see more
    caller: sam
    request: PUT /v2/fences/dock
    body: { id: dock, region: { type: Point, coordinates: [0, 0] }, radius: 20000000 }
    expect: deny
    reason: no_right
  - { caller: sam, request: GET /v2/fences/dock/providers, expect: allow }
  - { caller: sam, request: GET /v2/fences/yard/providers, expect: deny, reason: not_owner }

  - { caller: radio, request: POST /v2/providers, body: { id: tag-9 }, expect: allow }
  - { caller: radio, request: PUT /v2/providers/locations, body: [{ provider_id: tag-9 }], expect: allow }
  - { name: the radio system reads nothing, caller: radio, request: GET /v2/providers/locations, expect: deny }

  # These tests send messages on the WebSocket.
  - &tag
    caller: anna
    request: GET /v2/ws/socket
    message: { event: subscribe, topic: location_updates, params: { provider_id: tag-1 } }
    expect: allow
  - { <<: *tag, message: { event: subscribe, topic: location_updates, params: { provider_id: tag-2 } }, expect: deny }
  - { <<: *tag, message: { event: subscribe, topic: trackable_motions } }
  - { <<: *tag, message: { event: subscribe, topic: fence_events } }
  - { <<: *tag, caller: sam, message: { event: subscribe, topic: fence_events, params: { fence_id: dock } } }
  - { <<: *tag, caller: radio, message: { event: message, topic: location_updates, payload: [{ provider_id: tag-9 }] } }
  - { <<: *tag, caller: radio, expect: deny }
  - name: a driver's subscription brings only their own tags
    caller: anna
    request: GET /v2/ws/socket
    messages:
      - from_client: &subscribe { event: subscribe, topic: location_updates }
      - from_service: &subscribed { event: subscribed, topic: location_updates, subscription_id: 1 }
      - from_service: &update
          event: message
          topic: location_updates
          subscription_id: 1
          payload: [{ provider_id: tag-1 }, { provider_id: tag-2 }]
      - from_service: { <<: *update, payload: [{ provider_id: tag-2 }] }
    expect: allow
    to_service: [*subscribe]
    to_client: [*subscribed, { <<: *update, payload: [{ provider_id: tag-1 }] }]
  - name: a position for another's tag never reaches the hub
    caller: anna
    request: GET /v2/ws/socket
    messages:
      - from_client: &own { event: message, topic: location_updates, payload: [{ provider_id: tag-1 }] }
      - from_client: { <<: *own, payload: [{ provider_id: tag-2 }] }
    expect: deny
    reason: not_owner
    to_service: [*own]
    cut_off: false
