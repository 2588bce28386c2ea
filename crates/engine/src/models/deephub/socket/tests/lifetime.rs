//! When a socket's tokens end, and how they are renewed.

use serde_json::{Value, json};

use super::LOCATIONS;
use super::talk::{Talk, fixture, signed, texts, upgrade};
use crate::authz::socket::Flow;
use crate::base::{Reason, Time};
use crate::testing::NOON;

const LATER: f64 = NOON.0 + 900.0;

fn renew(role: &str, claims: Value) -> Value {
    json!({"event": "renew", "params": {"token": signed(role, claims)}})
}

#[test]
fn nothing_passes_from_three_seconds_after_a_token_has_expired() {
    let mut talk = Talk::subscribed("own", LOCATIONS);
    talk.fixture.pass_time(302.9);
    assert!(talk.is_open());
    talk.fixture.pass_time(0.2);
    assert_eq!(talk.read(b"\x89\x00"), None);
}

#[test]
fn the_wide_skew_starts_no_session_after_exp_and_stays_for_nbf() {
    let (expired, early) = (signed("any", json!({"exp": NOON.0 - 10.0})), signed("any", json!({"nbf": NOON.0 + 20.0})));
    let fixture = fixture(json!({}));
    for path in ["/v2/ws/rpc", "/v2/ws/socket/location_updates/p1"] {
        assert_eq!(upgrade(&fixture, path, Some(&expired)).err().map(|denial| denial.reason), Some(Reason::Expired));
        assert!(matches!(upgrade(&fixture, path, Some(&early)).unwrap().read_service(&[]), Flow::Unchanged));
    }
    let mut talk = Talk::on(&fixture, Some(&expired));
    let message = |event, token| json!({"event": event, "topic": LOCATIONS, "params": {"token": token}});
    assert!(!talk.client(json!({"event": "message", "topic": LOCATIONS})));
    assert!(!talk.client(message("subscribe", &expired)));
    assert!(talk.client(message("message", &expired)));
    assert!(talk.client(message("subscribe", &early)) && talk.is_open());
}

#[test]
fn a_token_is_renewed_only_by_a_later_one_of_the_same_person_and_client() {
    for (role, claims, want) in [
        ("own", json!({"exp": LATER}), true),
        ("own", json!({}), false),
        ("own", json!({"exp": LATER, "sub": "u2"}), false),
        ("own", json!({"exp": LATER, "azp": "other"}), false),
        ("driver", json!({"exp": LATER}), false),
    ] {
        for event in ["unsubscribe", "renew"] {
            let mut talk = Talk::subscribed("own", LOCATIONS);
            let renewal = json!({"event": event, "params": {"token": signed(role, claims.clone())}});
            let is_taken = talk.try_client(renewal).is_some();
            talk.fixture.platform.time.set(Time(LATER));
            let lasts = is_taken && talk.is_open();
            assert_eq!(lasts, want, "{event} {role} {claims}");
        }
    }
}

#[test]
fn a_later_token_that_lacks_the_role_ends_the_subscription_although_its_message_is_refused() {
    for event in ["subscribe", "message", "renew"] {
        let mut talk = Talk::subscribed("own", LOCATIONS);
        let token = signed("nobody", json!({"exp": LATER}));
        assert_eq!(talk.try_client(json!({"event": event, "topic": LOCATIONS, "params": {"token": token}})), None);
    }
}

#[test]
fn each_publish_is_judged_by_its_own_token_and_topic_and_the_policy_in_force() {
    let mut talk = Talk::new("any", json!({}));
    let publish = |role, topic| {
        let params = json!({"token": signed(role, json!({}))});
        json!({"event": "message", "topic": topic, "params": params, "payload": [{"provider_id": "p7"}]})
    };
    let messages = [("single", LOCATIONS), ("own", LOCATIONS), ("single", LOCATIONS), ("single", "proximity_updates")];
    assert_eq!(messages.map(|(role, topic)| talk.client(publish(role, topic))), [true, false, true, false]);
    assert!(talk.client(publish("single", LOCATIONS)));
    talk.fixture.authorizer.load_policy("single: {}").unwrap();
    assert!(!talk.client(publish("single", LOCATIONS)));
}

#[test]
fn the_filter_responds_to_a_renewal_and_the_upgrades_token_is_renewed_too() {
    let mut talk = Talk::subscribed("any", LOCATIONS);
    let no_token = json!({"event": "renew"});
    for message in [no_token, renew("any", json!({"sub": "u2"})), renew("own", json!({"exp": LATER}))] {
        assert!(!talk.client(message));
    }
    let replies = texts(&talk.read(&[]).unwrap());
    assert_eq!(replies.iter().map(|reply| &reply["event"]).collect::<Vec<_>>(), ["error", "error", "renewed"]);
    talk.fixture.pass_time(600.0);
    assert_eq!(talk.event(LOCATIONS, json!(["p7", "p1"])), json!(["p1"]));
    talk.subscribe("fence_events", json!({}), 2);
}
