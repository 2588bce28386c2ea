//! The filter in front of the hub's stand-in, where what counts is what the hub then does.

use postern_wasm_tests::{Envoy, Issuer, OnEnvoy, Request, Response, Served, Site, config};
use serde_json::{Value, json};

use super::hub::{CART, CHIEF, FORKLIFT, Hub, Socket, location, report};
use crate::fixtures::holder_of;

const POLICY: &str = "
admin:
  '/*': [READ_ANY]
staff:
  '/v2/*': [CREATE_ANY, READ_ANY, UPDATE_ANY, DELETE_ANY]
  '/v2/providers/ceo': []
  '/v2/providers/ceo/*': []
  '/v2/trackables/bbbbbbbb-0000-4000-8000-000000000003': []
driver:
  '/v2/providers': [READ_OWN]
  '/v2/providers/locations': [CREATE_OWN, UPDATE_OWN]
  '/v2/providers/:provider_id': [READ_OWN, UPDATE_OWN]
  '/v2/ws/socket/location_updates/:provider_id': [READ_OWN, UPDATE_OWN]
  '/v2/ws/socket/trackable_motions/:trackable_id': [READ_OWN]
  '/v2/ws/socket/collision_events/:trackable_id': [READ_OWN]
";

struct Rig {
    gateway: Served,
    hub: Hub,
    admin: String,
    staff: String,
    /// Owns `tag-1` on the forklift.
    anna: String,
    /// Owns `tag-2` on the cart.
    ben: String,
}

impl Rig {
    fn start() -> Self {
        let (issuer, hub) = (Issuer::start(), Hub::empty().filled());
        let driver = |tag: &str, trackable: &str| {
            let mut claims = holder_of("driver");
            claims["sub"] = json!(tag);
            claims["https://deephub.io/owned_resources"] =
                json!({ "provider_ids": [tag], "trackable_ids": [trackable] });
            issuer.token(claims)
        };
        let site = OnEnvoy::HoldHeaders.apply(Site::new(config(&issuer, POLICY, json!({})), hub.port));
        Self {
            gateway: Envoy::shared().serve(site),
            hub,
            admin: issuer.token(holder_of("admin")),
            staff: issuer.token(holder_of("staff")),
            anna: driver("tag-1", FORKLIFT),
            ben: driver("tag-2", CART),
        }
    }

    fn send(&self, token: &str, request: Request) -> Response {
        request.bearer(token).send(self.gateway.port())
    }

    fn listed(&self, token: &str, path: &str) -> Vec<Value> {
        members(&self.send(token, Request::get(path)).json(), "/id")
    }

    fn subscribed(&self, token: &str, topic: &str) -> Socket {
        Socket::subscribed(self.gateway.port(), topic, token)
    }
}

fn members(list: &Value, pointer: &str) -> Vec<Value> {
    list.as_array().unwrap().iter().map(|item| item.pointer(pointer).cloned().unwrap_or_default()).collect()
}

#[test]
fn a_hole_holds_in_lists_and_for_every_spelling_that_the_hub_reads() {
    let rig = Rig::start();
    assert_eq!(rig.listed(&rig.staff, "/v2/providers"), ["tag-1", "tag-2"]);
    assert_eq!(rig.listed(&rig.staff, "/v2/trackables"), [FORKLIFT, CART]);
    let spellings = [CHIEF.to_uppercase(), CHIEF.replace('-', ""), format!("urn:uuid:{CHIEF}"), format!("x{CHIEF}y")];
    for path in spellings.map(|id| format!("/v2/trackables/{id}")).into_iter().chain(["/v2/providers/%2563eo".into()]) {
        for method in ["GET", "DELETE"] {
            let response = rig.send(&rig.staff, Request::new(method, &path));
            assert!(matches!(response.status, 400 | 403), "{method} {path}: {response:?}");
        }
        assert_eq!(rig.hub.send(&Request::get(&path)).json()["name"], "Chief", "{path}");
    }
}

