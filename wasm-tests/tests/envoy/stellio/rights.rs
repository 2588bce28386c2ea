//! Rights neither grow nor get lost by what a caller does to entities.

use postern_wasm_tests::{Gateway, Reply, Server, wait_until};
use serde_json::{Value, json};

use super::{City, PERMISSIONS, permission, sensor};

const ANN: &str = "ann+stellio-creator";
const EVE: &str = "eve+stellio-creator";
const ROOT: &str = "root+stellio-admin";
const OWN: &str = "https://client.example/context";

#[track_caller]
fn grant(city: &City, caller: &str, target: Value, assignee: &str, action: &str) -> String {
    let response = city.send(caller, &format!("POST {PERMISSIONS}"), permission(target, assignee, action), 201);
    response.header("location").unwrap().to_owned()
}

fn south() -> Value {
    json!({ "scopes": "/South" })
}

#[test]
fn a_writer_cannot_move_an_entity_to_where_they_are_admin() {
    let admin_of = |target| permission(target, "eve", "admin");
    let permissions = [
        admin_of(json!({ "types": "Valve" })),
        admin_of(json!({ "types": "Pump", "scopes": "/East" })),
        admin_of(json!({ "scopes": "@none" })),
    ];
    let city = City::start(json!({ "permissions": permissions }));
    city.broker.publish(OWN, json!({ "area": "https://uri.etsi.org/ngsi-ld/scope", "Tap": "Valve" }));
    city.send(EVE, "POST /entities", sensor("eve", json!({ "scope": "/Eve" })), 201);
    let original = sensor("1", json!({ "scope": "/Ann" }));
    city.send(ANN, "POST /entities", original.clone(), 201);
    grant(&city, "ann", json!({ "id": "urn:s:1" }), "eve", "write");
    let moved = sensor("1", json!({ "scope": "/Eve" }));
    let halves = json!([{ "id": "urn:s:1", "type": "Pump" }, { "id": "urn:s:1", "scope": "/East" }]);
    for (line, body) in [
        ("PATCH /entities/urn:s:1", json!({ "scope": "/Eve" })),
        ("PATCH /entities/urn:s:1/attrs", json!({ "scope": ["/Ann", "/Eve"] })),
        ("POST /entities/urn:s:1/attrs", json!({ "ngsi-ld:scope": "/Eve" })),
        ("POST /entities/urn:s:1/attrs", json!({ "type": "Valve" })),
        ("POST /entities/urn:s:1/attrs", json!({ "@type": ["ngsi-ld:default-context/Valve"] })),
        ("PATCH /entities/urn:s:1", json!({ "type": "Pump", "scope": "/East" })),
        ("PATCH /entities/urn:s:1", json!({ "scope": "urn:ngsi-ld:null" })),
        ("PATCH /entities/urn:s:1", json!({ "@context": OWN, "area": "/Eve" })),
        ("PATCH /entities/urn:s:1", json!({ "@context": OWN, "type": "Tap" })),
        ("PUT /entities/urn:s:1", sensor("1", json!({}))),
        ("PUT /entities/urn:s:1/attrs/scope", json!("/Eve")),
        ("DELETE /entities/urn:s:1/attrs/scope", Value::Null),
        ("POST /entityOperations/upsert", json!([moved])),
        ("POST /entityOperations/merge", json!([moved])),
        ("POST /entityOperations/update", halves),
    ] {
        let request = Some(&body)
            .filter(|it| !it.is_null())
            .into_iter()
            .fold(city.request("eve", line), |it, body| it.json(body));
        assert!(city.expect(request.clone(), 403).text().contains("needs `admin`"), "{line} {body}");
        city.broker.direct(&request);
        assert_ne!(city.broker.entity("urn:s:1").as_ref(), Some(&original), "{line} {body} does no harm");
        city.broker.hold(original.clone());
    }
    city.send("eve", "POST /temporal/entities", moved.clone(), 403);
    city.send("eve", "PUT /entities/urn:s:1", sensor("1", json!({ "scope": "/Ann", "level": 1 })), 204);
    let level = json!({ "@context": OWN, "level": { "type": "Property", "value": "high", "unitCode": "C62" } });
    city.send("eve", "PATCH /entities/urn:s:1/attrs", level, 204);
    city.send("eve", "PATCH /entities/urn:s:1", json!({ "scope": "/East", "note": "/Eve" }), 204);
    city.send("eve", "PATCH /entities/urn:s:1", json!({ "type": "Pump" }), 403);
    city.send("ann", "PUT /entities/urn:s:1", moved, 204);
    city.ask("eve", "DELETE /temporal/entities/urn:s:1", 403);
}

