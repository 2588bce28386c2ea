//! A change of configuration is no restart, and a start is no outage.

use std::thread;

use postern_wasm_tests::{Alg, Envoy, Gateway, Guarded, Issuer, Key, Mock, Reply, Request, Site, config};
use postern_wasm_tests::{merge, wait_until};
use serde_json::{Value, json};

use super::{file, opening, polling};
use crate::fixtures::{assert_all_respond, reader, until_all_respond, zones};

const READERS: &str = "reader:\n  /v2/zones: [READ_ANY]\n";

/// Keys and policy both come from `issuer`'s server.
fn fetching(issuer: &Issuer, changes: Value) -> Value {
    let mut config = json!({ "issuers": [issuer.entry(json!({ "refresh_seconds": 0.2 }))] });
    merge(&mut config, changes);
    polling(issuer, &issuer.server.url("/policy"), config)
}

fn update(hub: &Guarded, config: &Value) {
    hub.update(Site::new(config, hub.service.port()));
}

/// Waits until the filter has called `source`, and has been given this many requests.
fn until_requests_wait(hub: &Guarded, count: u64, source: &Mock) {
    wait_until("the requests and the fetch", || {
        hub.stat("downstream_rq_total") >= count && !source.received().is_empty()
    });
}

#[test]
fn keys_and_policy_carry_over_while_their_sources_are_down() {
    for shared_memory in [true, false] {
        let issuer = Issuer::start();
        issuer.route("/policy", file(READERS));
        let config = |skew: u32| {
            let inline = json!({ "inline": opening("/inline") });
            fetching(&issuer, json!({ "clock_skew_seconds": skew, "policy": inline, "shared_memory": shared_memory }))
        };
        let (hub, token) = (Guarded::new(&config(0)), issuer.token(reader()));
        until_all_respond(&mut hub.connect_to_each_worker(), 200, || zones(&token));
        issuer.server.stop();
        for skew in 1..=5 {
            update(&hub, &config(skew));
            assert_all_respond(&mut hub.connect_to_each_worker(), 200, || zones(&token));
            hub.refuses(Request::get("/inline"), 401);
        }
    }
}

#[test]
fn going_back_to_a_configuration_revives_no_key_and_no_right() {
    let (issuer, next_key) = (Issuer::start(), Key::new(Alg::ES256, "k2"));
    issuer.route("/policy", file(READERS.to_owned() + &opening("/a")));
    let (a, b) = (fetching(&issuer, json!({})), fetching(&issuer, json!({ "allow_preflight": true })));
    let (hub, old_token) = (Guarded::new(&a), issuer.token(reader()));
    until_all_respond(&mut hub.connect_to_each_worker(), 200, || zones(&old_token));

    update(&hub, &b);
    issuer.publish(&[&next_key]);
    issuer.route("/policy", file(READERS));
    until_all_respond(&mut hub.connect_to_each_worker(), 401, || zones(&old_token));
    until_all_respond(&mut hub.connect_to_each_worker(), 401, || Request::get("/a"));
    issuer.server.stop();

    update(&hub, &a);
    hub.refuses(Request::get("/a"), 401);
    // With the provider down, an unknown key may just be a new one.
    let withdrawn = zones(&old_token);
    assert!(matches!(hub.send(&withdrawn).status, 401 | 503) && hub.service.seen(&withdrawn).is_none());
    hub.passes(zones(&next_key.sign(&issuer.claims(reader()))));
}