#[test]
fn nothing_that_an_owner_writes_changes_another_owners_list() {
    let rig = Rig::start();
    let deep = (0..62).fold(json!({}), |inner, _| json!({ "a": inner }));
    for (tag, stays) in [
        (json!({ "type": "Feature", "properties": { "id": "tag-2" } }), true),
        (json!({ "type": "uwb", "properties": deep }), true),
        (json!({ "type": "uwb", "name": "<".repeat(180_000) }), false),
    ] {
        assert_eq!(rig.send(&rig.anna, Request::new("PUT", "/v2/providers/tag-1").json(&tag)).status, 200);
        for path in ["/v2/providers", "/v2/providers?geojson=true"] {
            assert_eq!(rig.listed(&rig.ben, path), ["tag-2"]);
            assert_eq!(rig.listed(&rig.anna, path), Vec::from_iter(stays.then_some("tag-1")));
        }
    }
}

#[test]
fn a_location_moves_only_what_its_sender_may_move() {
    let rig = Rig::start();
    let mut motions = Socket::subscribed(rig.hub.port, "trackable_motions", "");
    for refused in [location("ceo", FORKLIFT, 20.0), location("tag-1", &CHIEF.to_uppercase(), 20.0)] {
        assert_eq!(rig.send(&rig.staff, report(&[refused])).status, 403);
    }
    let publish = |location| json!({ "event": "message", "topic": "location_updates", "params": { "token": rig.anna }, "payload": [location] });
    let (mut socket, mut in_other_case) = (Socket::open(rig.gateway.port()), location("tag-1", FORKLIFT, 20.0));
    in_other_case["trac\u{212A}ables"] = json!([CART]);
    for refused in [location("tag-1", CART, 20.0), in_other_case] {
        socket.send(&publish(refused));
        assert_eq!(socket.next()["code"], 10004);
    }
    socket.send(&publish(location("tag-1", FORKLIFT, 30.0)));
    assert_eq!(members(&motions.next()["payload"], "/location/position/coordinates/0"), [30.0]);
    assert_eq!(rig.send(&rig.staff, report(&[location("tag-2", CART, 40.0)])).status, 202);
    assert_eq!(members(&motions.next()["payload"], "/id"), [CART]);
}

#[test]
fn a_message_of_megabytes_closes_nobodys_socket() {
    let rig = Rig::start();
    let mut sockets = [&rig.admin, &rig.anna, &rig.ben].map(|token| rig.subscribed(token, "trackable_motions"));
    let mut repeating = location("tag-1", FORKLIFT, 20.0);
    repeating["trackables"] = json!(vec![FORKLIFT; 200]);
    assert_eq!(rig.hub.send(&report(&[repeating, location("tag-2", CART, 30.0)])).status, 202);
    let ids = sockets.each_mut().map(|socket| members(&socket.next()["payload"], "/id"));
    assert_eq!(ids.each_ref().map(Vec::len), [201, 200, 1]);
    assert_eq!(ids[2], [CART]);
}

#[test]
fn a_deep_item_takes_no_other_feature_with_it() {
    let rig = Rig::start();
    let mut socket = rig.subscribed(&rig.ben, "location_updates:geojson");
    let mut deep = location("tag-1", FORKLIFT, 20.0);
    deep["properties"] = (0..100).fold(json!({}), |inner, _| json!({ "a": inner }));
    assert_eq!(rig.hub.send(&report(&[deep, location("tag-2", CART, 30.0)])).status, 202);
    assert_eq!(members(&socket.next()["payload"], "/features/0/properties/provider_id"), ["tag-2"]);
}

#[test]
fn each_party_to_a_collision_learns_only_the_id_of_the_other() {
    let rig = Rig::start();
    let sockets = [&rig.anna, &rig.ben].map(|token| rig.subscribed(token, "collision_events"));
    let meeting = [location("tag-2", CART, 30.5), location("tag-1", FORKLIFT, 30.0)];
    assert_eq!(rig.hub.send(&report(&meeting)).status, 202);
    for (mut socket, (own, other)) in sockets.into_iter().zip([(0, 1), (1, 0)]) {
        let collision = socket.next()["payload"][0].take();
        assert_eq!(collision["collisions"][other], json!({ "id": ([FORKLIFT, CART][other]) }));
        assert!(collision["collisions"][own]["position"].is_object(), "{collision}");
        assert!(collision.get("collision_area").or(collision.get("center_distance")).is_none(), "{collision}");
    }
}
