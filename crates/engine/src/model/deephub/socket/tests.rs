//! The socket's rules, on the engine alone.

use serde_json::{Value, json};

use crate::socket::{Flow, Socket};
use crate::testing::{Rig, merged, request, token};
use crate::{Reason, Then};

const POLICY: &str = "
any: { '/*': [CREATE_ANY, READ_ANY] }
own: { '/v2/ws/socket/*': [READ_OWN, UPDATE_OWN] }
site: { '/v2/ws/socket/location_updates/:source_id': [READ_OWN, CREATE_OWN] }
driver: { '/v2/ws/socket/fence_events/:trackable_id': [READ_OWN] }
misnamed: { '/v2/ws/socket/location_updates/:tag': [READ_OWN, UPDATE_OWN] }
topics: { '/v2/ws/socket/:topic/:provider_id': [READ_OWN] }
single: { '/v2/ws/socket/location_updates/p7': [READ_ANY, UPDATE_ANY] }
almost: { '/v2/ws/socket/*': [READ_ANY, UPDATE_ANY], '/v2/ws/socket/location_updates/p7': [] }
";
const LOCATIONS: &str = "location_updates";

#[test]
fn the_rule_decides_which_items_of_an_event_stay() {
    let (p1, p7, nobody) = (json!({"provider_id": "p1"}), json!({"provider_id": "p7"}), json!({"source": "hall"}));
    let feature = |properties: &Value| json!({"type": "Feature", "properties": properties});
    let crossing = |trackable| json!({"fence_id": "f9", "trackable_id": trackable});
    for (role, topic, payload, want) in [
        ("any", LOCATIONS, json!([]), Some(json!([]))),
        ("any", "unknown", json!("text"), Some(json!("text"))),
        ("own", LOCATIONS, json!([p7, nobody, p1]), Some(json!([p1]))),
        ("own", LOCATIONS, json!([feature(&p7), feature(&p1)]), Some(json!([feature(&p1)]))),
        ("own", LOCATIONS, p1.clone(), None),
        ("site", LOCATIONS, json!([p1, "hall", nobody]), Some(json!([nobody]))),
        ("site", "location_updates:geojson", json!([feature(&p1), feature(&nobody)]), Some(json!([feature(&nobody)]))),
        ("driver", "fence_events", json!([crossing("t2"), crossing("t1")]), Some(json!([crossing("t1")]))),
        ("misnamed", LOCATIONS, json!([p1]), None),
        ("almost", LOCATIONS, json!([p7, nobody, p1]), Some(json!([nobody, p1]))),
        ("almost", "location_updates:geojson", json!([feature(&p7)]), None),
        ("almost", LOCATIONS, json!(5), Some(json!(5))),
    ] {
        let mut talk = Talk::subscribed(role, topic);
        let got = talk.hub(json!({"event": "message", "topic": topic, "payload": payload}));
        assert_eq!(got.first().map(|message| message["payload"].clone()), want, "{role} {topic} {payload}");
    }
}

