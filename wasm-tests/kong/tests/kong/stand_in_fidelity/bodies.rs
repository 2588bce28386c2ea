//! Request and response bodies.

use std::io::Write;
use std::net::Shutdown;

use postern_kong_tests::{OnKong, on_each_host};
use postern_wasm_tests::{Connection, Gateway, Reply, Request};

use super::probe::Act::{Call, Note, Pause};
use super::probe::Argument::{Number, Out};
use super::probe::Callback::{RequestBody, RequestHeaders, ResponseBody, ResponseHeaders};
use super::probe::{Act, notes, on, text};

on_each_host![
    headers_never_end_the_stream_and_an_empty_body_has_no_callback,
    a_read_ignores_its_offset_and_a_large_body_goes_on_unread,
    new_bytes_are_cut_to_the_size_that_they_replace,
    pausing_does_not_hold_a_response,
    a_response_with_a_length_and_many_pieces_has_no_end,
    writing_nothing_over_the_last_chunk_never_ends_the_response,
];

const REQUEST: u32 = 0;
const RESPONSE: u32 = 1;

pub fn read_request_body(start: u32) -> Act {
    Call("get_buffer_bytes", vec![Number(REQUEST), Number(start), Number(3), Out])
}

fn write(buffer: u32, size: u32, bytes: &str) -> Act {
    Call("set_buffer_bytes", vec![Number(buffer), Number(0), Number(size), text(bytes)])
}

fn post(body: &str) -> Request {
    Request::new("POST", "/").body(body)
}

fn headers_never_end_the_stream_and_an_empty_body_has_no_callback(host: &OnKong) {
    let kong = on(RequestHeaders, [Note(2)]).on(RequestBody, [Note(1)]).start(host);
    kong.passes(Request::get("/"));
    kong.passes(post("").chunked(1));
    kong.passes(post("abcdef").chunked(1));
    assert_eq!(notes(&kong, 4), ["0", "0", "0", "6"]);
}

fn a_read_ignores_its_offset_and_a_large_body_goes_on_unread(host: &OnKong) {
    let kong = on(RequestBody, [Note(1), read_request_body(3)]).start(&host.body_buffer(8192));
    kong.passes(post("abcdef"));
    kong.passes(post(&"a".repeat(50_000)));
    assert_eq!(notes(&kong, 4), ["6", "0 abc", "50000", "1"]);
}

fn new_bytes_are_cut_to_the_size_that_they_replace(host: &OnKong) {
    let kong = on(RequestBody, [write(REQUEST, 2, "longer")]).start(host);
    let request = post("ab");
    kong.send(&request);
    assert_eq!(kong.service.seen(&request).unwrap().body, b"lo");
}

fn pausing_does_not_hold_a_response(host: &OnKong) {
    let kong = on(ResponseHeaders, [Pause]).on(ResponseBody, [Pause]).start(host);
    kong.service.reply(Reply::status(200).body("a".repeat(100_000)).chunked(1000));
    assert_eq!(kong.send(&Request::get("/")).body.len(), 100_000);
}

fn a_response_with_a_length_and_many_pieces_has_no_end(host: &OnKong) {
    let ends = |reply| {
        let kong = on(ResponseBody, [Note(2)]).start(host);
        kong.service.reply(reply);
        assert!(kong.send(&Request::get("/")).whole);
        notes(&kong, 1).contains(&"1".into())
    };
    assert!(ends(Reply::status(200).body("a")));
    assert!(ends(Reply::status(200).body("a".repeat(500_000)).chunked(1000)));
    assert!(!ends(Reply::status(200).body("a".repeat(500_000))));
}

fn writing_nothing_over_the_last_chunk_never_ends_the_response(host: &OnKong) {
    let kong = on(ResponseBody, [write(RESPONSE, 0, ""), Note(2)]).start(host);
    kong.service.reply(Reply::status(200).body("a").chunked(1));
    let mut client = Connection::open(kong.port());
    client.wire.write_all(&Request::get("/").head()).unwrap();
    kong.logged(&["note 0000001"]);
    // The host has had the last chunk, and now waits for the client to leave.
    client.wire.stream().shutdown(Shutdown::Write).unwrap();
    let end = client.wire.read_head().and_then(|(_, headers)| client.wire.read_body(&headers, &mut Vec::new()));
    assert!(end.is_err(), "the response ended");
}
