//! A rule that narrows holds on a socket in every letter case, under the other version, and on any topic.

use std::rc::Rc;

use serde_json::{Value, json};

use super::LOCATIONS;
use super::talk::{Talk, signed, upgrade};
use crate::base::Reason;
use crate::testing::Fixture;

fn hub(rules: &str, topics: Value) -> Rc<Fixture> {
    let policy = format!("r: {{ /*: [READ_ANY, UPDATE_ANY], {rules} }}");
    Rc::new(Fixture::new(json!({ "policy": { "inline": policy }, "deephub": { "topics": topics } })))
}

fn talk(fixture: &Rc<Fixture>, version: &str) -> Talk {
    let socket = upgrade(fixture, &format!("/{version}/ws/socket"), Some(&signed("r", json!({})))).unwrap();
    Talk { fixture: fixture.clone(), socket }
}

fn may(event: &str, talk: &mut Talk, topic: &str, tag: &str) -> bool {
    let ids = json!({ "provider_id": tag });
    talk.client(json!({ "event": event, "topic": topic, "params": ids, "payload": [ids] }))
}

#[test]
fn an_excluded_id_is_hidden_in_any_case_and_under_either_version() {
    for rule in ["/v2/ws/socket/location_updates/Ceo: []", "/v2/providers/ceo: []"] {
        for version in ["v1", "v2"] {
            let mut talk = talk(&hub(rule, json!([])), version);
            for (event, tag) in ["subscribe", "message"].into_iter().flat_map(|it| [(it, "ceo"), (it, "CEO")]) {
                assert!(!may(event, &mut talk, LOCATIONS, tag), "{rule} {version} {event} {tag}");
            }
            talk.subscribe(LOCATIONS, json!({}), 1);
            let items = ["CEO", "p2", "ceo"].map(|id| json!({ "provider_id": id }));
            assert_eq!(talk.event(LOCATIONS, json!(items)), json!([items[1]]), "{rule} {version}");
        }
    }
}

#[test]
fn a_narrowed_topic_is_narrowed_in_any_case_and_under_either_version() {
    let fixture = hub("'/v2/ws/socket/location_updates/:provider_id': [READ_OWN], /v2/ws/rpc: []", json!([]));
    for version in ["v1", "v2"] {
        for (topic, tag, want) in [
            (LOCATIONS, "p1", true),
            (LOCATIONS, "p2", false),
            ("location_updates:geojson", "p2", false),
            ("Location_Updates", "p2", false),
            ("location_updates:GeoJSON", "p2", false),
            ("proximity_updates", "p2", true),
        ] {
            assert_eq!(may("subscribe", &mut talk(&fixture, version), topic, tag), want, "{version} {topic} {tag}");
        }
    }
    for (path, want) in [
        ("/v1/ws/rpc", Reason::NoRight),
        ("/v2/zones/z1/createfence", Reason::NoRight),
        ("/v2/WS/socket", Reason::AmbiguousPath),
        ("/V1/ws/Socket/fence_events/f1", Reason::AmbiguousPath),
    ] {
        assert_eq!(
            upgrade(&fixture, path, Some(&signed("r", json!({})))).err().map(|it| it.reason),
            Some(want),
            "{path}"
        );
    }
}

#[test]
fn a_topic_that_is_not_described_is_closed_to_a_role_whose_exclusions_could_apply() {
    let alarms = json!([{ "name": "alarms", "owner_field": "provider_id", "claim_list": "provider_ids" }]);
    for (rules, topic, is_open) in [
        ("/v2/license/*: []", "alarms", true),
        ("/v2/ws/socket/alarms/ceo: []", "alarms", false),
        ("/v2/ws/socket/alarms/ceo: []", "ALARMS:geojson", false),
        ("/v2/ws/socket/alarms/ceo: []", "weather", true),
        ("/v2/providers/ceo: []", "alarms", false),
        ("/v2/providers/ceo: []", "LOCATION_UPDATES", false),
        ("/v2/providers/ceo: [], /v2/ws/socket/alarms/*: [READ_ANY, UPDATE_ANY]", "alarms", true),
    ] {
        let fixture = hub(rules, json!([]));
        for event in ["subscribe", "message"] {
            assert_eq!(may(event, &mut talk(&fixture, "v2"), topic, "p2"), is_open, "{rules} {event} {topic}");
        }
        let socket = upgrade(&fixture, &format!("/v2/ws/socket/{topic}/p2"), Some(&signed("r", json!({}))));
        assert_eq!(socket.is_ok(), is_open, "{rules} {topic}");
        assert!(may("message", &mut talk(&hub(rules, alarms.clone()), "v2"), "alarms", "p2"), "{rules}");
    }
}

#[test]
fn a_topic_that_replaces_a_built_in_one_keeps_its_exclusions() {
    let by_site = json!([{ "name": LOCATIONS, "owner_field": "site", "claim_list": "site_ids" }]);
    let mut talk = talk(&hub("/v2/providers/ceo: [], /v2/trackables/car: []", by_site), "v2");
    talk.subscribe(LOCATIONS, json!({}), 1);
    let items = [json!({ "provider_id": "ceo" }), json!({ "trackables": ["car"] }), json!({ "provider_id": "p2" })];
    assert_eq!(talk.event(LOCATIONS, json!(items)), json!([items[2]]));
}
