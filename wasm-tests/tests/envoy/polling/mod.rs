//! A policy from a web server: changes, faults, and many workers and configurations at once.

mod ages;
mod reconfiguring;

use std::io::Write;
use std::thread;

use postern_wasm_tests::{Envoy, Gateway, Guarded, Issuer, Mock, Reply, Request, Site};
use postern_wasm_tests::{config, merge, wait_until};
use serde_json::{Value, json};

use crate::fixtures::{assert_all_respond, driver_of, reader, until_all_respond, zones};

/// A policy under which a guest may read this path and no other.
pub fn opening(path: &str) -> String {
    format!("guest:\n  {path}: [READ_ANY]\n")
}

pub fn file(text: impl Into<Vec<u8>>) -> Reply {
    Reply::status(200).body(text)
}

/// A configuration that polls `url` as often as it may, with changes.
pub fn polling(issuer: &Issuer, url: &str, changes: Value) -> Value {
    let mut config = json!({ "issuers": [issuer.inline()], "policy": { "url": url, "poll_seconds": 0.1 } });
    merge(&mut config, changes);
    config
}

/// Waits until a poll has met what the server serves now, and has ended.
pub fn poll_twice(server: &Mock) {
    let polls = server.received().len();
    wait_until("two more polls", || server.received().len() >= polls + 2);
}

#[test]
fn the_response_is_503_until_a_policy_comes_and_then_each_change_holds() {
    let server = Mock::replying(file(opening("/a")));
    server.stop();
    let hub = Guarded::new(&polling(&Issuer::start(), &server.url("/policy"), json!({})));
    assert!(hub.refuses(Request::get("/a"), 503).header("retry-after").is_some());

    server.restart();
    let mut workers = hub.connect_to_each_worker();
    until_all_respond(&mut workers, 200, || Request::get("/a"));
    server.reply(file(opening("/b")));
    until_all_respond(&mut workers, 200, || Request::get("/b"));
    hub.refuses(Request::get("/a"), 401);
}

#[test]
fn an_inline_policy_serves_until_the_first_download() {
    let server = Mock::replying(Reply::status(404));
    let inline = json!({ "policy": { "inline": opening("/inline") } });
    let hub = Guarded::new(&polling(&Issuer::start(), &server.url("/policy"), inline));
    hub.logged(&["status 404"]);
    hub.passes(Request::get("/inline"));

    server.reply(file(opening("/fetched")));
    until_all_respond(&mut hub.connect_to_each_worker(), 200, || Request::get("/fetched"));
    server.reply(Reply::status(404));
    poll_twice(&server);
    hub.refuses(Request::get("/inline"), 401);
}

#[test]
fn polls_carry_the_etag_and_the_credentials() {
    let server = Mock::start(|poll| match (poll.header("authorization"), poll.header("if-none-match")) {
        (Some("Bearer s3cret"), Some("\"1\"")) => Reply::status(304),
        (Some("Bearer s3cret"), _) => file(opening("/a")).header("etag", "\"1\""),
        _ => Reply::status(401),
    });
    let credentials = json!({ "policy": { "headers": { "Authorization": "Bearer s3cret" } } });
    let hub = Guarded::new(&polling(&Issuer::start(), &server.url("/policy?site=1"), credentials));
    let mut workers = hub.connect_to_each_worker();
    until_all_respond(&mut workers, 200, || Request::get("/a"));
    poll_twice(&server);
    assert_all_respond(&mut workers, 200, || Request::get("/a"));
    let polls = server.received();
    assert!(polls.iter().all(|poll| poll.target == "/policy?site=1"));
    // A plain file is fetched twice before it holds.
    assert_eq!(polls.iter().filter(|poll| poll.header("if-none-match").is_none()).count(), 2, "{polls:?}");
    assert!(!hub.log().contains("failed") && !hub.log().contains("s3cret"), "{}", hub.log());
}

#[test]
fn one_fetch_serves_all_workers() {
    let server = Mock::replying(file(opening("/a")));
    let hub =
        Guarded::new(&polling(&Issuer::start(), &server.url("/policy"), json!({ "policy": { "poll_seconds": 3600 } })));
    until_all_respond(&mut hub.connect_to_each_worker(), 200, || Request::get("/a"));
    assert_eq!(server.count("/policy"), 2, "the file, and its confirmation");
}

#[test]
fn without_shared_memory_each_worker_fetches_for_itself() {
    let server = Mock::replying(file(opening("/a")));
    let settings = json!({ "shared_memory": false, "policy": { "poll_seconds": 3600 } });
    let hub = Guarded::new(&polling(&Issuer::start(), &server.url("/policy"), settings));
    until_all_respond(&mut hub.connect_to_each_worker(), 200, || Request::get("/a"));
    assert!(server.count("/policy") >= hub.envoy().workers());
}

