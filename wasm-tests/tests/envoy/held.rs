//! The limits on what a worker holds for requests that are not yet decided, and responses that it filters.

use std::io::Write;

use postern_wasm_tests::{Connection, Envoy, Gateway, Guarded, Issuer, Reply, Request, Site, config, wait_until};
use serde_json::json;

use crate::fixtures::{POLICY, driver_of, on_each_listener};

const KIB: usize = 1 << 10;

fn create(issuer: &Issuer, subject: &str, bytes: usize) -> Request {
    let mut claims = driver_of(&["p1"]);
    claims["sub"] = subject.into();
    let body = json!({ "id": "p1", "pad": "x".repeat(bytes) });
    Request::new("POST", "/v2/providers").bearer(&issuer.token(claims)).json(&body)
}

/// Sends all but the last byte.
fn begin(hub: &Guarded, request: &Request) -> Connection {
    let mut client = hub.connect();
    // A refusal may come first, and close the connection.
    _ = client.wire.write_all(&[&request.head(), &request.body[..request.body.len() - 1]].concat());
    client
}

fn finish(client: &mut Connection, request: &Request) -> u16 {
    _ = client.wire.write_all(b"}");
    client.receive(request).status
}

#[test]
fn a_body_that_does_not_come_in_time_gets_408() {
    let issuer = Issuer::start();
    on_each_listener(&config(&issuer, POLICY, json!({ "limits": { "body_seconds": 0.3 } })), |hub| {
        let (unfinished, unsent) = (create(&issuer, "ann", 10), create(&issuer, "ann", 10));
        let mut clients = [begin(hub, &unfinished), hub.connect()];
        clients[1].wire.write_all(&unsent.head()).unwrap();
        for (client, request) in clients.iter_mut().zip([unfinished, unsent]) {
            assert_eq!(client.receive(&request).status, 408);
            assert_eq!(hub.leak(&request), None);
        }
    });
}

#[test]
fn audit_mode_lets_a_slow_body_through() {
    let issuer = Issuer::start();
    let settings = json!({ "mode": "audit", "limits": { "body_seconds": 0.3 } });
    on_each_listener(&config(&issuer, POLICY, settings), |hub| {
        let request = create(&issuer, "ann", 10);
        let mut client = begin(hub, &request);
        hub.logged(&["body_timeout"]);
        assert_eq!(finish(&mut client, &request), 200);
        assert_eq!(hub.service.seen(&request).unwrap().body, request.body);
    });
}

#[test]
fn the_caller_who_holds_the_most_makes_room_for_the_others() {
    let (envoy, issuer) = (Envoy::start(1), Issuer::start());
    let limits = json!({ "body_bytes": 200 * KIB, "request_memory_bytes": 1024 * KIB, "body_seconds": 600 });
    let settings = config(&issuer, POLICY, json!({ "limits": limits }));
    let sites: [fn(Site) -> Site; 3] = [|site| site, Site::hold_headers, |site| site.hold_headers().http2()];
    for change in sites {
        let hub = Guarded::behind(|service| envoy.serve(change(Site::new(&settings, service.port()))));
        let refusals = || hub.log().matches("\"overloaded\"").count();
        // Each of these is smaller than the honest request, and about eighteen of them fit.
        let greedy: Vec<_> = (0..40).map(|_| create(&issuer, "greedy", 50 * KIB)).collect();
        let mut clients: Vec<_> = greedy.iter().map(|request| begin(&hub, request)).collect();
        wait_until("those that do not fit to be refused", || refusals() >= 22);

        let honest = create(&issuer, "honest", 150 * KIB);
        let mut client = begin(&hub, &honest);
        wait_until("more to make room", || refusals() >= 24);
        assert_eq!(finish(&mut client, &honest), 200);

        let statuses: Vec<_> =
            clients.iter_mut().zip(&greedy).map(|(client, request)| finish(client, request)).collect();
        assert!((10..=16).contains(&statuses.iter().filter(|status| **status == 200).count()), "{statuses:?}");
        for (request, status) in greedy.iter().zip(statuses).filter(|(_, status)| *status != 200) {
            assert_eq!((status, hub.leak(request)), (503, None));
        }
        hub.passes(create(&issuer, "greedy", 150 * KIB).chunked(KIB));
    }
}

#[test]
fn lists_that_stop_inside_an_item_make_room_too() {
    let (envoy, issuer) = (Envoy::start(1), Issuer::start());
    let limits = json!({ "body_bytes": 200 * KIB, "request_memory_bytes": 1024 * KIB });
    let settings = config(&issuer, POLICY, json!({ "limits": limits }));
    let hub = Guarded::behind(|service| envoy.serve(Site::new(&settings, service.port()).hold_headers()));
    let item = |bytes| format!(r#"{{"id":"p1","pad":"{}"}}"#, "x".repeat(bytes));
    let list = |subject: &str| {
        let mut claims = driver_of(&["p1"]);
        claims["sub"] = subject.into();
        Request::get("/v2/providers").bearer(&issuer.token(claims))
    };
    let refusals = || hub.log().lines().filter(|line| line.contains("overloaded") && line.contains("greedy")).count();
    hub.service.reply(Reply::status(200).stream(move |mut wire| {
        wire.write_chunk(format!("[{},{}", item(1), &item(101 * KIB)[..100 * KIB]).as_bytes())?;
        std::io::copy(&mut wire, &mut std::io::sink()).map(drop)
    }));
    let mut clients: Vec<_> = (0..20).map(|_| hub.connect()).collect();
    clients.iter_mut().for_each(|client| client.wire.write_all(&list("greedy").head()).unwrap());
    wait_until("those that do not fit to be cut off", || refusals() >= 10 && hub.service.received().len() == 20);

    let honest = format!("[{}]", item(300 * KIB));
    hub.service.reply(Reply::status(200).body(honest.clone()).chunked(10 * KIB));
    assert_eq!(hub.send(&list("honest")).text(), honest);
    assert!(refusals() < 20);
}
