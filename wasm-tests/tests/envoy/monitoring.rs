//! What an operator sees: decision lines, access-log properties and metrics.

use postern_wasm_tests::{Envoy, Gateway, Guarded, Issuer, Mock, Reply, Request, Site, config, wait_until};
use serde_json::{Value, json};

use crate::fixtures::{POLICY, driver_of, hub, reader, until_all_respond, zones};
use crate::polling::{file, polling};

fn decisions(hub: &Guarded) -> Vec<Value> {
    let parse = |line: &str| Some(serde_json::from_str(&line[line.find(": {")? + 2..]).unwrap());
    hub.log().lines().filter_map(parse).collect()
}

#[test]
fn a_denial_is_one_line_of_json_with_no_token_and_no_query() {
    let (issuer, hub) = hub(json!({}));
    let token = issuer.token(driver_of(&["p1"]));
    hub.passes(Request::get("/v2/providers/p1").bearer(&token));
    hub.refuses(Request::get("/v2/providers/p\"2?key=s3cret").bearer(&token).header("x-request-id", "r-7"), 403);
    hub.logged(&["[warning]", "not_owner"]);

    let [line] = &decisions(&hub)[..] else { panic!("{}", hub.log()) };
    let expected = json!({
        "request_id": "r-7",
        "subject": "u1",
        "method": "GET",
        "path": "/v2/providers/p\"2",
        "verdict": "deny",
        "reason": "not_owner",
        "rule": "driver /v2/providers/:provider_id (line 10)",
    });
    expected.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(&line[name], value, "{name}"));
    assert!(line["time"].as_str().is_some_and(|time| time.starts_with("20") && time.ends_with('Z')), "{line}");
    assert!(line["revision"].as_str().is_some_and(|revision| !revision.is_empty()), "{line}");
    assert!(token.split('.').chain(["s3cret"]).all(|part| !hub.log().contains(part)));
}

#[test]
fn all_decisions_are_logged_or_none() {
    for (setting, expected) in [("all", &["allow", "deny"][..]), ("denials", &["deny"]), ("none", &[])] {
        let (_issuer, hub) = hub(json!({ "log": { "decisions": setting } }));
        hub.passes(Request::get("/health"));
        hub.refuses(Request::get("/v2/zones"), 401);
        assert_eq!(
            decisions(&hub).iter().map(|line| &line["verdict"]).collect::<Vec<_>>(),
            expected.iter().collect::<Vec<_>>()
        );
    }
}

#[test]
fn the_access_log_can_show_the_verdict_reason_and_rule() {
    let format =
        ["verdict", "reason", "rule"].map(|name| format!("%FILTER_STATE(wasm.postern.{name}:PLAIN)%")).join("|");
    let issuer = Issuer::start();
    let config = config(&issuer, POLICY, json!({ "log": { "access_log": true } }));
    let hub = Guarded::with(&config, |site| site.access_log(&format).hold_headers());
    let (driver, shows) = (issuer.token(driver_of(&["p1"])), |line: &str| {
        wait_until(line, || hub.access_log().lines().any(|logged| logged == line));
    });
    hub.passes(zones(&issuer.token(reader())));
    shows("allow|-|reader /v2/zones (line 5)");
    hub.refuses(Request::get("/v2/zones"), 401);
    shows("deny|no_token|-");
    hub.refuses(Request::new("POST", "/v2/providers").bearer(&driver).json(&json!({ "id": "p2" })), 403);
    shows("deny|not_owner|driver /v2/providers (line 7)");
}

#[test]
fn metrics_count_what_happened_under_a_bounded_set_of_names() {
    let (issuer, server, envoy) = (Issuer::start(), Mock::replying(file(POLICY)), Envoy::start(1));
    let discovered = json!({ "issuers": [issuer.entry(json!({ "refresh_seconds": 0.2 }))] });
    let config = polling(&issuer, &server.url("/policy"), discovered);
    let hub = Guarded::behind(|service| envoy.serve(Site::new(&config, service.port())));
    let metric = |name: &str| envoy.stats(&format!("postern.{name}$")).into_values().next();
    until_all_respond(&mut [hub.connect()], 200, || Request::get("/health"));

    let token = issuer.token(driver_of(&["p1"]));
    hub.service.reply(Reply::json(200, &json!(["p1", "p2", "p3"])));
    hub.passes(Request::get("/v2/providers").bearer(&token));
    hub.refuses(Request::get("/v2/providers/p2").bearer(&token), 403);
    hub.refuses(Request::get("/v2/providers/p3").bearer(&token), 403);
    let keys = format!("issuer.127_0_0_1_{}", issuer.server.port());
    for (name, value) in [
        ("decisions.allowed", 2),
        ("decisions.denied.not_owner", 2),
        ("filtered.items", 2),
        ("token_cache.misses", 1),
        ("token_cache.hits", 2),
        ("policy.failed_fetches", 0),
        (&format!("{keys}.failed_fetches"), 0),
    ] {
        wait_until(&format!("{name} to be {value}"), || metric(name) == Some(value));
    }

    let from_a_stranger = |number: u64| {
        let token = issuer.token(json!({ "iss": format!("https://{number}.example"), "sub": number.to_string() }));
        hub.refuses(Request::get(format!("/{number}")).bearer(&token), 401);
        wait_until("its count", || metric("decisions.denied.unknown_issuer") == Some(number));
        envoy.stats("postern").len()
    };
    assert_eq!(from_a_stranger(1), from_a_stranger(2));

    issuer.server.stop();
    server.stop();
    for source in ["policy", &keys] {
        let age = || metric(&format!("{source}.age_seconds")).unwrap();
        wait_until("failures and age to grow", || metric(&format!("{source}.failed_fetches")) > Some(0) && age() >= 2);
    }
    server.restart();
    wait_until("the policy to be fresh again", || metric("policy.age_seconds") == Some(0));
}
