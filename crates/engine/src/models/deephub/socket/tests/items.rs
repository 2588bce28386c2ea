//! Which items of a message pass, and how much of each.

use fastrand::Rng;
use serde_json::{Value, json};

use super::LOCATIONS;
use super::talk::{Talk, frame, signed, texts};
use crate::testing::merged;

const COLLISIONS: &str = "collision_events";
const FENCES: &str = "fence_events";

fn feature(properties: &Value) -> Value {
    json!({"type": "Feature", "geometry": {"type": "Point", "coordinates": [1, 2]}, "properties": properties})
}

fn party(id: &str) -> Value {
    json!({"id": id, "position": [1, 2], "floor": 3})
}

fn collision(first: &str, second: &str) -> Value {
    let parties = [party(first), party(second)];
    json!({"id": "e", "start_time": "noon", "collisions": parties, "center_distance": 1, "new_member": 2})
}

#[test]
fn either_party_gets_a_collision_with_only_the_id_of_the_other() {
    let masked = |parties| json!({"id": "e", "start_time": "noon", "collisions": parties});
    let payload = json!([collision("t1", "t2"), collision("t2", "t3"), collision("t2", "t1"), collision("t1", "t1")]);
    let (own, other) = (party("t1"), json!({"id": "t2"}));
    let want = json!([masked([&own, &other]), masked([&other, &own]), collision("t1", "t1")]);
    assert_eq!(Talk::subscribed("own", COLLISIONS).event(COLLISIONS, payload.clone()), want);
    assert_eq!(Talk::subscribed("any", COLLISIONS).event(COLLISIONS, payload.clone()), payload);
}

#[test]
fn an_exclusion_holds_for_every_id_that_an_item_names() {
    let crossing = |provider| json!({"fence_id": "f9", "provider_id": provider});
    let motion = |provider| json!({"id": "t9", "location": {"provider_id": provider}});
    for (topic, hidden, shown) in [
        (COLLISIONS, collision("t2", "t7"), collision("t2", "t3")),
        (COLLISIONS, collision("t7", "t2"), collision("t2", "t3")),
        (FENCES, crossing("p8"), crossing("p2")),
        (FENCES, crossing("p7"), crossing("p2")),
        ("fence_events:geojson", feature(&crossing("p7")), feature(&crossing("p2"))),
        ("trackable_motions", motion("p7"), motion("p2")),
    ] {
        let mut talk = Talk::subscribed("excluding", topic);
        assert_eq!(talk.event(topic, json!([hidden, shown])), json!([shown]), "{hidden}");
        let publish = |item| json!({"event": "message", "topic": topic, "payload": [item]});
        assert_eq!([talk.client(publish(&hidden)), talk.client(publish(&shown))], [false, true], "{hidden}");
    }
}

#[test]
fn either_owned_id_is_enough_for_a_fence_event() {
    let crossing = |ids| merged(json!({"fence_id": "f9"}), ids);
    let own = [json!({"trackable_id": "t1"}), json!({"provider_id": "p1", "trackable_id": "t2"})].map(crossing);
    let foreign = [json!({"provider_id": "t1", "trackable_id": "p1"}), json!({})].map(crossing);
    for role in ["tags", "driver", "both"] {
        assert_eq!(
            Talk::subscribed(role, FENCES).event(FENCES, json!([own.clone(), foreign.clone()].concat())),
            json!(own)
        );
    }
}

#[test]
fn a_fences_geometry_needs_read_on_the_fence() {
    let topic = "fence_events:geojson";
    for (role, fence, want) in [
        ("tags", "f1", false),
        ("fences", "f1", true),
        ("fences", "f9", false),
        ("lists", "summary", false),
        ("own", "f1", true),
        ("any", "f9", true),
    ] {
        let properties = json!({"fence_id": fence, "provider_id": "p1"});
        let whole = merged(feature(&properties), json!({"bbox": [1, 2, 1, 2]}));
        let masked = json!({"type": "Feature", "geometry": null, "properties": properties});
        let collection = |feature| json!([{"type": "FeatureCollection", "features": [feature]}]);
        let got = Talk::subscribed(role, topic).event(topic, collection(&whole));
        assert_eq!(got, collection(if want { &whole } else { &masked }), "{role} {fence}");
    }
}

