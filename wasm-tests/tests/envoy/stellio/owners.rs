//! Creating an entity or a scope makes an owner.

use postern_wasm_tests::{Folder, Gateway, OnEnvoy, Received, Reply, wait_until};
use serde_json::json;

use super::{City, PERMISSIONS, permission, sensor};
use crate::fixtures::assert_all_respond;

const ANN: &str = "ann+stellio-creator";

#[test]
fn the_creators_very_next_request_works_on_every_worker() {
    for host in OnEnvoy::ALL {
        // No poll comes to the rescue.
        let city = City::on(host, json!({}), json!({ "store": { "poll_seconds": 3600 } }));
        city.broker.hold(sensor("old", json!({})));
        let mut workers = city.gateway.connect_to_each_worker();
        let new = |name| sensor(name, json!({}));
        for (name, line, body, status) in [
            ("1", "POST /entities", new("1"), 201),
            ("2", "POST /entityOperations/create", json!([new("2")]), 201),
            ("3", "POST /entityOperations/create", json!([new("old"), new("3")]), 207),
            ("4", "POST /entityOperations/upsert", json!([new("1"), new("4")]), 201),
        ] {
            city.send(ANN, line, body, status);
            assert_all_respond(&mut workers, 200, || city.request("ann", &format!("GET /entities/urn:s:{name}")));
        }
        city.send(ANN, "POST /entities", new("old"), 409);
        city.ask(ANN, "GET /entities/urn:s:old", 403);
    }
}

#[test]
fn the_default_tenants_name_makes_nobody_the_owner_of_what_exists() {
    for (mode, status) in [("enforce", 409), ("audit", 201)] {
        let city = City::on(OnEnvoy::HoldHeaders, json!({}), json!({ "mode": mode }));
        city.broker.hold(sensor("old", json!({})));
        let create = city.request(ANN, "POST /entities").header("ngsild-tenant", "urn:ngsi-ld:tenant:default");
        city.expect(create.json(&sensor("old", json!({}))), status);
        assert_eq!(city.ids("root+stellio-admin", PERMISSIONS), [""; 0], "{mode}");
    }
}

#[test]
fn a_writer_does_not_become_an_owner_and_an_admin_does() {
    let city = City::start(json!({ "permissions": [permission(json!({ "types": "Sensor" }), "ann", "write")] }));
    city.broker.hold(sensor("old", json!({})));
    let moved = sensor("old", json!({ "scope": "/Fresh", "specificAccessPolicy": "write" }));
    city.send(ANN, "POST /entityOperations/upsert", json!([moved, sensor("new", json!({}))]), 201);
    city.send("root+stellio-admin", "POST /entities", sensor("r", json!({ "specificAccessPolicy": "own" })), 201);
    city.ask(ANN, "DELETE /entities/urn:s:old", 403);
    city.ask("eve", "GET /entities/urn:s:old", 403);
    city.ask("eve", "GET /entities/urn:s:r", 403);
    city.ask(ANN, "DELETE /entities/urn:s:new", 204);
    city.ask("root", "DELETE /entities/urn:s:r", 204);
}

#[test]
fn only_a_scope_that_is_new_to_the_broker_and_the_rules_gets_an_owner() {
    let city = City::start(json!({ "permissions": [permission(json!({ "scopes": "/Named" }), "x", "read")] }));
    city.broker.hold(sensor("Used", json!({ "scope": "/Used" })));
    let policy = json!({ "type": "Property", "value": "AUTH_READ" });
    let scopes = ["/New", "/Used", "/Named", "@none", "/#", "/A,/B"];
    city.send(ANN, "POST /entities", sensor("1", json!({ "scope": scopes, "specificAccessPolicy": policy })), 201);
    let many: Vec<_> = (0..150).map(|number| sensor(&format!("m{number}"), json!({ "scope": "/Many" }))).collect();
    city.send(ANN, "POST /entityOperations/create", json!(many), 201);
    let owned = city.ask("ann", &format!("GET {PERMISSIONS}/assigned?targetScopeQ=/%23,@none"), 200).json();
    let owned: Vec<_> = owned.as_array().unwrap().iter().map(|permission| &permission["target"]["scopes"][0]).collect();
    assert_eq!(owned, ["/New", "/Many"]);
    city.ask("eve", "GET /entities/urn:s:1", 200);
    city.send("eve", "PATCH /entities/urn:s:1/attrs", json!({}), 403);
}