#[test]
fn each_fault_leaves_the_last_good_policy_and_is_logged_once() {
    let wider = opening("/b") + &opening("/a").replace("guest:\n", "");
    let faults = [
        (Some(file("")), "empty"),
        (Some(file("# nothing here\n")), "empty"),
        (Some(file(format!("{wider}#{}", "x".repeat(5000)))), "limit"),
        (Some(file(wider.replace("/a: [READ_ANY", "/a: [READ_ALL"))), "READ_ALL"),
        (Some(file(b"guest:\n  /b\xff: [READ_ANY]\n".to_vec())), "UTF-8"),
        (Some(file("<html><body>Sign in</body></html>")), "HTML"),
        (Some(file(wider.clone()).broken_off(opening("/b").len())), ""),
        (Some(Reply::status(200).stream(|mut wire| wire.write_chunk(opening("/b").as_bytes()))), ""),
        (Some(Reply::status(500).body(wider.clone())), "status 500"),
        (Some(Reply::status(206).body(opening("/b"))), "status 206"),
        (Some(Reply::stall()), ""),
        (None, ""),
    ];
    let issuer = Issuer::start();
    let survives = |fault: &Option<Reply>, cause: &str| {
        let server = Mock::replying(file(opening("/a")));
        let limits = json!({ "limits": { "policy_bytes": 4096, "call_seconds": 2 } });
        let hub = Guarded::new(&polling(&issuer, &server.url("/policy"), limits));
        let mut workers = hub.connect_to_each_worker();
        until_all_respond(&mut workers, 200, || Request::get("/a"));
        match fault {
            Some(reply) => server.reply(reply.clone()),
            None => server.stop(),
        }
        let line = hub.logged(&["keeping the last good", cause]);
        if fault.is_some() {
            poll_twice(&server);
        }
        assert_all_respond(&mut workers, 200, || Request::get("/a"));
        hub.refuses(Request::get("/b"), 401);
        assert_eq!(hub.log().matches(line.split_once("postern: ").unwrap().1).count(), 1, "{}", hub.log());

        server.reply(file(opening("/c")));
        server.restart();
        until_all_respond(&mut workers, 200, || Request::get("/c"));
    };
    thread::scope(|scope| {
        for (fault, cause) in &faults {
            scope.spawn(|| survives(fault, cause));
        }
    });
}

#[test]
fn configurations_in_one_vm_share_no_keys_tokens_or_policies() {
    // The same `iss`, `kid`, URLs and `root_id`; only the clusters differ.
    const ISS: &str = "http://id.example";
    let sites = ["a", "b"].map(|name| {
        let issuer = Issuer::start();
        issuer.route("/policy", file(format!("reader:\n  /{name}: [READ_ANY]\n")));
        let cluster = format!("tenant-{name}");
        let config = json!({
            "issuers": [issuer.entry(json!({ "issuer": ISS, "jwks_url": format!("{ISS}/jwks") }))],
            "policy": { "url": format!("{ISS}/policy") },
            "clusters": { "id.example:80": cluster },
        });
        let hub = Guarded::with(&config, |site| site.root_id("").cluster(&cluster, issuer.server.port()));
        let mut claims = reader();
        claims["iss"] = ISS.into();
        let (path, token) = (format!("/{name}"), issuer.token(claims));
        until_all_respond(&mut hub.connect_to_each_worker(), 200, || Request::get(&path).bearer(&token));
        (hub, path, token, issuer)
    });
    for ((hub, path, token, _), (_, other_path, other_token, _)) in [(&sites[0], &sites[1]), (&sites[1], &sites[0])] {
        let mut workers = hub.connect_to_each_worker();
        assert_all_respond(&mut workers, 200, || Request::get(path).bearer(token));
        assert_all_respond(&mut workers, 401, || Request::get(path).bearer(other_token));
        assert_all_respond(&mut workers, 403, || Request::get(other_path).bearer(token));
    }
}

#[test]
fn a_configuration_that_is_taken_away_in_mid_fetch_harms_no_other() {
    let (issuer, server) = (Issuer::start(), Mock::replying(Reply::stall()));
    let staying = Guarded::new(&config(&issuer, "reader:\n  /v2/zones: [READ_ANY]", json!({})));
    let leaving = Envoy::shared().serve(Site::new(polling(&issuer, &server.url("/policy"), json!({})), server.port()));
    wait_until("a poll", || server.count("/policy") > 0);
    drop(leaving);
    server.stop();
    assert_all_respond(&mut staying.connect_to_each_worker(), 200, || zones(&issuer.token(reader())));
}

#[test]
fn a_request_is_judged_by_one_policy_from_start_to_end() {
    let policy = |path| format!("driver:\n  /v2/providers/:provider_id: [UPDATE_OWN]\n{}", opening(path));
    let (issuer, server) = (Issuer::start(), Mock::replying(file(policy("/a"))));
    let hub = Guarded::new(&polling(&issuer, &server.url("/policy"), json!({})));
    let mut workers = hub.connect_to_each_worker();
    until_all_respond(&mut workers, 200, || Request::get("/a"));

    let token = issuer.token(driver_of(&["p1"]));
    let write = || Request::new("PUT", "/v2/providers/p1").bearer(&token).json(&json!({ "id": "p1" }));
    let (slow, mut client) = (write(), hub.connect());
    client.wire.write_all(&[&slow.head(), &slow.body[..3]].concat()).unwrap();
    wait_until("the headers to be judged", || hub.service.seen(&slow).is_some());
    server.reply(file(opening("/b")));
    until_all_respond(&mut workers, 200, || Request::get("/b"));
    client.wire.write_all(&slow.body[3..]).unwrap();
    assert_eq!(client.receive(&slow).status, 200);
    hub.refuses(write(), 403);
}
