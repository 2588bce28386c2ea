//! Frames as RFC 6455 has them.

use postern_wasm_tests::pair::{
    End, POLICY, Pair, SOCKET, claims, guarded, locations, masked, publish, subscribe, subscribed,
};
use postern_wasm_tests::{Gateway, Guarded, Issuer, OnEnvoy, Request, config};
use serde_json::{Value, json};
use tungstenite::Message;
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::{Data, OpCode};

#[test]
fn fragments_are_judged_whole_and_control_frames_pass_between_them() {
    let (issuer, guarded) = guarded(json!({}));
    let mut pair = Pair::subscribed(&guarded, &issuer.token(claims("driver")));
    let tag = issuer.token(claims("tag"));

    send_in_fragments(&mut pair.client, &mut pair.hub, &publish(&tag, "p2"));
    pair.hub.respond_to_ping();
    pair.client.receive_refusal();

    send_in_fragments(&mut pair.client, &mut pair.hub, &publish(&tag, "p1"));
    assert_eq!(pair.hub.receive(), publish(&tag, "p1"));

    send_in_fragments(&mut pair.hub, &mut pair.client, &locations(&["p2", "p1"]));
    assert_eq!(pair.client.receive(), locations(&["p1"]));
}

#[test]
fn messages_may_come_byte_by_byte_or_many_in_one_read() {
    let (issuer, guarded) = guarded(json!({}));
    let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET));
    let tag = issuer.token(claims("tag"));
    let (own, foreign) = (publish(&tag, "p1"), publish(&tag, "p2"));
    let bytes = [&own, &foreign, &own].map(masked).concat();
    for size in [1, bytes.len()] {
        bytes.chunks(size).for_each(|chunk| pair.client.write(chunk));
        assert_eq!([pair.hub.receive(), pair.hub.receive()], [own.clone(), own.clone()]);
        pair.client.receive_refusal();
    }
}

#[test]
fn frames_sent_before_the_101_are_judged() {
    for host in OnEnvoy::ALL {
        let issuer = Issuer::start();
        let guarded = Guarded::on(&host, &config(&issuer, POLICY, json!({})));
        let driver = issuer.token(claims("driver"));
        let early = [publish(&driver, "p1"), subscribe(&driver)].map(|message| masked(&message)).concat();
        let mut pair = Pair::open_with(&guarded, Request::upgrade(SOCKET), &early, |reply| reply);
        assert_eq!(pair.hub.receive(), subscribe(&driver), "{host:?}");
        pair.hub.send(&subscribed(1));
        pair.client.receive_refusal();
        assert_eq!(pair.client.receive(), subscribed(1));
    }
}

#[test]
fn a_message_with_a_64_bit_length_is_judged_up_to_the_limit() {
    let limit = 1 << 20;
    let (issuer, guarded) = guarded(json!({}));
    let (driver, tag) = (issuer.token(claims("driver")), issuer.token(claims("tag")));

    let mut pair = Pair::subscribed(&guarded, &driver);
    pair.passes(&padded(publish(&tag, "p1"), limit));
    pair.refuses(padded(publish(&tag, "p2"), limit).to_string());
    let mut event = padded(locations(&["p1", "p2"]), limit);
    pair.hub.send(&event);
    event["payload"] = locations(&["p1"])["payload"].take();
    assert!(pair.client.receive() == event);
    let _ = pair.client.socket.send(padded(publish(&tag, "p1"), limit + 1).to_string().into());
    pair.closes_with(1009);
    guarded.logged(&["limits.message_bytes"]);
}

#[test]
fn a_protocol_violation_closes_the_socket() {
    let (issuer, guarded) = guarded(json!({ "limits": { "message_bytes": 2000 } }));
    let token = issuer.token(claims("admin"));
    let fragments = [&b"\x01\xFE\x07\xD0\0\0\0\0"[..], &[b' '; 2000], b"\x00\x81\0\0\0\0"].concat();
    for (case, bytes) in [
        ("no mask", &b"\x81\x02{}"[..]),
        ("compressed", b"\xC1\x82\0\0\0\0{}"),
        ("unknown opcode", b"\x83\x80\0\0\0\0"),
        ("continuation of nothing", b"\x80\x82\0\0\0\0{}"),
        ("message inside a message", b"\x01\x81\0\0\0\0{\x81\x82\0\0\0\0{}"),
        ("fragmented ping", b"\x09\x80\0\0\0\0"),
        ("long ping", b"\x89\xFE\x00\x7E\0\0\0\0"),
        ("not UTF-8", b"\x81\x81\0\0\0\0\xFF"),
        ("length with the highest bit", b"\x81\xFF\x80\0\0\0\0\0\0\0\0\0\0\0"),
        ("length past 32 bits", b"\x81\xFF\0\0\0\x01\0\0\0\x02\0\0\0\0{}"),
        ("fragments past the limit", &fragments),
        ("HTTP", b"GET /v2/providers HTTP/1.1\r\n\r\n"),
    ] {
        println!("{case}");
        let mut pair = Pair::subscribed(&guarded, &token);
        pair.client.write(bytes);
        pair.closes_with(if case.contains(" past ") { 1009 } else { 1002 });
    }
    let mut pair = Pair::subscribed(&guarded, &token);
    pair.hub.write(&masked(&locations(&["p1"])));
    pair.closes_with(1002);
}

#[test]
fn what_cannot_be_read_is_refused_from_the_client_and_dropped_from_the_hub() {
    let (issuer, guarded) = guarded(json!({}));
    let token = issuer.token(claims("admin"));
    let mut pair = Pair::subscribed(&guarded, &token);
    pair.refuses(Message::binary(subscribe(&token).to_string()));
    pair.refuses("not JSON");
    pair.hub.socket.send(Message::binary(locations(&["p1"]).to_string())).unwrap();
    for text in ["not JSON", "[]", r#"{"event":"news"}"#] {
        pair.hub.socket.send(text.into()).unwrap();
    }
    pair.delivers(&locations(&["p2"]), &locations(&["p2"]));
}

#[test]
fn the_closing_handshake_passes() {
    let (_issuer, guarded) = guarded(json!({}));
    let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET));
    pair.client.socket.close(None).unwrap();
    assert!(pair.hub.socket.read().unwrap().is_close());
    let _ = pair.hub.socket.flush();
    assert!(pair.client.socket.read().unwrap().is_close());
}

/// Sends `message` in two fragments. Between them, a ping goes to `peer` and its pong comes back.
fn send_in_fragments(sender: &mut End, peer: &mut End, message: &Value) {
    let text = message.to_string().into_bytes();
    let (first, second) = text.split_at(text.len() / 2);
    let fragment = |bytes: &[u8], kind, last| Message::Frame(Frame::message(bytes.to_vec(), OpCode::Data(kind), last));
    sender.socket.send(fragment(first, Data::Text, false)).unwrap();
    sender.socket.send(Message::Ping("between".into())).unwrap();
    peer.respond_to_ping();
    assert_eq!(sender.socket.read().unwrap(), Message::Pong("between".into()));
    sender.socket.send(fragment(second, Data::Continue, true)).unwrap();
}

fn padded(mut message: Value, length: usize) -> Value {
    message["padding"] = json!("");
    message["padding"] = json!("x".repeat(length - message.to_string().len()));
    message
}
