//! Which upgrades are allowed, how they bring a token, and what the socket may then carry.

use postern_wasm_tests::pair::{Pair, SOCKET, TOPIC, claims, guarded, locations, publish, subscribe, subscribed};
use postern_wasm_tests::{Gateway, Guarded, Issuer, Reply, Request, config};
use serde_json::json;
use tungstenite::Message;

const PROTOCOL: &str = "sec-websocket-protocol";
const OWN_TOPIC: &str = "/v2/ws/socket/location_updates/p1";

#[test]
fn compression_is_negotiated_away() {
    let (_issuer, guarded) = guarded(json!({}));
    let offer = |upgrade: Request| upgrade.header("sec-websocket-extensions", "permessage-deflate");
    let pair = Pair::open(&guarded, offer(offer(Request::upgrade(SOCKET))));
    assert_eq!(pair.upgrade.header("sec-websocket-extensions"), None);
}

#[test]
fn a_subprotocol_brings_the_token_and_the_101_selects_another_entry() {
    let (issuer, guarded) = guarded(json!({}));
    let token = issuer.token(claims("driver"));
    for (offer, forwarded, hubs_choice, selected) in [
        (format!("bearer, {token}"), None, None, "bearer"),
        (format!("omlox, Bearer, {token}, v2"), Some("omlox, v2"), Some("v2"), "v2"),
        (format!("omlox, bearer, {token}"), Some("omlox"), None, "bearer"),
        (format!("bearer.{token}, omlox"), Some("omlox"), None, "omlox"),
    ] {
        let choose = |reply: Reply| hubs_choice.iter().fold(reply, |reply, choice| reply.header(PROTOCOL, choice));
        let pair = Pair::open_with(&guarded, Request::upgrade(OWN_TOPIC).header(PROTOCOL, offer), &[], choose);
        assert_eq!((pair.upgrade.header(PROTOCOL), pair.accepted.header(PROTOCOL)), (forwarded, Some(selected)));
        assert_eq!(pair.upgrade.header("x-postern-subject"), Some("u1"));
    }
    let offering = |offer: String| Request::upgrade(SOCKET).header(PROTOCOL, offer);
    guarded.refuses(offering("bearer, a.b.c".into()), 401);
    guarded.refuses(offering(format!("bearer, {token}, bearer.{token}")), 400);
    guarded.refuses(offering(format!("bearer, {token}")).bearer(&token), 400);
    guarded.refuses(Request::get(OWN_TOPIC).header(PROTOCOL, format!("bearer, {token}")), 401);
}

#[test]
fn a_query_token_counts_only_when_enabled_and_goes_no_further() {
    let (issuer, guarded) = guarded(json!({}));
    let token = issuer.token(claims("driver"));
    guarded.refuses(Request::upgrade(format!("{OWN_TOPIC}?access_token={token}")), 401);

    let changes = json!({ "token": { "query_parameter": "access_token" }, "log": { "decisions": "all" } });
    let (issuer, guarded) = postern_wasm_tests::pair::guarded(changes);
    let token = issuer.token(claims("driver"));
    let mut pair = Pair::open(&guarded, Request::upgrade(format!("{SOCKET}?a=1&access_token={token}")));
    assert_eq!(pair.upgrade.target, format!("{SOCKET}?a=1"));
    pair.passes(&json!({ "event": "subscribe", "topic": TOPIC }));
    guarded.logged(&["subscribe", TOPIC, "driver", "u1"]);
    assert!(!guarded.log().contains(&token));
}

#[test]
fn another_sites_page_cannot_open_a_socket_with_the_users_cookie() {
    let (issuer, guarded) = guarded(json!({ "token": { "cookie": "jwt" } }));
    let upgrade = || Request::upgrade(OWN_TOPIC).header("cookie", format!("jwt={}", issuer.token(claims("driver"))));
    Pair::open(&guarded, upgrade().header("origin", "http://localhost"));
    guarded.refuses(upgrade().header("origin", "http://localhost.example"), 401);
}

#[test]
fn a_topic_upgrade_is_a_read_and_a_subscription() {
    let (issuer, guarded) = guarded(json!({}));
    let driver = issuer.token(claims("driver"));
    for version in ["v1", "v2"] {
        let upgrade = |rest: &str| Request::upgrade(format!("/{version}/ws/socket/{rest}"));
        guarded.refuses(upgrade("location_updates/p1"), 401);
        guarded.refuses(upgrade("location_updates/p2").bearer(&driver), 403);
        guarded.refuses(upgrade("fence_events/p1").bearer(&driver), 403);

        let mut pair = Pair::open(&guarded, upgrade("location_updates/p1").bearer(&driver));
        pair.hub.send(&json!({ "event": "message", "topic": "fence_events", "payload": [{ "provider_id": "p1" }] }));
        pair.delivers(&locations(&["p2", "p1"]), &locations(&["p1"]));
        pair.refuses(locations(&["p1"]).to_string());
    }
    let admin = issuer.token(claims("admin"));
    let mut pair = Pair::open(&guarded, Request::upgrade(format!("{SOCKET}/{TOPIC}")).bearer(&admin));
    pair.delivers(&locations(&["p2"]), &locations(&["p2"]));
    pair.passes(&locations(&["p2"]));
}