#[test]
fn naming_a_scope_first_gives_no_right_on_what_others_own() {
    let city = City::start(json!({ "permissions": [permission(json!({ "types": "Patient" }), "clinic", "own")] }));
    city.send(EVE, "POST /entities", sensor("eve", json!({ "scope": "/South" })), 201);
    city.send(ANN, "POST /entities", sensor("ann", json!({ "scope": "/South" })), 201);
    city.broker.hold(sensor("ownerless", json!({ "scope": "/South" })));
    city.broker.hold(sensor("patient", json!({ "type": "Patient", "scope": "/South" })));
    let seen_by = |caller| city.ids(caller, "/entities?type=Sensor,Patient").join(" ").replace("urn:s:", "");
    assert_eq!(seen_by("eve"), "eve ownerless");
    city.ask("eve", "DELETE /entities/urn:s:ann", 403);
    city.send("eve", &format!("POST {PERMISSIONS}"), permission(json!({ "id": "urn:s:ann" }), "eve", "read"), 403);

    // Nor does what is passed on from it.
    grant(&city, "eve", south(), "eve", "admin");
    grant(&city, "eve", south(), "bob", "admin");
    let passed_on = grant(&city, "bob", south(), "cy", "write");
    city.send(ROOT, &format!("PATCH {passed_on}"), json!({ "action": "read" }), 204);
    city.send("eve", &format!("PATCH {passed_on}"), json!({ "founder": "ann" }), 400);
    assert_eq!(["eve", "bob", "cy"].map(seen_by), ["eve ownerless"; 3]);

    let auditors = grant(&city, ROOT, south(), "cy", "read");
    assert_eq!(seen_by("cy"), "eve ann ownerless patient");
    city.send("eve", &format!("PATCH {auditors}"), json!({ "assignee": "eve" }), 403);
    city.ask("eve", &format!("DELETE {auditors}"), 403);

    let scope = city.ids("eve", &format!("{PERMISSIONS}?action=own&targetScopeQ=/South")).remove(0);
    city.ask("eve", &format!("DELETE {PERMISSIONS}/{scope}"), 400);
    city.ask(ROOT, &format!("DELETE {PERMISSIONS}/{scope}"), 204);
    assert_eq!(["eve", "bob", "cy"].map(seen_by), ["eve", "", "eve ann ownerless patient"]);
}

#[test]
fn a_writer_cannot_take_an_entity_from_its_owner_by_type_and_keep_it_in_their_scope() {
    let owner = permission(json!({ "types": "Patient" }), "clinic", "own");
    let city = City::start(json!({ "permissions": [owner, permission(json!({ "id": "urn:s:1" }), "eve", "write")] }));
    city.send(EVE, "POST /entities", sensor("eve", json!({ "scope": "/South" })), 201);
    city.broker.hold(sensor("1", json!({ "type": "Patient", "scope": "/South" })));
    city.send("eve", "PATCH /entities/urn:s:1", json!({ "level": 1 }), 204);
    let retype = city.request("eve", "PUT /entities/urn:s:1").json(&sensor("1", json!({ "scope": "/South" })));
    city.expect(retype.clone(), 403);
    city.ask("eve", "DELETE /entities/urn:s:1", 403);
    city.broker.direct(&retype);
    city.ask("eve", "DELETE /entities/urn:s:1", 204);
}

