use serde_json::{Value, json};

use super::{Command, Event, Exchange, Interest, Side};
use crate::base::{CallError, Capabilities, Headers, Request};
use crate::stream::frame::{self, Opcode};
use crate::testing::{Fixture, NOON, merged, request, token};

const POLICY: &str = "
reader: { '/*': [READ_ANY] }
driver:
  /v2/providers: [READ_OWN, CREATE_OWN]
  /v2/ws/socket/location_updates/:provider_id: [READ_OWN]
";
const PROXY_WASM: Capabilities = Capabilities { writes_to_idle_sockets: false, ..Capabilities::ALL };

/// A host that keeps what each end gets.
struct Host<'a> {
    fixture: &'a Fixture,
    exchange: Exchange,
    to_service: Vec<u8>,
    to_client: Vec<u8>,
    /// The status of a local reply or a replacement, or 0 for an abort.
    end: Option<u16>,
}

impl<'a> Host<'a> {
    fn start(fixture: &'a Fixture, head: Request) -> Self {
        let exchange = Exchange::new(&fixture.authorizer);
        let mut host = Self { fixture, exchange, to_service: Vec::new(), to_client: Vec::new(), end: None };
        host.report(Event::Request { head, headers_unreadable: false }, &[]);
        host
    }

    fn responding(fixture: &'a Fixture, head: Request, status: u16) -> Self {
        let mut host = Self::start(fixture, head);
        host.respond(status);
        host
    }

    fn respond(&mut self, status: u16) {
        self.report(Event::Response { head: Some((status, Headers::default())), from_proxy: false, end: false }, &[]);
    }

    fn data(&mut self, side: Side, bytes: &[u8], end: bool) {
        match self.exchange.interest(side) {
            Interest::Pass => self.sent(side).extend(bytes),
            Interest::Chunks | Interest::Whole { .. } => {
                self.report(Event::Data { side, bytes: bytes.into(), end }, bytes)
            }
            Interest::Hold | Interest::Discard => {}
        }
    }

    fn wait(&mut self, seconds: f64) {
        for _ in 0..(seconds * 10.0).round() as u32 {
            self.fixture.pass_time(0.1);
            if self.exchange.wake_at().is_some_and(|at| at <= self.fixture.platform.time.get()) {
                self.report(Event::Wake, &[]);
            }
        }
    }

    fn report(&mut self, event: Event<'_>, data: &[u8]) {
        self.exchange.handle(event);
        while let Some(command) = self.exchange.next_command() {
            match command {
                Command::Pass(side) => self.sent(side).extend(data),
                Command::Send(side, bytes) => self.sent(side).extend(bytes),
                Command::Respond(reply) | Command::Replace(reply) => self.end = Some(reply.status),
                Command::Abort => self.end = Some(0),
                Command::EditHeaders(..) | Command::RemoveTrailer(..) => {}
                // So a list that the filter tries to fetch itself passes through the host.
                Command::Call(call) => {
                    self.exchange.handle(Event::CallResult(Err(CallError::TooLarge(call.max_bytes))))
                }
                Command::CheckRoute(_) => panic!("{command:?}"),
            }
        }
    }

    fn sent(&mut self, side: Side) -> &mut Vec<u8> {
        if side == Side::Request { &mut self.to_service } else { &mut self.to_client }
    }
}

fn fixture(config: Value) -> Fixture {
    Fixture::new(merged(json!({ "policy": { "inline": POLICY } }), config))
}

/// With a token that ends `life` seconds after noon.
fn signed(role: &str, method: &str, target: &str, life: f64) -> Request {
    let owned = json!({ "provider_ids": ["p1", "p2"] });
    let claims = json!({ "exp": NOON.0 + life, "realm_access": { "roles": [role] }, "https://deephub.io/owned_resources": owned });
    request(method, target, Some(&token(1, claims)))
}

fn upgrade(role: &str, target: &str, life: f64) -> Request {
    let mut request = signed(role, "GET", target, life);
    request.headers.push("upgrade", "websocket");
    request
}

fn framed(opcode: Opcode, mask: Option<[u8; 4]>, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame::write(opcode, mask, payload, &mut bytes);
    bytes
}

fn close_frame(code: u16, reason: &str) -> Vec<u8> {
    framed(Opcode::Close, None, &[&code.to_be_bytes(), reason.as_bytes()].concat())
}

#[test]
fn a_long_response_ends_with_its_token() {
    for (config, life, lasts) in [
        (json!({}), 5.0, Some(8.0)),
        // Accepted late in the skew, it keeps the rest of that.
        (json!({ "clock_skew_seconds": 30 }), -20.0, Some(10.0)),
        (json!({ "sockets": { "on_expiry": "keep" } }), 5.0, None),
        (json!({ "mode": "audit" }), 5.0, None),
    ] {
        let fixture = fixture(config.clone());
        let mut host = Host::responding(&fixture, signed("reader", "GET", "/events", life), 200);
        host.wait(lasts.unwrap_or(100.0) - 0.2);
        host.data(Side::Response, b"one", false);
        host.wait(0.7);
        host.data(Side::Response, b"two", false);
        let want = if lasts.is_some() { (Some(401), &b"one"[..]) } else { (None, &b"onetwo"[..]) };
        assert_eq!((host.end, &*host.to_client), want, "{config}");
        assert_eq!(fixture.logged("\"expired\""), usize::from(config.get("sockets").is_none()), "{config}");
    }
}