#[test]
fn any_other_socket_passes_unread_and_a_reader_cannot_write_through_it() {
    let (issuer, guarded) = guarded(json!({ "limits": { "message_bytes": 1000 } }));
    let upgrade = |path: &str, role: &str| Request::upgrade(path).bearer(&issuer.token(claims(role)));
    guarded.refuses(Request::upgrade("/chat"), 401);
    guarded.refuses(upgrade("/chat", "driver"), 403);
    guarded.refuses(upgrade("/v2/providers/summary", "driver"), 403);

    let large = Message::binary(vec![7; 3 << 20]);
    let mut writer = Pair::open(&guarded, upgrade("/chat", "admin"));
    std::thread::scope(|scope| {
        scope.spawn(|| writer.client.socket.send(large.clone()).unwrap());
        assert!(writer.hub.socket.read().unwrap() == large);
    });

    let mut reader = Pair::open(&guarded, upgrade("/chat", "reader"));
    reader.hub.socket.send(Message::binary("news")).unwrap();
    assert_eq!(reader.client.socket.read().unwrap(), Message::binary("news"));
    reader.client.socket.send(Message::Ping("alive".into())).unwrap();
    reader.hub.respond_to_ping();
    assert!(reader.client.socket.read().unwrap().is_pong());
    reader.client.socket.send("hello".into()).unwrap();
    reader.closes();
}

#[test]
fn only_a_get_without_a_body_may_upgrade_and_only_to_websocket() {
    let (issuer, guarded) = guarded(json!({}));
    let upgrade = || Request::upgrade(SOCKET).bearer(&issuer.token(claims("admin")));
    let mut post = upgrade();
    post.method = "POST".into();
    guarded.refuses(post, 403);
    guarded.refuses(upgrade().header("upgrade", "spdy/3.1"), 403);
    guarded.refuses(Request::get(SOCKET), 401);
}

#[test]
fn an_upgrade_that_the_hub_does_not_accept_opens_nothing() {
    let (_issuer, guarded) = guarded(json!({}));
    guarded.service.reply(Reply::json(503, &json!({ "message": "busy" })));
    let refusal = guarded.send(&Request::upgrade(SOCKET));
    assert_eq!((refusal.status, refusal.json()), (503, json!({ "message": "busy" })));

    guarded.service.reply(Reply::json(200, &json!(["secret"])));
    let withheld = guarded.send(&Request::upgrade(SOCKET));
    assert!(withheld.status == 502 && !withheld.text().contains("secret"), "{withheld:?}");
}

#[test]
fn an_operator_can_add_a_topic() {
    let issuer = Issuer::start();
    let topic = json!({ "name": "alarms", "owner_field": "devices[0].tag", "claim_list": "provider_ids" });
    let policy = "driver:\n  '/v2/ws/socket/*': [READ_OWN]";
    let guarded = Guarded::new(&config(&issuer, policy, json!({ "deephub": { "topics": [topic] } })));
    let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET).bearer(&issuer.token(claims("driver"))));
    pair.passes(&json!({ "event": "subscribe", "topic": "alarms" }));
    let response = json!({ "event": "subscribed", "topic": "alarms", "subscription_id": 1 });
    pair.delivers(&response, &response);
    let alarm = |tag| json!({ "devices": [{ "tag": tag }] });
    let event = |payload| json!({ "event": "message", "topic": "alarms", "payload": payload });
    pair.delivers(&event(json!([alarm("p2"), alarm("p1")])), &event(json!([alarm("p1")])));
}

#[test]
fn audit_mode_logs_what_it_would_refuse_and_changes_nothing() {
    let (issuer, guarded) = guarded(json!({ "mode": "audit" }));
    let driver = issuer.token(claims("driver"));
    let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET));
    pair.passes(&publish(&driver, "p2"));
    guarded.logged(&["publish", TOPIC, r#""enforced":false"#]);
    pair.passes(&subscribe(&driver));
    pair.delivers(&subscribed(1), &subscribed(1));
    pair.delivers(&locations(&["p1", "p2"]), &locations(&["p1", "p2"]));

    let mut refused = Pair::open(&guarded, Request::upgrade("/v2/ws/rpc"));
    refused.passes(&json!({ "jsonrpc": "2.0" }));
}