#[test]
fn an_event_that_clients_could_read_differently_is_dropped() {
    let mut talk = Talk::subscribed("almost", LOCATIONS);
    for rest in [
        r#""payload":[{"provider_id":"p1","provider_id":"p7"}]"#,
        r#""payload":[],"payload":[{"provider_id":"p7"}]"#,
        r#""payload":["p1"],"Payload":["p7"]"#,
        r#""payload":["p1"],"topic":"fence_events""#,
        r#""payload":["p1"],"subscription_id":"1""#,
        r#""payload":["p1"]} {"#,
    ] {
        assert!(talk.hub(format!(r#"{{"event":"message","topic":"{LOCATIONS}",{rest}}}"#)).is_empty(), "{rest}");
    }
    assert!(
        talk.hub(json!({"event": "message", "topic": "other", "subscription_id": 1, "payload": ["p1"]})).is_empty()
    );
}

#[test]
fn a_subscribe_needs_read_for_each_id_that_it_names() {
    for (role, topic, params, want) in [
        ("own", LOCATIONS, json!({"provider_id": []}), true),
        ("own", LOCATIONS, json!({"provider_id": 1}), false),
        ("own", LOCATIONS, json!({"provider_id": "p1", "Provider_id": "p7"}), false),
        ("own", "collision_events", json!({"collision_id_1": "t2"}), false),
        ("own", "collision_events", json!({"collision_id_1": "t1", "collision_id_2": "t2"}), true),
        ("own", "zone_changes:geojson", json!({}), false),
        ("site", LOCATIONS, json!({"provider_id": "p7"}), true),
        ("misnamed", LOCATIONS, json!({"provider_id": "p1"}), false),
        ("topics", LOCATIONS, json!({}), true),
        ("topics", "proximity_updates", json!({}), false),
        ("single", LOCATIONS, json!({}), false),
        ("single", LOCATIONS, json!({"provider_id": "p7"}), true),
        ("single", LOCATIONS, json!({"provider_id": "p%37"}), false),
        ("any", LOCATIONS, json!({"token": null}), false),
        ("any", LOCATIONS, json!({"token": ""}), false),
        ("any", LOCATIONS, json!("params"), false),
        ("any", "", json!({}), false),
    ] {
        let passes = Talk::new(role, json!({})).client(json!({"event": "subscribe", "topic": topic, "params": params}));
        assert_eq!(passes, want, "{role} {topic} {params}");
    }
}

#[test]
fn publishing_needs_every_item_and_its_source() {
    let item = |provider, source| json!({"provider_id": provider, "source": source});
    for (role, payload, want) in [
        ("own", json!([item("p1", "hall")]), true),
        ("own", json!([item("p1", "hall"), item("p1", "yard")]), false),
        ("own", json!([{"provider_id": "p1"}]), false),
        ("own", json!([{"provider_id": "p1", "source": ["hall"]}]), false),
        ("own", json!([{"type": "Feature", "source": "hall", "properties": item("p1", "hall")}]), false),
        ("own", json!(["p1"]), false),
        ("own", json!([]), false),
        ("own", item("p1", "hall"), false),
        ("site", json!([item("p7", "hall")]), true),
        ("site", json!([item("p1", "yard")]), false),
        ("misnamed", json!([item("p1", "hall")]), false),
        ("any", json!([]), true),
        ("any", json!([{"provider_id": "p1", "PROVIDER_ID": "p7"}]), false),
        ("almost", json!([item("p1", "yard")]), true),
        ("almost", json!([item("p1", "yard"), item("p7", "yard")]), false),
    ] {
        let passes =
            Talk::new(role, json!({})).client(json!({"event": "message", "topic": LOCATIONS, "payload": payload}));
        assert_eq!(passes, want, "{role} {payload}");
    }
}

#[test]
fn a_subscription_in_doubt_gets_what_all_its_askers_share() {
    let mut talk = Talk::new("any", json!({}));
    let subscribe =
        |role| json!({"event": "subscribe", "topic": LOCATIONS, "params": {"token": signed(role, json!({}))}});
    assert!(talk.client(subscribe("any")) && talk.client(subscribe("own")));
    talk.hub(json!({"event": "error", "code": 10002}));
    talk.hub(json!({"event": "subscribed", "topic": LOCATIONS, "subscription_id": 1}));
    assert_eq!(
        talk.hub(json!({"event": "message", "topic": LOCATIONS, "payload": ["p7", "p1"]}))[0]["payload"],
        json!(["p1"])
    );
}

#[test]
fn a_subscription_without_an_id_takes_the_events_without_one() {
    let mut talk = Talk::new("own", json!({}));
    assert!(talk.client(json!({"event": "subscribe", "topic": LOCATIONS})));
    talk.hub(json!({"event": "subscribed", "topic": LOCATIONS}));
    let event = json!({"event": "message", "topic": LOCATIONS, "payload": ["p7", "p1"]});
    assert_eq!(talk.hub(&event)[0]["payload"], json!(["p1"]));
    assert!(talk.hub(merged(event.clone(), json!({"subscription_id": 3}))).is_empty());
    talk.hub(json!({"event": "unsubscribed", "topic": LOCATIONS}));
    assert!(talk.hub(&event).is_empty());
}

#[test]
fn a_refusal_follows_the_hubs_error_for_an_earlier_publish() {
    let mut talk = Talk::subscribed("any", LOCATIONS);
    assert!(talk.client(json!({"event": "message", "topic": LOCATIONS})) && !talk.client("{}"));
    assert_eq!(talk.hub(json!({"event": "error", "code": 10005})).len(), 1);
    talk.rig.pass_time(5.0);
    let Flow::Send(reply) = talk.socket.read_service(&[]) else { panic!("no reply") };
    assert_eq!(texts(&reply)[0]["code"], 10004);
}

#[test]
fn nothing_passes_from_the_moment_that_a_token_has_expired() {
    let mut talk = Talk::subscribed("own", LOCATIONS);
    talk.rig.pass_time(329.9);
    assert!(talk.socket.may_stay_open(talk.rig.platform.time.get()));
    talk.rig.pass_time(0.2);
    assert!(matches!(talk.socket.read_service(b"\x89\x00"), Flow::Close));
}

#[test]
fn a_token_is_renewed_only_by_a_later_one_of_the_same_person_and_client() {
    let later = crate::testing::NOON.0 + 900.0;
    for (role, claims, want) in [
        ("own", json!({"exp": later}), true),
        ("own", json!({}), false),
        ("own", json!({"exp": later, "sub": "u2"}), false),
        ("own", json!({"exp": later, "azp": "other"}), false),
        ("driver", json!({"exp": later}), false),
    ] {
        let mut talk = Talk::subscribed("own", LOCATIONS);
        let renewal =
            json!({"event": "unsubscribe", "subscription_id": 9, "params": {"token": signed(role, claims.clone())}});
        let closed = matches!(talk.socket.read_client(&frame(&renewal.to_string(), true)), Flow::Close);
        assert_eq!(!closed && talk.socket.may_stay_open(crate::Time(later)), want, "{role} {claims}");
    }
}

#[test]
fn subscriptions_and_waiting_refusals_are_bounded() {
    let mut talk = Talk::new("any", json!({"limits": {"subscriptions": 2, "message_bytes": 1000}}));
    let subscribe = |id: &str| json!({"event": "subscribe", "topic": LOCATIONS, "params": {"provider_id": id}});
    let long = "p".repeat(600);
    assert_eq!([&long, &long, "p1", "p1"].map(|id| talk.client(subscribe(id))), [true, false, true, false]);
    assert!(talk.client(json!({"event": "unsubscribe", "subscription_id": 1})));
    assert!(matches!(talk.socket.read_client(&frame("", true).repeat(100_000)), Flow::Close));
    assert!(talk.rig.logged("bad_message") <= 50);
}

#[test]
fn an_upgrade_with_a_body_or_another_framing_is_refused() {
    let rig = Rig::new(json!({}));
    for (name, value, want) in [
        ("content-length", "6", Reason::AmbiguousHeader),
        ("transfer-encoding", "chunked", Reason::AmbiguousHeader),
        ("sec-websocket-version", "0", Reason::Unenforceable),
        ("sec-websocket-key1", "4 @1", Reason::Unenforceable),
    ] {
        let mut upgrade = request("GET", "/v2/ws/socket", None);
        upgrade.headers.push("upgrade", "websocket");
        upgrade.headers.push(name, value);
        assert_eq!(rig.decide(upgrade, b"").err().map(|denial| denial.reason), Some(want), "{name}");
    }
}

#[test]
fn a_host_that_sees_no_frames_carries_only_sockets_that_need_no_watching() {
    for (on_expiry, role, path, want) in [
        ("keep", "any", "/v2/ws/rpc", true),
        ("close", "any", "/v2/ws/rpc", false),
        ("keep", "any", "/v2/ws/socket", false),
        ("keep", "any", "/v2/ws/socket/location_updates/p1", false),
    ] {
        let rig = Rig::new(json!({"policy": {"inline": POLICY}, "sockets": {"on_expiry": on_expiry}}));
        rig.platform.abilities.update(|all| crate::platform::Abilities { guards_sockets: false, ..all });
        let mut upgrade = request("GET", path, Some(&signed(role, json!({}))));
        upgrade.headers.push("upgrade", "websocket");
        let verdict = rig.decide(upgrade, b"").map(|permit| matches!(permit.then, Then::Forward));
        assert_eq!(
            verdict.map_err(|denial| denial.reason),
            want.then_some(true).ok_or(Reason::Unenforceable),
            "{path}"
        );
    }
}

struct Talk {
    rig: Rig,
    socket: Box<Socket>,
}

impl Talk {
    /// A socket whose upgrade brought a token with `role`.
    fn new(role: &str, config: Value) -> Self {
        let rig = Rig::new(merged(json!({"policy": {"inline": POLICY}}), config));
        let mut upgrade = request("GET", "/v2/ws/socket", Some(&signed(role, json!({}))));
        upgrade.headers.push("upgrade", "websocket");
        let Ok(Then::Socket(socket)) = rig.decide(upgrade, b"").map(|permit| permit.then) else { panic!("refused") };
        Self { rig, socket }
    }

    fn subscribed(role: &str, topic: &str) -> Self {
        let mut talk = Self::new(role, json!({}));
        assert!(talk.client(json!({"event": "subscribe", "topic": topic})), "{role} {topic}");
        talk.hub(json!({"event": "subscribed", "topic": topic, "subscription_id": 1}));
        talk
    }

    /// Whether the message reaches the hub.
    fn client(&mut self, text: impl ToString) -> bool {
        let bytes = frame(&text.to_string(), true);
        match self.socket.read_client(&bytes) {
            Flow::Unchanged => true,
            Flow::Send(sent) => sent.ends_with(&bytes),
            Flow::Verify(_) | Flow::Close => panic!("the socket stopped"),
        }
    }

    /// The messages that the client gets.
    fn hub(&mut self, text: impl ToString) -> Vec<Value> {
        let bytes = frame(&text.to_string(), false);
        match self.socket.read_service(&bytes) {
            Flow::Unchanged => texts(&bytes),
            Flow::Send(sent) => texts(&sent),
            Flow::Verify(_) | Flow::Close => panic!("the socket stopped"),
        }
    }
}

fn signed(role: &str, changes: Value) -> String {
    let owned = json!({"provider_ids": ["p1"], "trackable_ids": ["t1"], "source_ids": ["hall"], "topics": [LOCATIONS]});
    let claims = json!({"sub": "u1", "realm_access": {"roles": [role]}, "https://deephub.io/owned_resources": owned});
    token(1, merged(claims, changes))
}

fn frame(text: &str, is_masked: bool) -> Vec<u8> {
    let (second, mask): (u8, &[u8]) = if is_masked { (0xFE, &[0; 4]) } else { (0x7E, &[]) };
    [&[0x81, second], &(text.len() as u16).to_be_bytes(), mask, text.as_bytes()].concat()
}

fn texts(mut frames: &[u8]) -> Vec<Value> {
    let mut texts = Vec::new();
    while let [0x81, second, rest @ ..] = frames {
        let (length, rest) = match second {
            0x7E => (u16::from_be_bytes([rest[0], rest[1]]).into(), &rest[2..]),
            short => (usize::from(*short), rest),
        };
        texts.push(serde_json::from_slice(&rest[..length]).unwrap());
        frames = &rest[length..];
    }
    assert!(frames.is_empty());
    texts
}
