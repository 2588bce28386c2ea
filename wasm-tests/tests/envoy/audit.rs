//! `mode: audit` decides and logs, and changes nothing for the client.

use std::io::Write;

use postern_wasm_tests::cases::CaseFile;
use postern_wasm_tests::{Alg, Gateway, Guarded, Issuer, Key, Mock, OnEnvoy, Reply, Request, config};
use serde_json::json;

use crate::fixtures::{POLICY, driver_of, hub, on_each_listener, reader, zones};

#[test]
fn every_case_is_forwarded_and_gets_the_services_response() {
    let issuer = Issuer::start();
    let mut file = CaseFile::load("deephub", &issuer);
    // Envoy itself refuses a path with a fragment.
    file.cases.retain(|case| !case.request.path.contains('#'));
    for case in &mut file.cases {
        case.expect.forwarded = true;
        case.expect.status = Some(case.upstream.as_ref().map_or(200, |upstream| upstream.status));
        case.expect.body = case.upstream.as_ref().and_then(|upstream| upstream.body.clone());
    }
    for host in OnEnvoy::ALL {
        file.run_with(&host, &issuer, |_, config| config["mode"] = "audit".into()).assert_passed();
    }
}

#[test]
fn what_would_be_refused_is_logged_and_only_a_verified_token_gives_an_identity() {
    let (issuer, hub) = hub(json!({ "mode": "audit" }));
    let forged = Key::new(Alg::ES256, "k1").sign(&issuer.claims(reader()));
    assert_eq!(hub.passes(zones(&forged)).header("x-postern-subject"), None);
    hub.logged(&[r#""verdict":"deny""#, r#""enforced":false"#, "bad_signature"]);
    let outside = Request::get("/v2/fences").bearer(&issuer.token(reader()));
    assert_eq!(hub.passes(outside).header("x-postern-subject"), Some("u1"));
    hub.logged(&["/v2/fences", r#""status":403"#]);
}

#[test]
fn a_list_and_the_headers_around_it_are_untouched() {
    let issuer = Issuer::start();
    let token = issuer.token(driver_of(&["p1"]));
    on_each_listener(&config(&issuer, POLICY, json!({ "mode": "audit" })), |hub| {
        hub.service.reply(Reply::status(200).header("etag", "\"v2\"").body(r#"["p1", "p2"]"#));
        let request =
            Request::get("/v2/providers").bearer(&token).header("accept-encoding", "gzip").header("range", "bytes=0-");
        let response = hub.send(&request);
        assert_eq!((response.text().as_str(), response.header("etag")), (r#"["p1", "p2"]"#, Some("\"v2\"")));
        let received = hub.service.seen(&request).unwrap();
        assert_eq!((received.header("accept-encoding"), received.header("range")), (Some("gzip"), Some("bytes=0-")));
    });
}

#[test]
fn a_body_is_judged_and_passes_at_any_size() {
    let issuer = Issuer::start();
    let token = issuer.token(driver_of(&["p1"]));
    let create = || Request::new("POST", "/v2/providers").bearer(&token);
    on_each_listener(&config(&issuer, POLICY, json!({ "mode": "audit" })), |hub| {
        hub.passes(create().json(&json!({ "id": "p2" })));
        hub.logged(&["not_owner"]);
        hub.passes(create().body(vec![b' '; 3 << 20]));
        hub.passes(create().body(vec![b' '; 3 << 20]).chunked(50_000));
        hub.logged(&["body_too_large"]);
    });
}

#[test]
fn an_early_response_reaches_the_client() {
    let (issuer, hub) = hub(json!({ "mode": "audit" }));
    hub.service.respond_on_headers(true);
    hub.service.reply(Reply::status(202).body("early"));
    let request = Request::new("POST", "/v2/providers").bearer(&issuer.token(driver_of(&["p1"]))).body("{}");
    let mut client = hub.connect();
    client.wire.write_all(&request.head()).unwrap();
    assert_eq!(client.receive(&request).text(), "early");
}

#[test]
fn requests_pass_while_keys_and_policy_are_missing() {
    let (issuer, server) = (Issuer::start(), Mock::replying(Reply::status(404)));
    issuer.server.stop();
    let missing =
        json!({ "mode": "audit", "issuers": [issuer.entry(json!({}))], "policy": { "url": server.url("/policy") } });
    let hub = Guarded::new(&missing);
    hub.passes(Request::get("/v2/zones"));
    assert_eq!(hub.passes(zones(&issuer.token(reader()))).header("x-postern-subject"), None);
    hub.logged(&["policy_unavailable"]);
}
