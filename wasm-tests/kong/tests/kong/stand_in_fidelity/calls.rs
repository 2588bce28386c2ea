//! Calls to other servers.

use postern_kong_tests::{OnKong, on_each_host};
use postern_wasm_tests::{Gateway, Mock, Reply, Request, free_port};

use super::bodies::read_request_body;
use super::probe::Act::{Note, Pause, Trap};
use super::probe::Callback::{CallResponse, Configure, RequestBody, RequestHeaders, ResponseHeaders, Tick};
use super::probe::{Act, http_call, notes, on, reply, set_property};
use super::{assert_crashes, assert_traps, tick_every};

on_each_host![
    a_malformed_target_traps,
    a_failed_call_has_no_headers_and_the_request_resumes_by_itself,
    a_call_response_can_refuse_the_request,
    a_trap_in_a_call_response_lets_the_request_through_unless_the_scheme_is_spoilt,
    reading_the_request_body_in_a_call_response_traps,
    a_call_from_configure_or_from_the_response_traps,
    a_root_that_chains_calls_crashes_the_worker,
    a_request_that_ends_with_a_call_pending_crashes_the_worker,
];

fn call(port: u16) -> Act {
    http_call(&format!("127.0.0.1:{port}"))
}

fn peer() -> Mock {
    Mock::replying(Reply::status(200))
}

fn a_malformed_target_traps(host: &OnKong) {
    assert_traps(&on(RequestHeaders, [http_call("127.0.0.1:port")]).start(host));
}

fn a_failed_call_has_no_headers_and_the_request_resumes_by_itself(host: &OnKong) {
    let kong = on(RequestHeaders, [call(free_port()), Pause]).on(CallResponse, [Note(2)]).start(host);
    kong.passes(Request::get("/"));
    assert_eq!(notes(&kong, 2), ["0", "0"]);
}

fn a_call_response_can_refuse_the_request(host: &OnKong) {
    let peer = peer();
    let kong = on(RequestHeaders, [call(peer.port()), Pause]).on(CallResponse, [reply(&[])]).start(host);
    kong.refuses(Request::get("/"), 403);
}

fn a_trap_in_a_call_response_lets_the_request_through_unless_the_scheme_is_spoilt(host: &OnKong) {
    let peer = peer();
    let kong = on(RequestHeaders, [call(peer.port()), Pause]).on(CallResponse, [Trap]).start(host);
    kong.passes(Request::get("/"));
    assert!(kong.has_trapped());
    let spoil = set_property("ngx.upstream_scheme", "nonsense");
    assert_traps(&on(RequestHeaders, [spoil, call(peer.port()), Pause]).on(CallResponse, [Trap]).start(host));
}

fn reading_the_request_body_in_a_call_response_traps(host: &OnKong) {
    let peer = peer();
    let kong = on(RequestBody, [call(peer.port()), Pause]).on(CallResponse, [read_request_body(0)]).start(host);
    kong.send(&Request::new("POST", "/").body("abc"));
    assert!(kong.has_trapped());
}

fn a_call_from_configure_or_from_the_response_traps(host: &OnKong) {
    let peer = peer();
    assert!(!on(Configure, [call(peer.port())]).loads(host));
    let kong = on(ResponseHeaders, [call(peer.port())]).start(host);
    kong.passes(Request::get("/"));
    assert!(kong.has_trapped());
}

fn a_root_that_chains_calls_crashes_the_worker(host: &OnKong) {
    let peer = peer();
    let polling = || on(Configure, [tick_every(500)]).on(Tick, [call(peer.port())]);
    let kong = polling().on(CallResponse, [Note(2)]).start(host);
    notes(&kong, 5);
    assert!(!kong.has_crashed());
    assert_crashes(&polling().on(CallResponse, [call(peer.port())]).start(host));
}

fn a_request_that_ends_with_a_call_pending_crashes_the_worker(host: &OnKong) {
    let slow = peer();
    let pending = slow.reply_later(Reply::status(200));
    let kong = on(RequestHeaders, [call(slow.port())]).start(host);
    kong.send(&Request::get("/"));
    drop(pending);
    assert_crashes(&kong);
}
