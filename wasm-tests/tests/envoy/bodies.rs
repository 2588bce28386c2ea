//! Request bodies that are checked under `_OWN`.

use std::io::Write;

use postern_wasm_tests::{Gateway, Guarded, Issuer, Reply, Request, config, wait_until};
use serde_json::{Value, json};

use crate::fixtures::{POLICY, driver_of, holder_of, hub, on_each_listener};

const OWN: &str = r#"{"id":"p1","name":"Forklift"}"#;
const FOREIGN: &str = r#"{"id":"p2","name":"Forklift"}"#;

/// Runs `test` on each kind of listener, with a way to start a request that creates a provider as the owner of `p1`.
fn as_owner(settings: Value, test: impl Fn(&Guarded, &dyn Fn() -> Request)) {
    let issuer = Issuer::start();
    let token = issuer.token(driver_of(&["p1"]));
    let create = || Request::new("POST", "/v2/providers").bearer(&token);
    on_each_listener(&config(&issuer, POLICY, settings), |hub| test(hub, &create));
}

fn padded(bytes: usize) -> String {
    format!(r#"{{"id":"p1","pad":"{}"}}"#, "x".repeat(bytes - 20))
}

#[test]
fn a_body_is_judged_however_it_is_framed() {
    as_owner(json!({}), |hub, create| {
        let framings: [&dyn Fn(Request) -> Request; 5] = [
            &|request| request,
            &|request| request.chunked(1),
            &|request| request.chunked(1000).trailer("x-sum", "1"),
            &|request| request.header("expect", "100-continue"),
            &|request| request.header("content-type", "text/plain").header("x-postern-subject", "root"),
        ];
        for frame in framings {
            assert_eq!(hub.passes(frame(create().body(OWN))).headers.all("x-postern-subject"), ["u1"]);
            hub.refuses_body(frame(create().body(FOREIGN)), 403);
        }
    });
}

#[test]
fn a_missing_body_names_no_owner() {
    as_owner(json!({}), |hub, create| {
        hub.refuses(create(), 403);
        hub.refuses(create().body(""), 403);
        hub.refuses_body(create().chunked(1), 403);
        hub.refuses_body(create().chunked(1).trailer("x-sum", "0"), 403);
    });
}

#[test]
fn a_body_that_the_service_could_read_differently_is_refused() {
    as_owner(json!({}), |hub, create| {
        for body in [
            r#"{"id":"p1","id":"p2"}"#,
            r#"{"id":"p1","\u0069d":"p2"}"#,
            r#"{"id":"p1","ID":"p2"}"#,
            r#"{"id":"p1"}{"id":"p2"}"#,
            r#"{"id":"p1",}"#,
            r#"{"id":["p1"]}"#,
            r#"[{"id":"p1"}]"#,
            "id=p1",
            &format!(r#"{{"id":"p1","a":{}{}}}"#, "[".repeat(10_000), "]".repeat(10_000)),
        ] {
            hub.refuses_body(create().body(body), 403);
        }
        hub.refuses(create().header("content-encoding", "gzip").body(OWN), 403);
        hub.refuses(create().header("content-type", "application/json; charset=utf-16").body(OWN), 403);
    });
}

#[test]
fn a_charset_that_writes_ascii_as_ascii_is_no_reason_to_refuse() {
    as_owner(json!({}), |hub, create| {
        let labelled =
            |charset: &str| create().header("content-type", format!("text/plain; charset={charset}")).body(OWN);
        for charset in ["UTF-8", "ascii", "latin1", "ISO-8859-15", "windows-1252"] {
            hub.passes(labelled(charset));
        }
        for charset in ["utf-7", "utf-32", "shift_jis", "iso-2022-jp", "cp037", "iso-8859-x"] {
            hub.refuses(labelled(charset), 403);
        }
    });
}

#[test]
fn a_reference_must_have_its_own_shape() {
    let issuer = Issuer::start();
    let hub = Guarded::new(&config(
        &issuer,
        "driver:\n  /v2/:kind/:provider_id/*: [UPDATE_OWN]\n  /v2/trackables/:trackable_id: [UPDATE_OWN]",
        json!({}),
    ));
    let mut claims = holder_of("driver");
    claims["https://deephub.io/owned_resources"] =
        json!({ "kinds": ["providers"], "provider_ids": ["p1"], "trackable_ids": ["t1"], "source_ids": ["s1"] });
    let token = issuer.token(claims);
    for (path, field, right, wrong) in [
        ("/v2/trackables/t1", "location_providers", json!(["p1"]), json!("p1")),
        ("/v2/providers/p1/location", "source", json!("s1"), json!(["s1"])),
    ] {
        let put = |value| Request::new("PUT", path).bearer(&token).json(&json!({ field: value }));
        hub.passes(put(right));
        hub.refuses_body(put(wrong), 403);
    }
}

#[test]
fn a_good_start_releases_nothing() {
    as_owner(json!({}), |hub, create| {
        let (request, mut client) = (create().chunked(1), hub.connect());
        client.wire.write_all(&request.head()).unwrap();
        client.wire.write_chunk(OWN.as_bytes()).unwrap();
        // Another request's round trip gives the first chunk time to be seen alone.
        hub.passes(Request::get("/health"));
        client.wire.write_chunk(FOREIGN.as_bytes()).unwrap();
        client.wire.write_chunk(b"").unwrap();
        assert_eq!(client.receive(&request).status, 403);
        hub.passes(Request::get("/health"));
        assert_eq!(hub.leak(&request), None);
    });
}

#[test]
fn a_client_that_leaves_in_mid_body_has_sent_the_service_nothing_whole() {
    as_owner(json!({}), |hub, create| {
        let (request, mut client) = (create().chunked(1), hub.connect());
        client.wire.write_all(&request.head()).unwrap();
        client.wire.write_chunk(OWN.as_bytes()).unwrap();
        hub.passes(Request::get("/health"));
        drop(client);
        hub.passes(create().body(OWN));
        assert_eq!(hub.leak(&request), None);
    });
}

#[test]
fn a_response_that_comes_before_the_verdict_never_reaches_the_client() {
    as_owner(json!({}), |hub, create| {
        hub.service.respond_on_headers(true);
        let telling = Reply::status(200).header("location", "/secret");
        for reply in [
            telling.clone(),
            telling.clone().body("secret"),
            telling.body("secret").chunked(2).trailer("x-id", "secret"),
        ] {
            hub.service.reply(reply);
            let (request, mut client) = (create().body(FOREIGN), hub.connect());
            client.wire.write_all(&[&request.head(), &request.body[..5]].concat()).unwrap();
            if hub.holds_request_headers() {
                hub.send(&Request::get("/health"));
                client.wire.write_all(&request.body[5..]).unwrap();
            }
            let response = client.receive(&request);
            assert!(
                response.status == 403 && !format!("{response:?}{:?}", response.trailers).contains("secret"),
                "{response:?}"
            );
            assert_eq!(hub.leak(&request), None);
        }
    });
}

#[test]
fn a_body_passes_up_to_the_limit_and_gets_413_past_it() {
    as_owner(json!({ "limits": { "body_bytes": 1000 } }), |hub, create| {
        hub.passes(create().body(padded(1000)));
        hub.passes(create().body(padded(1000)).chunked(300));
        assert_eq!(hub.refuses(create().body(padded(1001)), 413).json()["code"], 413);
        hub.refuses_body(create().body(padded(1001)).chunked(300), 413);
    });
    as_owner(json!({}), |hub, create| {
        hub.passes(create().body(padded(1 << 20)));
        hub.refuses(create().header("content-length", ((1 << 20) + 1).to_string()), 413);
    });
}

#[test]
fn the_limit_can_be_raised_with_envoys_own() {
    let issuer = Issuer::start();
    let config = config(&issuer, POLICY, json!({ "limits": { "body_bytes": 4 << 20 } }));
    let hub = Guarded::with(&config, |site| site.buffer_limit(4 << 20).hold_headers());
    hub.passes(Request::new("POST", "/v2/providers").bearer(&issuer.token(driver_of(&["p1"]))).body(padded(3 << 20)));
}

#[test]
fn a_body_that_needs_no_check_streams_unread_at_any_size() {
    let (issuer, hub) = hub(json!({}));
    let create = || Request::new("POST", "/v2/providers").bearer(&issuer.token(holder_of("admin")));
    hub.passes(create().body(vec![0xff; 5 << 20]));

    let (request, mut client) = (create().chunked(1), hub.connect());
    client.wire.write_all(&request.head()).unwrap();
    wait_until("the headers to arrive ahead of the body", || hub.service.seen(&request).is_some());
}

#[test]
fn a_refusal_on_the_headers_lets_nothing_of_a_body_through() {
    as_owner(json!({}), |hub, _| {
        hub.refuses(Request::new("POST", "/v2/providers").body(OWN), 401);
        hub.refuses(Request::new("POST", "/v2/providers").body(OWN).chunked(1).trailer("x-sum", "1"), 401);
    });
}

#[test]
fn an_operator_can_describe_another_api() {
    let issuer = Issuer::start();
    let policy =
        "clerk:\n  /api/orders: [READ_OWN, CREATE_OWN, DELETE_OWN]\n  /api/shops/:shop_id: [READ_OWN, UPDATE_OWN]\n";
    let endpoints = json!({
        "collections": [{ "path": "/api/orders", "owner_field": "shop", "claim_list": "shop_ids", "own": ["read", "create"] }],
        "items": [{
            "path": "/api/shops/:shop_id",
            "owner_field": "key",
            "claim_list": "shop_ids",
            "references": [{ "field": "depots", "claim_list": "depot_ids" }],
        }],
        "reserved": ["/api/shops/all"],
    });
    let hub = Guarded::new(&config(&issuer, policy, json!({ "deephub": endpoints })));
    let mut claims = holder_of("clerk");
    claims["https://deephub.io/owned_resources"] = json!({ "shop_ids": ["s1", "all"], "depot_ids": ["d1"] });
    let token = issuer.token(claims);
    let call = |method, path| Request::new(method, path).bearer(&token);

    hub.passes(call("POST", "/api/orders").json(&json!({ "shop": "s1" })));
    hub.refuses_body(call("POST", "/api/orders").json(&json!({ "shop": "s2", "id": "s1" })), 403);
    hub.refuses(call("DELETE", "/api/orders"), 403);
    hub.passes(call("PUT", "/api/shops/s1").json(&json!({ "key": "s1", "depots": ["d1"] })));
    hub.refuses_body(call("PUT", "/api/shops/s1").json(&json!({ "key": "s2" })), 403);
    hub.refuses_body(call("PUT", "/api/shops/s1").json(&json!({ "depots": ["d1", "d2"] })), 403);
    hub.refuses(call("GET", "/api/shops/all"), 403);

    hub.service.reply(Reply::json(200, &json!([{ "id": "s1", "shop": "s2" }, { "id": 2, "shop": "s1" }])));
    assert_eq!(hub.send(&call("GET", "/api/orders")).json(), json!([{ "id": 2, "shop": "s1" }]));
}