#[test]
fn a_collection_of_fence_events_is_masked_on_the_plain_topic_too() {
    let properties = json!({"fence_id": "f9", "provider_id": "p1"});
    let collection = |feature| json!({"type": "FeatureCollection", "features": [feature]});
    let got = Talk::subscribed("tags", FENCES).event(FENCES, collection(feature(&properties)));
    assert_eq!(got, collection(json!({"type": "Feature", "geometry": null, "properties": properties})));
}

#[test]
fn a_mask_of_the_same_length_still_replaces_the_event() {
    let feature = |geometry| json!([{"type": "Feature", "geometry": geometry, "properties": {"provider_id": "p1"}}]);
    let (sent, masked, topic) = (feature(json!([47])), feature(json!(null)), "fence_events:geojson");
    assert_eq!(sent.to_string().len(), masked.to_string().len());
    assert_eq!(Talk::subscribed("tags", topic).event(topic, sent), masked);
}

#[test]
fn what_an_owner_writes_does_not_decide_whose_an_item_is() {
    let disguised = |id, other| json!({"id": id, "type": "Feature", "properties": {"id": other}});
    let got = Talk::subscribed("own", "provider_changes")
        .event("provider_changes", json!([disguised("p2", "p1"), disguised("p1", "p2")]));
    assert_eq!(got, json!([disguised("p1", "p2")]));
}

#[test]
fn a_published_item_may_name_only_what_is_the_callers() {
    let location = |provider, more| merged(json!({"provider_id": provider, "source": "hall"}), more);
    let (own, foreign) = (location("p1", json!({})), location("p7", json!({})));
    let collection = |properties| json!([{"type": "FeatureCollection", "features": [feature(properties)]}]);
    let crossing = |more| json!([merged(json!({"fence_id": "f1", "provider_id": "p1", "trackable_id": "t1"}), more)]);
    for (role, topic, payload, want) in [
        ("own", LOCATIONS, json!([location("p1", json!({"trackables": ["t1"]}))]), true),
        ("own", LOCATIONS, json!([location("p1", json!({"trackables": ["t1", "t2"]}))]), false),
        ("own", LOCATIONS, json!([feature(&own)]), true),
        ("own", LOCATIONS, json!([merged(feature(&foreign), own.clone())]), false),
        ("own", LOCATIONS, json!([merged(feature(&own), foreign.clone())]), false),
        ("own", LOCATIONS, json!([merged(feature(&own), json!({"trackables": ["t2"]}))]), false),
        ("own", "location_updates:geojson", collection(&own), true),
        ("own", "location_updates:geojson", collection(&foreign), false),
        ("almost", LOCATIONS, json!([feature(&foreign)]), false),
        ("almost", "location_updates:geojson", collection(&foreign), false),
        ("almost", LOCATIONS, foreign.clone(), false),
        ("almost", LOCATIONS, feature(&foreign), false),
        ("almost", LOCATIONS, own.clone(), true),
        ("own", FENCES, crossing(json!({})), true),
        ("own", FENCES, crossing(json!({"fence_id": "f2"})), false),
        ("own", FENCES, crossing(json!({"provider_id": "p2"})), false),
        ("own", FENCES, crossing(json!({"trackable_id": "t2"})), false),
        ("own", FENCES, crossing(json!({"trackables": ["t2"]})), false),
        ("own", FENCES, crossing(json!({"location": foreign})), false),
        ("own", COLLISIONS, json!([collision("t1", "t2")]), false),
        ("own", "trackable_motions", json!([{"id": "t1", "location": foreign}]), false),
        ("own", "trackable_changes", json!([{"id": "t1", "location_providers": ["p7"]}]), false),
    ] {
        let passes = Talk::new(role, json!({})).client(json!({"event": "message", "topic": topic, "payload": payload}));
        assert_eq!(passes, want, "{role} {topic} {payload}");
    }
}

