//! Look-ups at the broker, and the lists that rest on them.

use postern_wasm_tests::{Gateway, OnEnvoy, Reply};
use serde_json::json;

use super::{City, permission, sensor};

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
    let names = ["a", "c&type=Valve", "d/e?f#g", "h+i%20", &"long".repeat(700)];
    names.iter().for_each(|name| city.broker.hold(sensor(name, json!({}))));
    assert_eq!(city.ids("all", "/entities?type=Sensor,Valve").len(), names.len());
    city.send("all", "POST /entityOperations/delete", json!(["..", "urn:s:a"]), 403);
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
                .handle(move |request| request.header("x-test-id").map_or(reply.clone(), |_| broker.answer(request)));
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
