//! Copies that must not be in force, on every worker and on what is already open.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use postern_wasm_tests::pair::{self, Pair, claims};
use postern_wasm_tests::{Gateway, Guarded, Issuer, Mock, Reply, Request, Site, config, wait_until};
use serde_json::json;

use super::{file, opening, polling};
use crate::fixtures::{assert_all_respond, until_all_respond, zones};

/// Long enough for a busy machine to fetch within a third of it.
const MAX_AGE: u32 = 4;

#[test]
fn an_old_policy_gives_503_through_a_change_of_configuration_until_its_server_is_back() {
    let (issuer, server) = (Issuer::start(), Mock::replying(file(pair::POLICY)));
    let changes = json!({ "max_age_seconds": MAX_AGE, "policy": { "inline": pair::POLICY } });
    let mut settings = polling(&issuer, &server.url("/policy"), changes);
    let guarded = Guarded::new(&settings);
    wait_until("the download to hold", || guarded.log().contains("the policy: revision"));
    let token = issuer.token(claims("admin"));
    let mut socket = Pair::subscribed(&guarded, &token);

    server.reply(Reply::status(500));
    assert!(socket.closes_with(1013).reason.contains("too old"));
    until_all_respond(&mut guarded.connect_to_each_worker(), 503, || zones(&token));
    guarded.logged(&["policy_unavailable", "`max_age_seconds`"]);
    settings["clock_skew_seconds"] = 5.into();
    guarded.update(Site::new(&settings, guarded.service.port()));
    assert!(guarded.refuses(zones(&token), 503).header("retry-after").is_some());

    server.reply(file(opening("/back")));
    guarded.service.reply(Reply::status(200));
    until_all_respond(&mut guarded.connect_to_each_worker(), 200, || Request::get("/back"));
}

#[test]
fn old_keys_give_503_for_a_cached_token_until_the_issuer_is_back() {
    let issuer = Issuer::start();
    let changes = json!({ "issuers": [issuer.entry(json!({ "max_age_seconds": MAX_AGE }))] });
    let hub = Guarded::new(&config(&issuer, &format!("{}admin: {{ '/*': [READ_ANY] }}", opening("/a")), changes));
    let (token, mut workers) = (issuer.token(claims("admin")), hub.connect_to_each_worker());
    until_all_respond(&mut workers, 200, || zones(&token));
    issuer.fail(Reply::status(500));
    until_all_respond(&mut workers, 503, || zones(&token));
    hub.refuses(zones(&token), 503);
    assert_all_respond(&mut workers, 200, || Request::get("/a"));
    issuer.recover();
    until_all_respond(&mut workers, 200, || zones(&token));
}

#[test]
fn a_file_that_one_poll_meets_half_written_opens_no_hole() {
    static IS_CUT: AtomicBool = AtomicBool::new(true);
    let cut = opening("'/*'");
    let server = Mock::start(move |_| {
        file(if IS_CUT.swap(false, Relaxed) { cut.clone() } else { format!("{cut}  /secret: []\n") })
    });
    let hub = Guarded::new(&polling(&Issuer::start(), &server.url("/policy"), json!({})));
    // The first request waits for the first copy.
    hub.refuses(Request::get("/secret"), 401);
    IS_CUT.store(true, Relaxed);
    let polls = server.received().len();
    wait_until("the polls after the cut one", || {
        hub.refuses(Request::get("/secret"), 401);
        server.received().len() > polls + 3
    });
    assert_eq!(hub.log().matches("is in force").count(), 1, "{}", hub.log());
}