#[test]
fn an_id_with_any_permission_is_not_free() {
    let city = City::start(json!({}));
    for action in ["read", "admin"] {
        let (id, entity) = (format!("urn:s:{action}"), sensor(action, json!({})));
        city.broker.hold(entity.clone());
        grant(&city, ROOT, json!({ "id": id }), "bob", action);
        city.ask(ROOT, &format!("DELETE /entities/{id}"), 204);
        city.send(EVE, "POST /entities", entity.clone(), 403);
        city.send(EVE, "POST /entityOperations/upsert", json!([entity]), 403);
        city.ask(EVE, &format!("GET /temporal/entities/{id}"), 403);
    }
    city.send("bob", "POST /entities", sensor("admin", json!({})), 201);
}

#[test]
fn adding_to_a_history_needs_write() {
    let city = City::start(json!({ "permissions": [permission(json!({ "id": "urn:s:kept" }), "bob", "write")] }));
    for name in ["ownerless", "kept"] {
        city.broker.hold(sensor(name, json!({})));
        city.ask(ROOT, &format!("DELETE /entities/urn:s:{name}"), 204);
    }
    let add = |caller, name| city.request(caller, "POST /temporal/entities").json(&sensor(name, json!({ "level": 1 })));
    city.expect(add(EVE, "ownerless"), 403);
    assert_eq!(city.broker.direct(&add(EVE, "ownerless")).status, 204);
    city.expect(add("bob", "kept"), 204);
    city.expect(add(EVE, "new"), 201);
    city.expect(add("eve", "new"), 204);
}

#[test]
fn permissions_stay_while_the_entity_does() {
    let city = City::start(json!({}));
    for name in ["1", "2"] {
        city.send(ANN, "POST /entities", sensor(name, json!({})), 201);
    }
    city.ask("ann", "DELETE /temporal/entities/urn:s:1", 204);
    city.ask("ann", "GET /entities/urn:s:1", 200);

    // Also where the broker cannot say whether it does.
    let broker = city.broker.clone();
    city.gateway.service.handle(move |it| it.header("x-test-id").map_or(Reply::status(500), |_| broker.respond(it)));
    city.ask("ann", "DELETE /temporal/entities/urn:s:2", 204);
    city.ask("ann", "GET /entities/urn:s:2", 200);
}

#[test]
fn a_permission_that_rests_on_a_scope_stays_so_after_a_restart() {
    let mut city = City::start(json!({}));
    city.send(EVE, "POST /entities", sensor("eve", json!({ "scope": "/South" })), 201);
    city.send(ANN, "POST /entities", sensor("ann", json!({ "scope": "/South" })), 201);
    grant(&city, "eve", south(), "bob", "admin");
    city.server.kill();
    city.server = Server::start(&city.config, &city.database, city.server.port);
    let share = |name| {
        let body = permission(json!({ "id": format!("urn:s:{name}") }), "cy", "read");
        city.gateway.send(&city.request("bob", &format!("POST {PERMISSIONS}")).json(&body))
    };
    wait_until("the server", || share("eve").status < 400);
    assert_eq!(share("ann").status, 403);
}

#[test]
fn one_callers_permissions_by_type_and_scope_are_bounded() {
    let city = City::start(json!({}));
    city.send(EVE, "POST /entities", sensor("eve", json!({ "scope": "/South" })), 201);
    let wide =
        json!({ "scopes": "/South", "types": (0..1000).map(|number| format!("t:{number}")).collect::<Vec<_>>() });
    let granted: Vec<_> =
        (0..10).map(|number| grant(&city, "eve", wide.clone(), &format!("u{number}"), "read")).collect();
    city.send("eve", &format!("POST {PERMISSIONS}"), permission(south(), "bob", "read"), 507);
    city.send("eve", &format!("PATCH {}", granted[0]), json!({ "action": "write" }), 204);
    city.ask("eve", &format!("DELETE {}", granted[0]), 204);
    grant(&city, "eve", south(), "bob", "read");
}
