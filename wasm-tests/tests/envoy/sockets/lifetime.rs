//! An open socket follows the clock, the keys and the policy.

use postern_wasm_tests::pair::{POLICY, Pair, SOCKET, claims, guarded, locations, publish, subscribe};
use postern_wasm_tests::{
    Alg, Envoy, Gateway, Guarded, Issuer, Key, Mock, Reply, Request, Site, config, merge, now, wait_until,
};
use serde_json::{Value, json};

use crate::fixtures::{until_all_respond, zones};

/// Long enough to set a socket up on a busy machine.
const LIFE: i64 = 6;

#[test]
fn an_idle_socket_is_closed_when_its_token_expires() {
    let (issuer, guarded) = guarded(json!({ "clock_skew_seconds": 1 }));
    let expiry = now() + LIFE;
    let token = issuer.token(expiring("admin", expiry));
    let mut pairs = vec![Pair::subscribed(&guarded, &token)];
    for path in ["/v2/ws/socket/location_updates/p1", "/v2/ws/rpc", "/chat"] {
        pairs.push(Pair::open(&guarded, Request::upgrade(path).bearer(&token)));
    }
    let mut publisher = Pair::open(&guarded, Request::upgrade(SOCKET).bearer(&token));
    publisher.passes(&locations(&["p1"]));
    std::thread::scope(|scope| {
        for (mut pair, is_inspected) in pairs.into_iter().zip([true, true, false, false]) {
            scope.spawn(move || {
                let closed = pair.closes_with(1008);
                assert!(now() > expiry, "closed before the skew had passed");
                assert!(closed.has_error == is_inspected && closed.reason.contains("expired"), "{closed:?}");
            });
        }
    });
    guarded.logged(&["close", "expired"]);
    publisher.refuses(locations(&["p1"]).to_string());
    publisher.passes(&publish(&issuer.token(claims("tag")), "p1"));
}

#[test]
fn only_the_same_persons_token_renews_and_it_brings_its_own_rights() {
    let (issuer, guarded) = guarded(json!({ "clock_skew_seconds": 0 }));
    let short = issuer.token(expiring("admin", now() + LIFE));
    let (mut renewed, mut other) = (Pair::subscribed(&guarded, &short), Pair::subscribed(&guarded, &short));
    renewed.passes(&subscribe(&issuer.token(claims("driver"))));
    let mut stranger = claims("admin");
    stranger["sub"] = json!("u2");
    other.passes(&subscribe(&issuer.token(stranger)));
    other.closes_with(1008);
    let mut event = locations(&["p2", "p1"]);
    event["subscription_id"] = json!(1);
    renewed.hub.send(&event);
    assert_eq!(renewed.client.receive()["payload"], locations(&["p1"])["payload"]);
}

#[test]
fn a_session_ends_within_five_seconds_of_exp_unless_the_client_asks_to_renew() {
    let (issuer, guarded) = guarded(json!({}));
    let expiry = now() + LIFE;
    let short = issuer.token(expiring("driver", expiry));
    let [mut idle, mut renewed] = [(); 2].map(|()| Pair::subscribed(&guarded, &short));
    renewed.client.send(&json!({ "event": "renew", "params": { "token": issuer.token(claims("driver")) } }));
    renewed.hub.respond_to_ping();
    assert_eq!(renewed.client.receive(), json!({ "event": "renewed" }));
    wait_until("five seconds past `exp`", || now() >= expiry + 5);
    _ = idle.hub.socket.send(locations(&["p1"]).to_string().into());
    idle.closes();
    renewed.delivers(&locations(&["p1", "p2"]), &locations(&["p1"]));
}

#[test]
fn a_later_token_that_lacks_the_role_ends_the_old_subscription() {
    let (issuer, guarded) = guarded(json!({}));
    let mut pair = Pair::subscribed(&guarded, &issuer.token(expiring("driver", now() + 100)));
    pair.client.send(&subscribe(&issuer.token(expiring("tag", now() + 200))));
    pair.closes_with(1008);
    guarded.logged(&["close", "no_right"]);
}

