//! What piles up on sockets overfills neither Envoy's buffers nor the module's memory.

use std::io::Write;

use postern_wasm_tests::pair::{POLICY, Pair, SOCKET, claims, locations, masked, publish, subscribe, subscribed};
use postern_wasm_tests::{Envoy, Gateway, Guarded, Issuer, Reply, Request, Site, config, wait_until};
use serde_json::{Value, json};

use super::order::{rotating_on, stall_keys};

const EDGE_BUFFER: u32 = 32 << 10;
const EMPTY_BINARY_FRAME: &[u8] = b"\x82\x80\0\0\0\0";

fn padded(mut message: Value, bytes: usize) -> Value {
    message["padding"] = "x".repeat(bytes).into();
    message
}

/// On these routes, Envoy's router leaves what it has sent in the request's buffer.
fn keeping_routes() -> [Value; 2] {
    [json!({ "retry_policy": { "retry_on": "5xx" } }), json!({ "internal_redirect_policy": {} })]
}

#[test]
fn a_message_that_straddles_the_end_of_a_wait_passes() {
    let (issuer, guarded, new_key) = rotating_on(|site| site);
    let rotated = new_key.sign(&issuer.claims(claims("tag")));
    let (first, large) = (publish(&rotated, "p1"), padded(publish(&rotated, "p1"), 30_000));
    let (mut pair, frame) = (Pair::open(&guarded, Request::upgrade(SOCKET)), masked(&large));
    let (start, end) = frame.split_at(15_000);
    let shut = stall_keys(&issuer, &new_key, || pair.client.write(&[&masked(&first), start].concat()));
    // These wait for the same key, on every worker. Once their messages have passed, the first wait has ended too.
    let mut others: Vec<_> =
        (0..2 * guarded.envoy().workers()).map(|_| Pair::open(&guarded, Request::upgrade(SOCKET))).collect();
    others.iter_mut().for_each(|other| other.client.send(&first));
    drop(shut);
    others.iter_mut().for_each(|other| assert_eq!(other.hub.receive(), first));
    pair.client.write(end);
    assert_eq!([pair.hub.receive(), pair.hub.receive()], [first, large]);
}

#[test]
fn an_upload_that_straddles_the_end_of_a_wait_arrives_whole() {
    for (pieces, route) in [(2, json!({})), (4, json!({}))].into_iter().chain(keeping_routes().map(|it| (4, it))) {
        let (issuer, guarded, new_key) = rotating_on(|site| site.hold_headers().route(route));
        let body: Vec<u8> = (0..4000).map(|number| b'a' + (number / 1000) as u8).collect();
        let token = new_key.sign(&issuer.claims(claims("admin")));
        let (upload, mut client) = (Request::new("PUT", "/v2/zones/z").bearer(&token).body(&*body), guarded.connect());
        let mut pieces = body.chunks(body.len() / pieces);
        let start = [&upload.head(), pieces.next().unwrap()].concat();
        drop(stall_keys(&issuer, &new_key, || client.wire.write_all(&start).unwrap()));
        for (sent, piece) in (1..).zip(pieces) {
            let has_arrived = || guarded.service.seen(&upload).is_some_and(|got| got.body.len() >= sent * piece.len());
            wait_until("the pieces so far", has_arrived);
            client.wire.write_all(piece).unwrap();
        }
        assert_eq!(client.receive(&upload).status, 200);
        assert_eq!(guarded.service.seen(&upload).unwrap().body, body);
    }
}

#[test]
fn an_upload_that_straddles_the_end_of_a_wait_is_not_retried_without_its_start() {
    let [retrying, _] = keeping_routes();
    let (issuer, guarded, new_key) = rotating_on(|site| site.hold_headers().route(retrying));
    guarded.service.reply(Reply::status(500));
    let token = new_key.sign(&issuer.claims(claims("admin")));
    let (upload, mut client) =
        (Request::new("PUT", "/v2/zones/z").bearer(&token).body("start, end"), guarded.connect());
    drop(stall_keys(&issuer, &new_key, || client.wire.write_all(&[&upload.head()[..], b"start,"].concat()).unwrap()));
    wait_until("the start", || guarded.service.seen(&upload).is_some_and(|got| got.body == b"start,"));
    client.wire.write_all(b" end").unwrap();
    assert_eq!((client.receive(&upload).status, guarded.service.count("/v2/zones/z")), (500, 1));
}

#[test]
fn a_checked_body_that_has_waited_with_its_trailers_arrives() {
    let (issuer, guarded, new_key) = rotating_on(|site| site);
    let (token, body) = (new_key.sign(&issuer.claims(claims("tag"))), r#"{"id":"p1"}"#);
    let (create, mut client) = (Request::new("POST", "/v2/providers").bearer(&token).chunked(11), guarded.connect());
    let bytes = [create.head(), format!("b\r\n{body}\r\n0\r\nx-sum: 1\r\n\r\n").into()].concat();
    drop(stall_keys(&issuer, &new_key, || client.wire.write_all(&bytes).unwrap()));
    assert_eq!(client.receive(&create).status, 200);
    assert_eq!(guarded.service.seen(&create).unwrap().body, body.as_bytes());
}

#[test]
fn messages_behind_one_that_waits_for_a_key_pass_or_end_only_their_socket() {
    for (limit, fits) in [(1 << 20, true), (EDGE_BUFFER, false)] {
        let (issuer, guarded, new_key) = rotating_on(|site| site.buffer_limit(limit));
        let (known, rotated) = (issuer.token(claims("tag")), new_key.sign(&issuer.claims(claims("tag"))));
        let (first, later) = (publish(&rotated, "p1"), padded(publish(&known, "p1"), 10_000));
        let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET));
        pair.passes(&later);

        let shut = stall_keys(&issuer, &new_key, || pair.client.send(&first));
        let bytes_read = || guarded.stat("downstream_cx_rx_bytes_total");
        for _ in 0..20 {
            let (frame, before) = (masked(&later), bytes_read());
            _ = pair.client.socket.get_mut().write_all(&frame);
            wait_until("Envoy to read the message, or to end the socket", || {
                bytes_read() >= before + frame.len() as u64 || guarded.stat("downstream_rq_active") == 0
            });
        }
        drop(shut);

        if fits {
            assert_eq!(pair.hub.receive(), first);
            (0..20).for_each(|_| assert_eq!(pair.hub.receive(), later));
            pair.passes(&later);
        } else {
            pair.closes();
        }
        Pair::open(&guarded, Request::upgrade(SOCKET)).passes(&first);
    }
}

