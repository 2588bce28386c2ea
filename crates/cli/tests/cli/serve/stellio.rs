//! The rules may change while a management request waits for the broker.

use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use postern_wasm_tests::{Issuer, Mock, Reply, Request, Server, config, free_port, wait_until};
use serde_json::{Value, json};

use super::serve;
use crate::new_folder;

const PERMISSIONS: &str = "/ngsi-ld/v1/auth/permissions";

/// Sends `slow` as `ann`, who administers `urn:s:1` and `urn:s:2`. Sends `meanwhile` as a `stellio-admin` while the
/// server waits for the look-up of `slow`. Returns the status of `slow`, and the permission `urn:p:bob` after it.
fn race(slow: Request, meanwhile: Request) -> (u16, Value) {
    let (issuer, folder, port) = (Issuer::start(), new_folder(), free_port());
    let entity = |path: &str| Reply::json(200, &json!({ "id": path.rsplit('/').next(), "type": "Sensor" }));
    let broker = Mock::start(move |request| entity(request.path()));
    let settings = json!({
        "policy": { "model": "stellio" }, "stellio": { "broker_url": broker.url("") },
        "store": Server::settings(port), "limits": { "call_seconds": 30 },
    });
    folder.write("filter.json", config(&issuer, "{}", settings).to_string());
    folder.write("policies/.keep", "");
    let _server = serve(&folder, port, "--config filter.json");
    let admin = issuer.token(json!({ "sub": "root", "realm_access": { "roles": ["stellio-admin"] } }));
    for first in [
        post("1", "urn:s:1", "ann", "admin"),
        post("2", "urn:s:2", "ann", "admin"),
        post("bob", "urn:s:1", "bob", "read"),
    ] {
        assert_eq!(first.bearer(&admin).send(port).status, 201);
    }

    let (release, released) = mpsc::channel::<()>();
    let held = Arc::new(Mutex::new(Some(released)));
    let gate = held.clone();
    broker.handle(move |request| {
        let first = gate.lock().unwrap().take();
        first.iter().for_each(|released| _ = released.recv());
        entity(request.path())
    });
    let slow = slow.bearer(&issuer.token(json!({ "sub": "ann" })));
    let slow = thread::spawn(move || slow.send(port).status);
    wait_until("the look-up", || held.lock().unwrap().is_none());
    assert_eq!(meanwhile.bearer(&admin).send(port).status, 204);
    drop(release);
    (slow.join().unwrap(), Request::get(format!("{PERMISSIONS}/urn:p:bob")).bearer(&admin).send(port).json())
}

fn post(name: &str, entity: &str, assignee: &str, action: &str) -> Request {
    let (id, target) = (format!("urn:p:{name}"), json!({ "id": entity }));
    let body = json!({ "id": id, "type": "Permission", "target": target, "assignee": assignee, "action": action });
    Request::new("POST", PERMISSIONS).json(&body)
}

fn patch(members: Value) -> Request {
    Request::new("PATCH", format!("{PERMISSIONS}/urn:p:bob")).json(&members)
}

#[test]
fn a_right_that_is_withdrawn_during_the_look_up_no_longer_counts() {
    let withdraw = || Request::new("DELETE", format!("{PERMISSIONS}/urn:p:1"));
    assert_eq!(race(post("eve", "urn:s:1", "eve", "read"), withdraw()).0, 403);
    let (status, bobs) = race(patch(json!({ "action": "write" })), withdraw());
    assert_eq!((status, &bobs["action"]), (403, &json!("read")));
}

#[test]
fn a_change_during_the_look_up_is_not_overwritten() {
    let (status, bobs) = race(patch(json!({ "action": "write" })), patch(json!({ "assignee": "cy" })));
    assert_eq!((status, &bobs["action"], &bobs["assignee"]), (204, &json!("write"), &json!("cy")));
    let (status, bobs) = race(patch(json!({ "action": "write" })), patch(json!({ "target": { "id": "urn:s:2" } })));
    assert_eq!((status, &bobs["action"], &bobs["target"]["id"]), (409, &json!("read"), &json!("urn:s:2")));
}