#[test]
fn on_expiry_keep_waives_the_expiry_but_not_a_withdrawn_key() {
    let issuer = Issuer::start();
    let entry = issuer.entry(json!({ "refresh_seconds": 1 }));
    let changes = json!({ "issuers": [entry], "clock_skew_seconds": 0, "sockets": { "on_expiry": "keep" } });
    let guarded = Guarded::new(&config(&issuer, POLICY, changes));
    let expiry = now() + LIFE;
    let token = issuer.token(expiring("driver", expiry));
    let mut pair = Pair::subscribed(&guarded, &token);
    wait_until("the token to be long expired", || now() > expiry + 2);
    pair.delivers(&locations(&["p1", "p2"]), &locations(&["p1"]));
    pair.refuses(subscribe(&token).to_string());
    issuer.publish(&[&Key::new(Alg::ES256, "k2")]);
    pair.closes_with(1008);
}

#[test]
fn a_new_policy_narrows_a_stream_and_then_closes_it() {
    let policy = |rights: &str| Reply::status(200).body(format!("driver:\n  '/v2/*': [{rights}]\n"));
    let (issuer, server) = (Issuer::start(), Mock::replying(policy("READ_ANY, UPDATE_ANY")));
    let source = json!({ "policy": { "inline": null, "url": server.url("/policy"), "poll_seconds": 0.2 } });
    let guarded = Guarded::new(&config(&issuer, "", source));
    let token = issuer.token(claims("driver"));
    until_all_respond(&mut guarded.connect_to_each_worker(), 200, || zones(&token));
    let mut pair = Pair::subscribed(&guarded, &token);
    let mut foreign = Pair::open(&guarded, Request::upgrade(SOCKET));
    let mut for_p2 = subscribe(&token);
    for_p2["params"]["provider_id"] = json!("p2");
    foreign.passes(&for_p2);
    let mut rpc = Pair::open(&guarded, Request::upgrade("/v2/ws/rpc").bearer(&token));
    let both = locations(&["p1", "p2"]);
    pair.delivers(&both, &both);

    server.reply(policy("READ_OWN"));
    foreign.closes_with(1008);
    rpc.closes();
    wait_until("the stream to narrow", || {
        pair.hub.send(&both);
        pair.client.receive() == locations(&["p1"])
    });

    server.reply(policy(""));
    assert!(pair.closes_with(1008).has_error);
}

#[test]
fn a_socket_on_which_nothing_is_authorized_is_closed() {
    let (issuer, guarded) = guarded(json!({ "limits": { "unauthorized_socket_seconds": LIFE } }));
    let mut publisher = Pair::open(&guarded, Request::upgrade(SOCKET));
    publisher.passes(&publish(&issuer.token(claims("tag")), "p1"));
    let mut silent = Pair::open(&guarded, Request::upgrade(SOCKET));
    let mut busy = Pair::open(&guarded, Request::upgrade(SOCKET));
    busy.passes(&json!({ "event": "unsubscribe", "subscription_id": 1 }));
    busy.refuses("{}");
    silent.closes_with(1008);
    busy.closes();
    publisher.passes(&publish(&issuer.token(claims("tag")), "p1"));
}

#[test]
fn metrics_count_open_sockets_and_what_was_filtered() {
    let (issuer, envoy) = (Issuer::start(), Envoy::start(2));
    let config = config(&issuer, POLICY, json!({}));
    let guarded = Guarded::behind(|service| envoy.serve(Site::new(&config, service.port())));
    let reaches = |name: &str, value: u64| {
        wait_until(name, || envoy.stats(&format!("postern.sockets.{name}$")).values().sum::<u64>() == value);
    };
    let mut pairs: Vec<_> = (0..3).map(|_| Pair::subscribed(&guarded, &issuer.token(claims("driver")))).collect();
    reaches("open", 3);
    pairs[0].hub.send(&locations(&["p2"]));
    pairs[0].delivers(&locations(&["p1", "p2", "p3"]), &locations(&["p1"]));
    pairs[0].refuses("{}");
    for (name, value) in [("items_removed", 3), ("messages_dropped", 1), ("messages_refused", 1)] {
        reaches(name, value);
    }
    pairs.iter().for_each(|pair| pair.client.socket.get_ref().close());
    reaches("open", 0);
}

fn expiring(role: &str, at: i64) -> Value {
    let mut claims = claims(role);
    merge(&mut claims, json!({ "exp": at }));
    claims
}