#[test]
fn a_long_response_follows_the_policy() {
    for (policy, want) in [
        ("reader: { /v2/providers: [READ_ANY] }", None),
        ("reader: { /v2/providers: [READ_OWN] }", Some(403)),
        ("reader: { /v2/zones: [READ_ANY] }", Some(403)),
    ] {
        for has_begun in [true, false] {
            let fixture = fixture(json!({}));
            let mut host = Host::start(&fixture, signed("reader", "GET", "/v2/providers", 300.0));
            has_begun.then(|| host.respond(200));
            host.wait(3.0);
            fixture.authorizer.load_policy(policy).unwrap();
            host.wait(0.5);
            assert_eq!(host.end, want, "{policy}");
        }
    }
}

#[test]
fn a_new_policy_narrows_the_rest_of_a_long_list() {
    let fixture = fixture(json!({}));
    let mut host = Host::responding(&fixture, signed("driver", "GET", "/v2/providers", 300.0), 200);
    host.data(Side::Response, br#"["p1","p2","p3","#, false);
    fixture.authorizer.load_policy("driver: { /v2/providers: [READ_OWN], /v2/providers/p2: [] }").unwrap();
    host.wait(1.5);
    host.data(Side::Response, br#""p1","p2","p3"]"#, true);
    assert_eq!((host.end, str::from_utf8(&host.to_client)), (None, Ok(r#"["p1","p2","p1"]"#)));
}

#[test]
fn a_long_list_that_comes_to_need_look_ups_ends_where_the_host_cannot_call() {
    let policy = |target| json!({ "permissions": [{ "target": target, "assignee": "reader", "action": "read" }] });
    let source = json!({ "model": "stellio", "inline": policy(json!({ "id": "urn:a" })).to_string() });
    let fixture = fixture(json!({ "policy": source, "stellio": { "broker_url": "http://broker" } }));
    fixture.platform.capabilities.set(Capabilities::NONE);
    let token = token(1, json!({ "sub": "reader" }));
    let mut host = Host::responding(&fixture, request("GET", "/ngsi-ld/v1/entities?type=T", Some(&token)), 200);
    host.data(Side::Response, br#"[{"id":"urn:a"},"#, false);
    fixture.authorizer.load_policy(&policy(json!({ "scopes": "/x" })).to_string()).unwrap();
    host.wait(1.5);
    host.data(Side::Response, br#"{"id":"urn:b"}]"#, true);
    let want = "[{\"id\":\"urn:a\"}\n! the gateway has cut off this response\n";
    assert_eq!((host.end, str::from_utf8(&host.to_client)), (Some(502), Ok(want)));
}

#[test]
fn the_client_learns_how_a_write_ended_and_a_long_result_is_decided_again_with_its_body() {
    for (padding, policy, want) in [(0, POLICY, None), (0, "driver: {}", Some(403)), (20_000, POLICY, Some(403))] {
        let fixture = fixture(json!({}));
        let mut host =
            Host::start(&fixture, Request { has_body: true, ..signed("driver", "POST", "/v2/providers", 300.0) });
        host.data(Side::Request, json!({ "id": "p1", "name": "x".repeat(padding) }).to_string().as_bytes(), true);
        fixture.authorizer.load_policy(&format!("{policy}\nother: {{}}")).unwrap();
        host.wait(20.0);
        assert_eq!(host.end, None);
        host.respond(201);
        host.wait(1.5);
        assert_eq!(host.end, want, "{padding} {policy}");
    }
}

#[test]
fn a_socket_ends_with_the_hubs_error_and_a_close_frame() {
    let reason = "the token expired at 2027-01-15T08:00:05.000Z";
    let error = json!({ "event": "error", "code": 10004, "description": reason }).to_string();
    for (role, path, message) in [
        ("driver", "/v2/ws/socket/location_updates/p1", framed(Opcode::Text, None, error.as_bytes())),
        ("reader", "/chat", Vec::new()),
    ] {
        for (capabilities, to_service) in
            [(Capabilities::ALL, Vec::new()), (PROXY_WASM, framed(Opcode::Ping, Some([0; 4]), &[]))]
        {
            let fixture = fixture(json!({}));
            fixture.platform.capabilities.set(capabilities);
            let mut host = Host::responding(&fixture, upgrade(role, path, 5.0), 101);
            host.wait(8.5);
            host.data(Side::Response, &framed(Opcode::Text, None, b"{}"), false);
            host.data(Side::Request, &framed(Opcode::Text, Some([1; 4]), b"{}"), false);
            host.wait(0.1);
            assert_eq!(host.to_client, [message.clone(), close_frame(1008, reason)].concat(), "{path}");
            assert_eq!((host.to_service, host.end), (to_service, Some(0)), "{path}");
        }
    }
}

#[test]
fn no_frame_is_put_into_the_middle_of_another() {
    let fixture = fixture(json!({}));
    fixture.platform.capabilities.set(PROXY_WASM);
    let (mut receiving, mut sending) = (
        Host::responding(&fixture, upgrade("reader", "/chat", 5.0), 101),
        Host::responding(&fixture, upgrade("reader", "/chat", 5.0), 101),
    );
    receiving.data(Side::Response, b"\x81\x05ab", false);
    sending.data(Side::Request, b"\x89", false);
    receiving.wait(9.0);
    sending.wait(1.2);
    assert_eq!((&*receiving.to_client, receiving.end), (&b"\x81\x05ab"[..], Some(0)));
    assert_eq!((&*sending.to_service, sending.end), (&b"\x89"[..], Some(0)));
}

#[test]
fn frames_wait_for_the_101_and_never_pass_after_another_response() {
    let ping = framed(Opcode::Ping, Some([1; 4]), b"early");
    for (status, want) in [(101, ping.clone()), (404, Vec::new())] {
        let fixture = fixture(json!({}));
        let mut host = Host::start(&fixture, upgrade("reader", "/chat", 300.0));
        host.data(Side::Request, &ping, false);
        assert!(host.to_service.is_empty());
        host.respond(status);
        assert_eq!(host.to_service, want);
        assert_eq!(host.exchange.interest(Side::Request) == Interest::Discard, status == 404);
    }
}

#[test]
fn a_response_ahead_of_the_verdict_is_withheld() {
    let fixture = fixture(json!({}));
    let mut host =
        Host::responding(&fixture, Request { has_body: true, ..signed("driver", "POST", "/v2/providers", 300.0) }, 201);
    host.data(Side::Response, b"secret", true);
    host.data(Side::Request, br#"{"id":"p1"}"#, true);
    assert_eq!((host.end, host.to_client.len(), host.to_service.len()), (Some(403), 0, 0));
}

#[test]
fn audit_mode_logs_a_withheld_management_response_as_enforced() {
    let store = json!({ "url": "http://store", "credential": "0123456789abcdef" });
    let fixture = fixture(json!({ "mode": "audit", "policy": { "model": "webtsm", "inline": "{}" }, "store": store }));
    // The request waits for the stored rules.
    let host = Host::responding(&fixture, signed("reader", "GET", "/authorization/repositories", 300.0), 200);
    assert!(host.end.is_some());
    assert_eq!((fixture.logged("early_answer"), fixture.logged(r#""enforced":true"#)), (1, 1));
}

#[test]
fn an_exchange_that_starts_in_mid_request_lets_nothing_pass() {
    let fixture = fixture(json!({}));
    let (mut uploading, mut responding) = (Exchange::new(&fixture.authorizer), Exchange::new(&fixture.authorizer));
    uploading.handle(Event::Overflow(Side::Request, 5));
    assert!(matches!(uploading.next_command(), Some(Command::Respond(reply)) if reply.status == 503));
    responding.handle(Event::Response { head: None, from_proxy: false, end: false });
    assert!(matches!(responding.next_command(), Some(Command::Replace(reply)) if reply.status == 503));
    assert_eq!(responding.interest(Side::Response), Interest::Discard);
}

#[test]
fn the_request_that_holds_the_most_makes_room() {
    let fixture = fixture(json!({ "limits": { "request_memory_bytes": 4_000_000, "body_bytes": 1_000_000 } }));
    let post = || Host::start(&fixture, Request { has_body: true, ..signed("driver", "POST", "/v2/providers", 300.0) });
    let mut hosts: Vec<_> = (0..5).map(|_| post()).collect();
    for (host, bytes) in hosts.iter_mut().zip([900_000, 990_000, 900_000, 900_000, 900_000]) {
        host.report(Event::Buffered(bytes), &[]);
    }
    hosts.iter_mut().for_each(|host| host.wait(0.1));
    assert_eq!(hosts.iter().map(|host| host.end).collect::<Vec<_>>(), [None, Some(503), None, None, None]);
}

#[test]
fn a_caller_cannot_outrun_the_memory_limit_between_two_ticks() {
    let fixture = fixture(json!({ "limits": { "body_bytes": 100_000, "request_memory_bytes": 500_000 } }));
    let upload = |_| {
        let mut host =
            Host::start(&fixture, Request { has_body: true, ..signed("driver", "POST", "/v2/providers", 60.0) });
        host.report(Event::Buffered(100_000), &[]);
        host
    };
    let hosts: Vec<_> = (0..50).map(upload).collect();
    // Four fit, and one more has been ended but waits for its tick.
    assert_eq!(hosts.iter().filter(|host| host.end.is_none()).count(), 5);
}
