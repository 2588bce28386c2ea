//! A filter after Postern that makes requests wait. When it goes on, it sends on the buffer that all filters share.

use std::io::Write;

use postern_wasm_tests::ishare::{DataSpace, PROVIDER, reading, token};
use postern_wasm_tests::{Connection, Guarded, Issuer, Mock, Reply, Request, config, wait_until};
use serde_json::json;

use crate::fixtures::{POLICY, driver_of};

/// Sends the head and `bytes`, lets the later filter go on once `is_ready`, and waits for the head at the service.
fn begin(guarded: &Guarded, authz: &Mock, request: &Request, bytes: &[u8], is_ready: impl Fn() -> bool) -> Connection {
    let (asked, hold) = (authz.received().len(), authz.reply_later(Reply::status(200)));
    let mut client = guarded.connect();
    client.wire.write_all(&[&request.head(), bytes].concat()).unwrap();
    wait_until("the later filter's call", || authz.received().len() > asked && is_ready());
    drop(hold);
    wait_until("the headers", || guarded.service.seen(request).is_some());
    client
}

#[test]
fn no_part_of_a_body_goes_on_before_all_of_it_is_checked() {
    let (issuer, authz) = (Issuer::start(), Mock::replying(Reply::status(200)));
    let hub = Guarded::with(&config(&issuer, POLICY, json!({})), |site| site.ext_authz(authz.port()));
    for (id, status) in [("p1", 200), ("p2", 403)] {
        for bytes in [1, 8 << 10, 100 << 10] {
            // A service that stops reading at the end of the JSON would act without the last byte.
            let json = json!({ "id": id, "pad": "x".repeat(bytes) }).to_string();
            let create = Request::new("POST", "/v2/providers").bearer(&issuer.token(driver_of(&["p1"])));
            let create = create.body(format!("{json}\n"));
            let mut client = begin(&hub, &authz, &create, json.as_bytes(), || true);
            client.wire.write_all(b"\n").unwrap();
            assert_eq!(client.receive(&create).status, status, "{id} {bytes}");
            let want = if status == 200 { &create.body[..] } else { b"" };
            assert!(hub.service.seen(&create).unwrap().body == want, "{id} {bytes}");
        }
    }
}

#[test]
fn a_whole_body_does_not_go_on_while_its_verdict_awaits_a_call() {
    // A router that may retry keeps the blanks in the buffer after it has sent them.
    let routes = [json!({}), json!({ "retry_policy": { "retry_on": "5xx" } })];
    for (action, route) in routes.iter().flat_map(|route| [("POST", route), ("GET", route)]) {
        let (space, authz) = (DataSpace::start(), Mock::replying(Reply::status(200)));
        let mut evidence = reading(PROVIDER, "EU.EORI.NLCONSUMER");
        evidence["policySets"][0]["policies"][0]["target"]["actions"] = json!([action]);
        space.registry.follow(json!({ "holds": evidence }));
        let broker = Guarded::with(&space.config(json!({})), |site| site.ext_authz(authz.port()).route(route.clone()));
        let (_silence, registry) = (broker.service.reply_later(Reply::status(400)), space.registry.behave_later());

        let consumer = token(PROVIDER, "", json!({ "sub": "EU.EORI.NLCONSUMER" }));
        let order = json!({ "id": "urn:ngsi-ld:Order:1", "type": "Order" });
        let create = Request::new("POST", "/ngsi-ld/v1/entities").bearer(&consumer).json(&order);
        let mut client = begin(&broker, &authz, &create, &create.body, || !space.registry.server.received().is_empty());
        wait_until("the end", || broker.service.seen(&create).is_some_and(|got| got.whole));
        drop(registry);
        // The service has had its request, so even one that is allowed can only be broken off.
        assert_eq!(client.receive(&create).status, if action == "POST" { 0 } else { 403 }, "{action}");
        assert_eq!(broker.service.seen(&create).unwrap().body.trim_ascii(), b"", "{action}");
        assert_eq!(broker.service.received().len(), 1);
    }
}

#[test]
fn audit_mode_leaves_a_body_as_it_is_while_its_verdict_awaits_a_call() {
    let (space, authz) = (DataSpace::start(), Mock::replying(Reply::status(200)));
    let broker = Guarded::with(&space.config(json!({ "mode": "audit" })), |site| site.ext_authz(authz.port()));
    let _registry = space.registry.behave_later();
    let consumer = token(PROVIDER, "", json!({ "sub": "EU.EORI.NLCONSUMER" }));
    let order = json!({ "id": "urn:ngsi-ld:Order:1", "type": "Order" });
    let create = Request::new("POST", "/ngsi-ld/v1/entities").bearer(&consumer).json(&order);
    let mut client = begin(&broker, &authz, &create, &create.body, || !space.registry.server.received().is_empty());
    assert_eq!(client.receive(&create).status, 200);
    assert_eq!(broker.service.seen(&create).unwrap().body, create.body);
}

#[test]
fn trailers_do_not_overtake_a_checked_body() {
    let (issuer, authz) = (Issuer::start(), Mock::replying(Reply::status(200)));
    let hub = Guarded::with(&config(&issuer, POLICY, json!({})), |site| site.ext_authz(authz.port()));
    let token = issuer.token(driver_of(&["p1"]));
    // The later filter races a tick, and nearly always wins.
    for round in 0..10 {
        let create = Request::new("POST", "/v2/providers").bearer(&token).json(&json!({ "id": "p1", "n": round }));
        hub.passes(create.chunked(1000).trailer("x-sum", "1"));
    }
}

#[test]
fn a_long_checked_body_with_trailers_needs_held_headers() {
    let issuer = Issuer::start();
    let (config, token) = (config(&issuer, POLICY, json!({})), issuer.token(driver_of(&["p1"])));
    let create = |bytes| {
        let body = json!({ "id": "p1", "pad": "x".repeat(bytes) });
        Request::new("POST", "/v2/providers").bearer(&token).json(&body).chunked(1000).trailer("x-sum", "1")
    };
    let hub = Guarded::new(&config);
    hub.passes(create(8000));
    hub.refuses_body(create(9000), 413);
    Guarded::with(&config, |site| site.hold_headers()).passes(create(500_000));
}
