//! A response that goes on for long ends when its token or its right does.

use std::io::{Read, Write};
use std::sync::mpsc;

use postern_wasm_tests::{Gateway, Guarded, Issuer, Mock, PATIENCE, Reply, Request, Wire, config, now};
use serde_json::json;

use crate::fixtures::{until_all_respond, zones};

const POLICY: &str = "reader: { '/v2/*': [READ_ANY] }";

/// Both ends of a stream of server-sent events.
struct Events {
    service: Wire,
    client: Wire,
}

impl Events {
    fn open(guarded: &Guarded, path: &str, token: &str) -> Self {
        let (sender, services) = mpsc::channel();
        let stream = move |wire| sender.send(wire).map_err(std::io::Error::other);
        guarded.service.reply(Reply::status(200).header("content-type", "text/event-stream").stream(stream));
        let mut client = guarded.connect().wire;
        client.write_all(&Request::get(path).bearer(token).head()).unwrap();
        Self { service: services.recv_timeout(PATIENCE).unwrap(), client }
    }

    fn delivers(&mut self, event: &str) {
        self.service.write_chunk(event.as_bytes()).unwrap();
        let mut received = Vec::new();
        while !received.ends_with(format!("{event}\r\n").as_bytes()) {
            let mut byte = [0];
            self.client.read_exact(&mut byte).unwrap();
            received.extend(byte);
        }
    }

    /// Without the last chunk, the client can tell that the response was cut off.
    fn ends(mut self) {
        assert_eq!(self.client.read(&mut [0; 100]).unwrap(), 0);
        assert_eq!(self.service.read(&mut [0; 100]).unwrap(), 0);
    }
}

#[test]
fn a_stream_ends_and_a_long_poll_is_refused_when_the_token_expires() {
    let issuer = Issuer::start();
    let guarded = Guarded::new(&config(&issuer, POLICY, json!({})));
    let expiry = now() + 4;
    let token = issuer.token(json!({ "exp": expiry, "realm_access": { "roles": ["reader"] } }));
    let mut events = Events::open(&guarded, "/v2/events", &token);
    events.delivers("data: 1\n\n");
    guarded.service.reply(Reply::stall());
    assert_eq!(guarded.connect().send(&Request::get("/v2/poll").bearer(&token)).status, 401);
    events.ends();
    assert!(now() > expiry);
    guarded.logged(&["/v2/events", "expired"]);
}

#[test]
fn a_new_policy_ends_only_the_streams_that_it_no_longer_allows() {
    let (issuer, server) = (Issuer::start(), Mock::replying(Reply::status(200).body(POLICY)));
    let source = json!({ "policy": { "inline": null, "url": server.url("/policy"), "poll_seconds": 0.2 } });
    let guarded = Guarded::new(&config(&issuer, "", source));
    let token = issuer.token(json!({ "realm_access": { "roles": ["reader"] } }));
    until_all_respond(&mut guarded.connect_to_each_worker(), 200, || zones(&token));
    let [mut kept, mut withdrawn] = ["/v2/kept", "/v2/withdrawn"].map(|path| Events::open(&guarded, path, &token));
    kept.delivers("data: 1\n\n");
    withdrawn.delivers("data: 1\n\n");
    server.reply(Reply::status(200).body("reader: { /v2/kept: [READ_ANY] }"));
    withdrawn.ends();
    guarded.logged(&["/v2/withdrawn", "no_rule"]);
    kept.delivers("data: 2\n\n");
    server.reply(Reply::status(200).body("reader: {}"));
    kept.ends();
}

#[test]
fn a_stream_ends_when_the_copy_of_the_policy_is_too_old() {
    let (issuer, server) = (Issuer::start(), Mock::replying(Reply::status(200).body(POLICY)));
    let source = json!({ "policy": { "inline": null, "url": server.url("/policy"), "max_age_seconds": 4 } });
    let guarded = Guarded::new(&config(&issuer, "", source));
    let mut events =
        Events::open(&guarded, "/v2/events", &issuer.token(json!({ "realm_access": { "roles": ["reader"] } })));
    events.delivers("data: 1\n\n");
    server.stop();
    events.ends();
    guarded.logged(&["/v2/events", "policy_unavailable"]);
}