#[test]
fn an_item_past_a_limit_goes_alone() {
    let own = json!({"provider_id": "p1"});
    let deep = (0..70).fold(json!(1), |inner, _| json!([inner]));
    for topic in [LOCATIONS, "location_updates:geojson"] {
        let payload = |items: &[&Value]| match topic {
            LOCATIONS => json!(items),
            _ => {
                json!([{"type": "FeatureCollection", "features": items.iter().copied().map(feature).collect::<Value>()}])
            }
        };
        for properties in [deep.clone(), json!("<".repeat(1_100_000))] {
            let odd = merged(own.clone(), json!({"properties": properties}));
            let event = json!({"event": "message", "topic": topic, "payload": payload(&[&own, &odd, &own])});
            let got = |role| Talk::subscribed(role, topic).hub_in_reads(&event, 50_000);
            assert_eq!(got("own")[0]["payload"], payload(&[&own, &own]));
            assert!(got("any") == [event.clone()]);
        }
    }
}

#[test]
fn a_message_of_any_length_and_order_is_filtered_however_it_is_read() {
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let item =
            |rng: &mut Rng| json!({"provider_id": (["p1", "p7"][rng.usize(..2)]), "x": "é".repeat(rng.usize(..2500))});
        let items: Vec<_> = (0..[3, 60, 600][rng.usize(..3)]).map(|_| item(rng)).collect();
        let mut members = vec![("event", json!("message")), ("topic", json!(LOCATIONS)), ("payload", json!(items))];
        members.extend(rng.bool().then(|| ("subscription_id", json!(1))));
        rng.shuffle(&mut members);
        let text = members.iter().map(|(name, value)| format!(r#""{name}":{value}"#)).collect::<Vec<_>>().join(",");
        let role = ["own", "any"][rng.usize(..2)];
        let kept: Vec<_> = items.iter().filter(|item| role == "any" || item["provider_id"] == "p1").collect();
        let want = (!kept.is_empty()).then(|| merged(members.into_iter().collect(), json!({"payload": kept})));
        let got = Talk::subscribed(role, LOCATIONS).hub_in_reads(format!("{{{text}}}"), rng.usize(100..200_000));
        assert!(got == Vec::from_iter(want), "seed {seed}");
    }
}

fn long_event(end: &str) -> Vec<u8> {
    let items = json!(vec![json!({"provider_id": "p1", "x": "x".repeat(5000)}); 300]);
    frame(&format!(r#"{{"event":"message","topic":"{LOCATIONS}","payload":{items}{end}}}"#), false)
}

#[test]
fn a_long_message_is_not_held_and_a_refusal_waits_for_its_end() {
    let mut talk = Talk::new("own", json!({"limits": {"socket_memory_bytes": 200_000}}));
    talk.subscribe(LOCATIONS, json!({}), 1);
    let mut got = Vec::new();
    for (number, read) in long_event("").chunks(50_000).enumerate() {
        assert!(number != 10 || !talk.client("{}"));
        got.extend(talk.read(read).unwrap());
    }
    let got = texts(&got);
    assert_eq!((got[0]["payload"].as_array().map(Vec::len), &got[1]["code"]), (Some(300), &json!(10004)));
}

#[test]
fn a_long_message_never_ends_if_its_last_members_say_that_it_is_anothers() {
    for end in [r#","subscription_id":2"#, r#","topic":"fence_events""#] {
        let mut talk = Talk::subscribed("own", LOCATIONS);
        assert!(long_event(end).chunks(50_000).any(|read| talk.read(read).is_none()), "{end}");
    }
}

#[test]
fn a_subscription_id_behind_the_payload_decides_between_unequal_subscriptions() {
    let mut talk = Talk::subscribed("any", LOCATIONS);
    talk.subscribe(LOCATIONS, json!({"token": signed("own", json!({"sub": "u2"}))}), 2);
    let got =
        talk.hub(format!(r#"{{"event":"message","topic":"{LOCATIONS}","payload":["p1","p7"],"subscription_id":2}}"#));
    assert_eq!(got[0]["payload"], json!(["p1"]));
}