#[test]
fn refusals_that_pile_up_behind_a_pending_request_all_arrive() {
    let issuer = Issuer::start();
    let config = config(&issuer, POLICY, json!({ "log": { "decisions": "none" } }));
    let guarded = Guarded::with(&config, |site| site.buffer_limit(EDGE_BUFFER));
    let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET));
    pair.passes(&subscribe(&issuer.token(claims("driver"))));
    let counter = format!("cluster.service-{}.upstream_cx_rx_bytes_total", guarded.service.port());
    let bytes_from_hub = || guarded.envoy().stats(&counter)[&counter];
    let before = bytes_from_hub();
    pair.client.write(&EMPTY_BINARY_FRAME.repeat(1000));
    pair.hub.respond_to_ping();
    wait_until("Envoy to read the pong", || bytes_from_hub() > before);
    pair.delivers(&subscribed(1), &subscribed(1));
    (0..1000).for_each(|_| drop(pair.client.receive_refusal()));
}

#[test]
fn a_first_message_may_be_larger_than_the_buffer() {
    let issuer = Issuer::start();
    let guarded = Guarded::with(&config(&issuer, POLICY, json!({})), |site| site.buffer_limit(EDGE_BUFFER));
    let message = padded(publish(&issuer.token(claims("tag")), "p1"), 60_000);
    (0..5).for_each(|_| Pair::open(&guarded, Request::upgrade(SOCKET)).passes(&message));
}

#[test]
fn each_message_arrives_once_on_a_route_that_keeps_request_bodies() {
    let issuer = Issuer::start();
    let (config, token) = (config(&issuer, POLICY, json!({})), issuer.token(claims("tag")));
    for route in keeping_routes() {
        let guarded = Guarded::with(&config, |site| site.route(route.clone()));
        let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET));
        (0..5).for_each(|bytes| pair.passes(&padded(publish(&token, "p1"), bytes)));
        let sizes = [0, 20_000, 1, 70_000, 2, 3];
        sizes.into_iter().for_each(|bytes| pair.passes(&padded(publish(&token, "p1"), bytes)));
        let mut unread = Pair::open(&guarded, Request::upgrade("/chat").bearer(&issuer.token(claims("admin"))));
        sizes.into_iter().for_each(|bytes| unread.passes(&padded(json!({}), bytes)));
    }
}

#[test]
fn a_large_event_passes_a_refusal_that_is_waiting() {
    let issuer = Issuer::start();
    let (guarded, token) = (Guarded::new(&config(&issuer, POLICY, json!({}))), issuer.token(claims("driver")));
    let (mut pair, event) = (Pair::subscribed(&guarded, &token), padded(locations(&["p1"]), 200_000));
    pair.passes(&subscribe(&token));
    pair.client.send(&json!({}));
    pair.hub.respond_to_ping();
    pair.delivers(&event, &event);
    pair.delivers(&subscribed(2), &subscribed(2));
    pair.client.receive_refusal();
}

#[test]
fn strangers_get_half_of_the_memory_and_the_largest_of_them_goes() {
    let (issuer, envoy) = (Issuer::start(), Envoy::start(1));
    let config = config(&issuer, POLICY, json!({ "limits": { "socket_memory_bytes": 500_000 } }));
    let guarded = Guarded::behind(|service| envoy.serve(Site::new(&config, service.port())));
    let token = issuer.token(claims("tag"));
    // The ping shows that the first fragment has been read.
    let unfinished = [&b"\x01\xFF\0\0\0\0\0\x03\x0D\x40\0\0\0\0"[..], &[b' '; 200_000], b"\x89\x80\0\0\0\0"].concat();
    let stranger = || {
        let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET));
        _ = pair.client.socket.get_mut().write_all(&unfinished);
        pair.hub.socket.read().is_ok_and(|next| next.is_ping()).then_some(pair)
    };
    let mut largest = stranger().unwrap();
    let (mut honest, message) = (Pair::open(&guarded, Request::upgrade(SOCKET)), padded(publish(&token, "p1"), 80_000));
    let frame = masked(&message);
    honest.client.write(&frame[..70_000]);
    // The hub's pong may have come first.
    while largest.client.socket.read().is_ok() {}
    guarded.logged(&["socket_memory_bytes"]);
    honest.client.write(&frame[70_000..]);
    assert_eq!(honest.hub.receive(), message);

    let mut next = stranger().unwrap();
    honest.passes(&padded(publish(&token, "p1"), 200_000));
    next.client.write(b"\x89\x80\0\0\0\0");
    next.hub.respond_to_ping();
}