#[test]
fn stored_rules_are_waited_for_and_carry_over_while_the_store_is_down() {
    let issuer = Issuer::start();
    let ann = json!({ "iss": issuer.url(), "type": "sub", "value": "ann" });
    let record = json!({ "repository": "r", "entry": { "ID": "1", "Owner": ann, "Claim": ann, "Read": true } });
    let page = json!({ "fresh": true, "complete": true, "sequence": 1, "cursor": "1", "changes": [["r/1", record]] });
    let store = Mock::replying(Reply::status(500));
    let first_page = store.reply_later(Reply::json(200, &page));
    let config = |skew: u32| {
        let store = json!({ "url": store.url(""), "credential": "0123456789abcdef" });
        config(&issuer, "{}", json!({ "policy": { "model": "webtsm" }, "store": store, "clock_skew_seconds": skew }))
    };
    let read = |subject| Request::get("/repositories/r").bearer(&issuer.token(json!({ "sub": subject })));
    let hub = Guarded::new(&config(0));
    thread::scope(|scope| {
        scope.spawn(|| hub.passes(read("ann")));
        until_requests_wait(&hub, 1, &store);
        drop(first_page);
    });
    store.stop();
    for skew in 1..=2 {
        update(&hub, &config(skew));
        assert_all_respond(&mut hub.connect_to_each_worker(), 200, || read("ann"));
        hub.refuses(read("bob"), 403);
    }
}

#[test]
fn other_credentials_get_no_copy() {
    let (issuer, server) = (Issuer::start(), Mock::replying(file(opening("/a"))));
    let config = |key| polling(&issuer, &server.url("/policy"), json!({ "policy": { "headers": { "x-key": key } } }));
    let trusted = Guarded::new(&config("right"));
    trusted.passes(Request::get("/a"));
    server.handle(|poll| if poll.header("x-key") == Some("right") { file(opening("/a")) } else { Reply::status(401) });
    Guarded::new(&config("wrong")).refuses(Request::get("/a"), 503);
    trusted.passes(Request::get("/a"));
}

#[test]
fn memory_stays_flat_over_many_updates() {
    const POLICY_BYTES: usize = 4 << 20;
    let (issuer, envoy) = (Issuer::start(), Envoy::start(1));
    let server = Mock::replying(file(format!("{}#{}", opening("/a"), "x".repeat(POLICY_BYTES))));
    let config = |skew: usize| {
        let changes = json!({ "clock_skew_seconds": skew, "policy": { "poll_seconds": 3600 } });
        polling(&issuer, &server.url("/policy"), changes)
    };
    let hub = Guarded::behind(|service| envoy.serve(Site::new(config(0), service.port())));
    until_all_respond(&mut hub.connect_to_each_worker(), 200, || Request::get("/a"));
    server.stop();
    let allocated_after = |skews: std::ops::Range<usize>| {
        skews.for_each(|skew| update(&hub, &config(skew)));
        hub.passes(Request::get("/a"));
        serde_json::from_str::<Value>(&envoy.admin("/memory")).unwrap()["allocated"].as_str().unwrap().parse::<usize>()
    };
    let (before, after) = (allocated_after(1..3).unwrap(), allocated_after(3..13).unwrap());
    assert!(after < before + 2 * POLICY_BYTES, "{before} bytes became {after}");
}

#[test]
fn requests_wait_for_a_first_policy_that_is_on_its_way() {
    let server = Mock::replying(Reply::status(500));
    let first_policy = server.reply_later(file(opening("/a")));
    let hub = Guarded::new(&polling(&Issuer::start(), &server.url("/policy"), json!({})));
    thread::scope(|scope| {
        scope.spawn(|| hub.refuses(Request::get("/b"), 401));
        scope.spawn(|| hub.passes(Request::get("/a")));
        until_requests_wait(&hub, 2, &server);
        drop(first_policy);
    });
}

#[test]
fn a_download_reaches_the_log_as_one_escaped_line() {
    let bundle = json!({ "postern_bundle": 1, "model": "x\u{1b}[2J\nforged\u{2028}", "revision": 1, "policy": "" });
    let server = Mock::replying(file(bundle.to_string()));
    let hub = Guarded::new(&polling(&Issuer::start(), &server.url("/policy"), json!({})));
    hub.logged(&["the bundle is damaged", r"x\u{1b}[2J\nforged\u{2028}"]);
    hub.refuses(Request::get("/a"), 503);
}
