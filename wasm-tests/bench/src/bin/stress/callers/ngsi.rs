//! Callers of a context broker.

use postern_wasm_tests::ishare::{self, DataSpace, PROVIDER};
use postern_wasm_tests::{Broker, Gateway, Guarded, Request, Site, config};
use serde_json::{Value, json};

use super::{Figures, Scene};

pub fn stellio_bodies(scene: &Scene) -> Figures {
    let permission = json!({ "target": { "types": ["Order"] }, "assignee": "ann", "action": "admin" });
    let policy = json!({ "permissions": [permission] }).to_string();
    let stand_in = Broker::default();
    let broker = Guarded::behind(|service| {
        stand_in.serve_on(service);
        let settings = json!({ "policy": { "model": "stellio" }, "stellio": { "broker_url": service.url("") } });
        scene.envoy.serve(Site::new(config(&scene.issuer, &policy, settings), service.port()).hold_headers())
    });
    send_bodies(scene, &broker, &scene.issuer.token(json!({ "sub": "ann" })))
}

pub fn ishare_bodies(scene: &Scene) -> Figures {
    let space = DataSpace::start();
    space.registry.follow(json!({ "holds": ishare::reading(PROVIDER, "C"), "answer": "stored" }));
    let site = |port| Site::new(space.config(json!({})), port).hold_headers();
    let broker = Guarded::behind(|service| scene.envoy.serve(site(service.port())));
    let token = ishare::token(PROVIDER, "", json!({ "sub": "C" }));
    broker.passes(Request::get("/ngsi-ld/v1/entities/urn:ngsi-ld:Order:1").bearer(&token));
    send_bodies(scene, &broker, &token)
}

/// The verdict may go either way, as long as the body was read for it.
fn send_bodies(scene: &Scene, broker: &Guarded, token: &str) -> Figures {
    let ids = |count| (0..count).map(|number| format!("urn:ngsi-ld:Order:{number}"));
    let attributes: Value = (0..32_000).map(|number| (format!("a{number}"), json!({ "v": 1 }))).collect();
    let requests = [
        ("POST", "entityOperations/delete", ids(20_000).collect()),
        (
            "POST",
            "entityOperations/update",
            ids(1000).map(|id| json!({ "id": id, "a": vec![json!({ "": 0 }); 130] })).collect(),
        ),
        (
            "POST",
            "entityOperations/update",
            ids(1000).map(|id| json!({ "id": id, "a": vec![json!({ "": 0 }); 30] })).collect(),
        ),
        ("PATCH", "entities/urn:ngsi-ld:Order:1/attrs", attributes),
    ]
    .map(|(method, path, body)| Request::new(method, format!("/ngsi-ld/v1/{path}")).bearer(token).json(&body));
    assert!(requests.iter().all(|request| request.body.len() <= 1 << 20));
    scene.measure(|| {
        for request in requests.iter().cycle().take(12) {
            let response = broker.send(request);
            assert!(matches!(response.status, 200 | 403 | 404 | 413), "{response:?}");
        }
    })
}
