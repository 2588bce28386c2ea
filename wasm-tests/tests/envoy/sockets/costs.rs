//! What a client's messages may cost the worker. `make stress` measures how long others wait meanwhile.

use std::io::Write;

use postern_wasm_tests::pair::{
    POLICY, Pair, SOCKET, claims, guarded, locations, masked, publish, subscribe, subscribed,
};
use postern_wasm_tests::{Gateway, Guarded, Issuer, OnEnvoy, Request, config, merge, now};
use serde_json::{Value, json};

fn claims_with(role: &str, changes: Value) -> Value {
    let mut claims = claims(role);
    merge(&mut claims, changes);
    claims
}

#[test]
fn a_few_wrong_signatures_close_the_socket() {
    let (issuer, guarded) = guarded(json!({}));
    let (tag, admin) = (issuer.token(claims("tag")), issuer.token(claims("admin")));
    let forged = [admin.rsplit_once('.').unwrap().0, tag.rsplit_once('.').unwrap().1].join(".");
    let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET));
    (0..4).for_each(|_| drop(pair.refuses(publish(&forged, "p1").to_string())));
    pair.passes(&publish(&tag, "p1"));
    _ = pair.client.socket.get_mut().write_all(&masked(&publish(&forged, "p1")).repeat(1000));
    pair.closes();
    guarded.logged(&["close", "bad_signature"]);
}

#[test]
fn a_burst_of_new_tokens_is_judged_in_turns_and_arrives_in_order() {
    for host in OnEnvoy::ALL {
        let issuer = Issuer::start();
        let guarded = Guarded::on(&host, &config(&issuer, POLICY, json!({})));
        let message = |number: u32| publish(&issuer.token(claims_with("tag", json!({ "jti": number }))), "p1");
        let messages: Vec<_> = (0..400).map(message).collect();
        let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET));
        pair.client.write(&messages.iter().flat_map(masked).collect::<Vec<_>>());
        messages.iter().for_each(|message| assert_eq!(pair.hub.receive(), *message, "{host:?}"));
        pair.passes(&messages[0]);
    }
}

#[test]
fn a_client_that_publishes_as_fast_as_it_can_is_not_closed() {
    let (issuer, guarded) = guarded(json!({}));
    let message = publish(&issuer.token(claims("tag")), "p1");
    let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET));
    std::thread::scope(|scope| {
        scope.spawn(|| pair.client.write(&masked(&message).repeat(10_000)));
        (0..10_000).for_each(|_| assert!(pair.hub.socket.read().unwrap().is_text()));
    });
}

#[test]
fn repeated_ids_and_equal_subscriptions_are_served() {
    let (issuer, guarded) = guarded(json!({}));
    let mut request = subscribe(&issuer.token(claims("driver")));
    let mut pair = Pair::open(&guarded, Request::upgrade(SOCKET));
    for id in 0..1000 {
        pair.passes(&request);
        pair.delivers(&subscribed(id), &subscribed(id));
    }
    pair.delivers(&locations(&[&["p2"; 200][..], &["p1"]].concat()), &locations(&["p1"]));
    request["params"]["provider_id"] = json!(vec!["p1"; 200_000]);
    pair.passes(&request);
}

#[test]
fn the_tokens_of_subscriptions_count_against_the_workers_limit() {
    let (issuer, guarded) = guarded(json!({ "limits": { "socket_memory_bytes": 500_000 } }));
    let mut honest = Pair::subscribed(&guarded, &issuer.token(claims_with("driver", json!({ "sub": "u2" }))));
    let (mut greedy, expiry) = (Pair::open(&guarded, Request::upgrade(SOCKET)), now() + 600);
    let passes = |age: &i64| {
        let claims = claims_with("driver", json!({ "exp": expiry - age, "padding": "x".repeat(20_000) }));
        greedy.client.send(&subscribe(&issuer.token(claims)));
        greedy.hub.socket.read().is_ok()
    };
    assert!((15..25).contains(&(0..100).take_while(passes).count()));
    guarded.logged(&["overloaded", "socket_memory_bytes"]);
    honest.delivers(&locations(&["p1", "p2"]), &locations(&["p1"]));
}
