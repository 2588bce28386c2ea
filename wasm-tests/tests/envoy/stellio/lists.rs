//! Look-ups at the broker, and the lists that rest on them.

use postern_wasm_tests::{Gateway, OnEnvoy, Reply};
use serde_json::{Map, Value, json};

use super::{City, PERMISSIONS, permission, sensor};

fn northern_readers(host: OnEnvoy) -> City {
    let permissions = [
        permission(json!({ "scopes": "/North" }), "north", "read"),
        permission(json!({ "id": "urn:s:0000" }), "one", "read"),
    ];
    let city = City::on(host, json!({ "permissions": permissions }), json!({}));
    for number in 0..1000 {
        let scope = if number % 2 == 0 { "/North" } else { "/South" };
        city.broker.hold(sensor(&format!("{number:04}"), json!({ "scope": scope, "note": "x".repeat(700) })));
    }
    city
}

#[test]
fn look_ups_are_batched_and_skipped_where_they_change_nothing() {
    for host in OnEnvoy::ALL {
        let city = northern_readers(host);
        assert_eq!(city.ids("one", "/entities?type=Sensor&limit=1000"), ["urn:s:0000"]);
        city.ask("one+north", "GET /entities/urn:s:0000", 200);
        city.ask("north", "DELETE /entities/urn:s:0000", 403);
        city.send("north", "POST /entityOperations/upsert", json!([sensor("0000", json!({}))]), 403);
        assert_eq!(city.look_ups(), 0);

        let even: Vec<_> = (0..1000).step_by(2).map(|number| format!("urn:s:{number:04}")).collect();
        assert_eq!(city.ids("north", "/entities?type=Sensor&limit=1000&pick=id"), even);
        assert_eq!(city.look_ups(), 10);
        assert_eq!(city.ids("north", "/entities?type=Sensor&limit=1000"), even, "{host:?}");
    }
}

#[test]
fn an_odd_id_is_looked_up_as_it_is() {
    let city = City::start(json!({ "permissions": [permission(json!({ "types": "Sensor" }), "all", "admin")] }));
    let names = ["a", "c&type=Valve", "d/e?f#g", "h+i%20", &"long".repeat(500)];
    names.iter().for_each(|name| city.broker.hold(sensor(name, json!({}))));
    assert_eq!(city.ids("all", "/entities?type=Sensor,Valve").len(), names.len());
}

#[test]
fn an_entity_that_cannot_be_judged_costs_only_that_item() {
    let readers = json!({ "permissions": [permission(json!({ "scopes": "/North" }), "north", "admin")] });
    let city = City::on(OnEnvoy::HoldHeaders, readers, json!({ "limits": { "policy_bytes": 100_000 } }));
    let hold = |name: &str, more| {
        let mut entity = sensor(name, json!({ "scope": "/North" }));
        entity.as_object_mut().unwrap().extend(serde_json::from_value::<Map<_, _>>(more).unwrap());
        city.broker.hold(entity);
    };
    hold("first", json!({ "note": "x".repeat(60_000) }));
    ["1,5", "O'Brien", &"long".repeat(20_000)].iter().for_each(|name| hold(name, json!({})));
    hold("mixed", json!({ "scope": ["/North", 1] }));
    hold("scopes", json!({ "scope": vec!["/North"; 5000] }));
    hold("huge", json!({ "note": "x".repeat(1_100_000) }));
    hold("deep", json!({ "note": (0..200).fold(json!(1), |inner, _| Value::Array(vec![inner])) }));
    hold("last", json!({ "note": "x".repeat(60_000) }));
    assert_eq!(city.ids("north", "/entities?type=Sensor&pick=id"), ["urn:s:first", "urn:s:deep", "urn:s:last"]);
    assert_eq!(city.ids("north", "/entities?type=Sensor"), ["urn:s:first", "urn:s:last"]);
    city.ask("north", "GET /entities/urn:s:mixed", 403);

    for name in ["first", "mixed", "deep", "last", "huge"] {
        let shared = permission(json!({ "id": format!("urn:s:{name}") }), "bob", "read");
        city.send("root+stellio-admin", &format!("POST {PERMISSIONS}"), shared, 201);
    }
    assert_eq!(city.ids("north", PERMISSIONS).len(), 4);
    assert_eq!(city.ids("bob", &format!("{PERMISSIONS}/assigned?details=true")).len(), 5);
}

#[test]
fn a_batch_is_bounded_and_a_repeat_in_it_costs_nothing() {
    let city = City::start(json!({ "permissions": [permission(json!({ "types": "Sensor" }), "all", "admin")] }));
    city.send("all", "POST /entityOperations/delete", json!(vec!["urn:s:1"; 20_000]), 403);
    assert_eq!(city.look_ups(), 1);
    city.refuses(city.request("all", "POST /entityOperations/delete").json(&json!(vec!["urn:s:1"; 20_001])), 413);
}

#[test]
fn a_failed_look_up_lets_nothing_through() {
    for host in [OnEnvoy::Plain, OnEnvoy::HoldHeaders] {
        let city = northern_readers(host);
        for reply in [
            Reply::status(500),
            Reply::status(200).body("{"),
            Reply::json(200, &sensor("other", json!({ "scope": "/North" }))),
        ] {
            let broker = city.broker.clone();
            city.gateway
                .service
                .handle(move |request| request.header("x-test-id").map_or(reply.clone(), |_| broker.respond(request)));
            city.gateway.refuses(city.request("north", "GET /entities/urn:s:0000"), 503);
            let list = city.gateway.send(&city.request("north", "GET /entities?type=Sensor&limit=5"));
            assert!((list.status == 503 || !list.whole) && !list.text().contains("urn:s:"), "{list:?}");
        }
    }
}

#[test]
fn a_look_up_names_the_tenant_and_nothing_else_of_the_callers() {
    let tenant = json!({ "permissions": [permission(json!({ "types": "Sensor" }), "all", "read")] });
    let city = City::start(json!({ "tenants": { "b": tenant } }));
    city.broker.hold(sensor("1", json!({})));
    let in_b =
        |line| city.request("all+stellio-creator", line).header("NGSILD-Tenant", "b").header("Fiware-Service", "a");
    city.expect(in_b("GET /entities/urn:s:1").header("link", "<https://evil.example>"), 403);
    let look_up = city.gateway.service.received().pop().unwrap();
    let sent = ["ngsild-tenant", "link", "authorization", "fiware-service"].map(|name| look_up.header(name));
    assert_eq!(sent, [Some("b"), None, None, None]);
    city.expect(
        in_b("POST /entityOperations/upsert").json(&json!([sensor("1", json!({})), sensor("2", json!({}))])),
        201,
    );
    assert_eq!(city.gateway.passes(in_b("GET /entities/urn:s:1")).header("fiware-service"), None);
    city.ask("all", "GET /entities/urn:s:1", 403);
}
