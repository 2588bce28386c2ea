//! Request and response bodies.

use std::io::{ErrorKind, Write};
use std::time::Duration;

use postern_kong_tests::each_host;
use postern_wasm_tests::{Connection, Gateway, Reply, Request};

use super::probe::Act::{Call, Note, Pause};
use super::probe::Argument::{Number, Out};
use super::probe::Callback::{RequestBody, RequestHeaders, ResponseBody, ResponseHeaders};
use super::probe::{Act, notes, on, text};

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

#[test]
fn headers_never_end_the_stream_and_an_empty_body_has_no_callback() {
    each_host(|host| {
        let kong = on(RequestHeaders, [Note(2)]).on(RequestBody, [Note(1)]).start(host);
        kong.passes(Request::get("/"));
        kong.passes(post("").chunked(1));
        kong.passes(post("abcdef").chunked(1));
        assert_eq!(notes(&kong, 4), ["0", "0", "0", "6"]);
    });
}

#[test]
fn a_read_ignores_its_offset_and_a_large_body_goes_on_unread() {
    each_host(|host| {
        let kong = on(RequestBody, [Note(1), read_request_body(3)]).start(&host.body_buffer(8192));
        kong.passes(post("abcdef"));
        kong.passes(post(&"a".repeat(50_000)));
        assert_eq!(notes(&kong, 4), ["6", "0 abc", "50000", "1"]);
    });
}

#[test]
fn new_bytes_are_cut_to_the_size_that_they_replace() {
    each_host(|host| {
        let kong = on(RequestBody, [write(REQUEST, 2, "longer")]).start(host);
        let request = post("ab");
        kong.send(&request);
        assert_eq!(kong.service.seen(&request).unwrap().body, b"lo");
    });
}

#[test]
fn pausing_does_not_hold_an_answer() {
    each_host(|host| {
        let kong = on(ResponseHeaders, [Pause]).on(ResponseBody, [Pause]).start(host);
        kong.service.reply(Reply::status(200).body("a".repeat(100_000)).chunked(1000));
        assert_eq!(kong.send(&Request::get("/")).body.len(), 100_000);
    });
}

#[test]
fn an_answer_with_a_length_and_many_pieces_has_no_end() {
    each_host(|host| {
        let ends = |reply| {
            let kong = on(ResponseBody, [Note(2)]).start(host);
            kong.service.reply(reply);
            assert!(kong.send(&Request::get("/")).whole);
            notes(&kong, 1).contains(&"1".into())
        };
        assert!(ends(Reply::status(200).body("a")));
        assert!(ends(Reply::status(200).body("a".repeat(500_000)).chunked(1000)));
        assert!(!ends(Reply::status(200).body("a".repeat(500_000))));
    });
}

#[test]
fn writing_nothing_over_the_last_chunk_hangs_the_client() {
    each_host(|host| {
        let kong = on(ResponseBody, [write(RESPONSE, 0, ""), Note(2)]).start(host);
        kong.service.reply(Reply::status(200).body("a").chunked(1));
        let mut client = Connection::open(kong.port());
        client.wire.write_all(&Request::get("/").head()).unwrap();
        kong.logged(&["note 0000001"]);
        client.wire.stream().set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        let end = client.wire.read_head().and_then(|(_, headers)| client.wire.read_body(&headers, &mut Vec::new()));
        assert_eq!(end.unwrap_err().kind(), ErrorKind::WouldBlock);
    });
}