#[test]
fn a_broker_too_slow_to_vouch_for_a_scope_costs_no_entity_its_owner() {
    let city = City::on(OnEnvoy::HoldHeaders, json!({}), json!({ "limits": { "call_seconds": 4 } }));
    let broker = city.broker.clone();
    let is_scope_query = |request: &Received| request.target.contains("scopeQ");
    city.gateway.service.handle(move |it| if is_scope_query(it) { Reply::stall() } else { broker.respond(it) });
    for name in ["1", "2"] {
        city.send(ANN, "POST /entities", sensor(name, json!({ "scope": "/New" })), 201);
        let read = || city.gateway.send(&city.request("ann", &format!("GET /entities/urn:s:{name}")));
        wait_until("the owner", || read().status == 200);
    }
    assert_eq!(city.ids("root+stellio-admin", PERMISSIONS).len(), 2);
}

#[test]
fn permissions_outlive_the_entity_and_go_with_its_history() {
    let city = City::start(json!({}));
    city.send(ANN, "POST /entities", sensor("1", json!({})), 201);
    city.ask("ann", "DELETE /entities/urn:s:1", 204);
    city.send("eve+stellio-creator", "POST /entities", sensor("1", json!({})), 403);
    city.ask("ann", "DELETE /temporal/entities/urn:s:1", 204);
    city.send("eve+stellio-creator", "POST /entities", sensor("1", json!({})), 201);
    city.ask("ann", "GET /entities/urn:s:1", 403);
}

#[test]
fn audit_mode_records_only_what_enforcing_would_allow() {
    OnEnvoy::ALL.into_iter().for_each(audit);
}

fn audit(host: OnEnvoy) {
    let city = City::on(host, json!({}), json!({ "mode": "audit" }));
    city.send("eve", "POST /entities", sensor("1", json!({})), 201);
    city.send(ANN, "POST /entities", sensor("2", json!({})), 201);
    assert_eq!(city.ids("bob", "/entities?type=Sensor").len(), 2);
    assert_eq!((city.ids("eve", PERMISSIONS).len(), city.ids("ann", PERMISSIONS).len()), (0, 1));
    city.gateway.logged(&["may not create", r#""enforced":false"#]);
    city.expect(city.request(ANN, "POST /entities").json(&sensor("3", json!({}))).chunked(10), 201);
    assert_eq!(city.ids("ann", PERMISSIONS).len(), 2);
    city.server.kill();
    city.send(ANN, "POST /entities", sensor("4", json!({})), 201);
}

#[test]
fn purge_user_deletes_a_users_entities_only_when_told_to() {
    let (city, folder) = (City::start(json!({})), Folder::new());
    let many: Vec<_> = (0..120).map(|number| sensor(&number.to_string(), json!({}))).collect();
    city.send(ANN, "POST /entityOperations/create", json!(many), 201);
    city.send("bob+stellio-creator", "POST /entities", sensor("bob", json!({})), 201);
    city.ask("ann", "DELETE /entities/urn:s:7", 204);
    folder.write("admin.jwt", city.token("root+stellio-admin"));
    folder.write("bob.jwt", city.token("bob"));
    let purge = |words: &str, exit| {
        folder.run(&format!("purge-user ann --gateway http://127.0.0.1:{} {words}", city.gateway.port()), exit)
    };
    assert!(purge("--token bob.jwt --delete", 2).contains("stellio-admin"));
    assert!(purge("--token admin.jwt", 0).contains("found 120 owned ids") && city.broker.has("urn:s:119"));
    purge("--token admin.jwt --delete", 0);
    assert_eq!(city.ids("root+stellio-admin", "/entities?type=Sensor"), ["urn:s:bob"]);
}

#[test]
fn a_creator_whose_share_of_the_store_is_full_creates_nothing_more() {
    let city = City::on(OnEnvoy::HoldHeaders, json!({}), json!({ "store": { "owner_bytes": 1 } }));
    city.send(ANN, "POST /entities", sensor("1", json!({})), 201);
    city.ask("ann", "GET /entities/urn:s:1", 200);
    city.refuses(city.request(ANN, "POST /entities").json(&sensor("2", json!({}))), 507);
    city.send("ann", &format!("POST {PERMISSIONS}"), permission(json!({ "id": "urn:s:1" }), "bob", "read"), 507);
    city.send(ANN, "POST /entityOperations/upsert", json!([sensor("1", json!({}))]), 204);
    city.send("eve+stellio-creator", "POST /entities", sensor("2", json!({})), 201);
    city.ask("eve", "GET /entities/urn:s:2", 200);
}

#[test]
fn a_permission_past_the_limit_for_a_record_is_refused() {
    let city = City::start(json!({}));
    city.send(ANN, "POST /entities", sensor("1", json!({})), 201);
    let huge = permission(json!({ "id": "urn:s:1" }), &"x".repeat(100_000), "read");
    city.send("ann", &format!("POST {PERMISSIONS}"), huge, 413);
}
