//! A literal that narrows holds for every way in which a service reads a path, and one that grants only as written.

use std::rc::Rc;

use serde_json::json;

use super::responses::respond;
use super::{decide, fixture};
use crate::Reason::*;
use crate::authorizer::Config;
use crate::identity::Caller;
use crate::models::ModelName;
use crate::rules::{Entitlements, Evaluator, RuleSet, Scope, Verb};

const UUID: &str = "bbbbbbbb-0000-4000-8000-00000000000a";

#[test]
fn a_format_suffix_or_a_second_decoding_gets_round_no_narrower_rule() {
    let policy = "
r: { /api/*: [READ_ANY], /api/orders: [READ_OWN], /api/orders/7: [], /api/v1.0: [], /api/secret: [], /api/secret.txt: [READ_ANY] }
clerk: { /api/v1.0: [READ_ANY] }
tag: { '/v2/providers/:provider_id': [READ_OWN], /openapi.json: [READ_ANY], '/files/:name': [READ_ANY] }";
    let orders = json!({ "path": "/api/orders", "owner_field": "id", "claim_list": "order_ids" });
    let fixture = fixture(policy, json!({ "collections": [orders] }));
    for (roles, path, want) in [
        ("r", "/api/orders.json", Ok(true)),
        ("r", "/api/orders.json/", Ok(true)),
        ("r", "/api/orders%2Ecsv", Ok(true)),
        ("r", "/api/orders%252Ejson", Ok(true)),
        ("r", "/api/%256frders", Ok(true)),
        ("r", "/api/orders/.json", Ok(true)),
        ("r", "/api/orders/.JSON", Ok(true)),
        ("r", "/api/orders/7.json", Err(NoRight)),
        ("r", "/api/orders/007.json", Err(NoRight)),
        ("r", "/api/orders/+7", Err(NoRight)),
        ("r", "/api/orders/%252537", Err(NoRight)),
        ("r", "/api/orders/%252525252537", Err(AmbiguousPath)),
        ("r", "/api/orders/70.json", Ok(false)),
        ("r", "/api/orders.json/7", Ok(false)),
        ("r", "/api/a%2520b", Ok(false)),
        ("r", "/api/v1.0.json", Err(NoRight)),
        ("r clerk", "/api/v1.0.json", Ok(false)),
        ("clerk", "/api/v1.0.json", Err(NoRule)),
        ("r", "/api/secret.tar.gz", Err(NoRight)),
        ("r", "/api/secret.txt", Ok(false)),
        ("tag", "/openapi.json", Ok(false)),
        ("tag", "/files/.env", Ok(false)),
        ("tag", "/v2/providers/tag.1", Ok(false)),
        ("tag", "/v2/providers/p1.json", Err(NotOwner)),
        ("tag", "/v2/providers/p%2532", Err(AmbiguousPath)),
    ] {
        let roles: Vec<_> = roles.split(' ').collect();
        assert_eq!(decide(&fixture, &roles, &format!("GET {path}"), ""), want, "{roles:?} {path}");
    }
}

#[test]
fn a_literal_that_narrows_covers_its_other_cases_and_one_that_grants_does_not() {
    let policy = "
r: { /*: [READ_ANY], /v2/license/*: [], /v2/license/info: [READ_ANY], /v2/providers/summary: [READ_OWN],
  /api/Orders: [READ_OWN], /api/Straße: [], /tags/*: [], /tags/pub: [READ_ANY], /ids/ceo: [], /ids/CEO: [READ_ANY] }
items: { '/v2/providers/:provider_id': [READ_ANY], /v2/zones: [READ_ANY], /api/Keys: [READ_ANY], /tags/open: [READ_ANY] }
nested: { '/cars/:car_id/*': [READ_OWN], '/cars/:car_id/zones/:zone_id': [READ_OWN] }";
    let orders = json!({ "path": "/api/Orders", "owner_field": "id", "claim_list": "order_ids" });
    let fixture = fixture(policy, json!({ "collections": [orders] }));
    for (roles, path, want) in [
        ("r", "/v2/LICENSE/key", Err(NoRight)),
        ("r", "/V2/licen%C5%BFe/key", Err(NoRight)),
        ("r", "/v2/l%C4%B0cense/key", Err(NoRight)),
        ("r", "/v2/%254Cicense/key", Err(NoRight)),
        ("r", "/v2/license/INFO", Err(NoRight)),
        ("r", "/v2/providers/Summary", Ok(true)),
        ("r", "/V2/PROVIDERS/SUMMARY.JSON", Ok(true)),
        ("r", "/api/orders", Ok(true)),
        ("r", "/api/STRASSE", Err(NoRight)),
        ("r", "/TAGS/PUB", Err(NoRight)),
        ("r items", "/TAGS/OPEN", Err(NoRight)),
        ("r", "/ids/CEO", Ok(false)),
        ("r", "/ids/Ceo", Err(NoRight)),
        ("r", "/v2/providers/AA:BB:CC", Ok(false)),
        ("items", "/v2/providers/AA:BB:CC", Ok(false)),
        ("items", "/v2/providers/Locations", Err(NoRule)),
        ("items", "/v2/Zones", Err(NoRule)),
        ("items", "/api/Keys", Ok(false)),
        ("items", "/api/keys", Err(NoRule)),
        ("nested", "/cars/c1/ZONES/z1", Ok(false)),
        ("nested", "/cars/c1/ZONES/z2", Err(NotOwner)),
    ] {
        let roles: Vec<_> = roles.split(' ').collect();
        assert_eq!(decide(&fixture, &roles, &format!("GET {path}"), ""), want, "{roles:?} {path}");
    }
}

#[test]
fn an_excluded_id_is_left_out_of_lists_and_bodies_in_any_case() {
    let list = r#"[{"provider_id":"aa:bb"},{"provider_id":"AA:BB"},{"provider_id":"Aa:bB"},{"provider_id":"p2"}]"#;
    for rules in [
        "/v2/*: [READ_ANY, UPDATE_ANY], '/v2/providers/AA:BB': []",
        "/v2/*: [READ_ANY, UPDATE_ANY], '/V2/Providers/aa:bb/Location': []",
        "/v2/*: [READ_ANY, UPDATE_ANY], '/v2/providers/aa:bb': [READ_OWN]",
        "/v2/providers/locations: [READ_ANY, UPDATE_ANY], '/v2/providers/aa:BB': []",
    ] {
        let fixture = fixture(&format!("r: {{ {rules} }}"), json!({}));
        let got = respond(&fixture, &["r"], "GET /v2/providers/locations", "", list);
        assert_eq!(got.as_deref(), Ok(r#"[{"provider_id":"p2"}]"#), "{rules}");
        let got = decide(&fixture, &["r"], "PUT /v2/providers/locations", r#"[{"provider_id":"aA:Bb"}]"#);
        assert_eq!(got, Err(NoRight), "{rules}");
    }
    let fixture =
        fixture("r: { /v2/*: [READ_ANY], /v2/providers/ceo: [] }\none: { /v2/providers/CEO: [READ_ANY] }", json!({}));
    let got = respond(&fixture, &["r", "one"], "GET /v2/providers", "", r#"["ceo","CEO","Ceo"]"#);
    assert_eq!(got.as_deref(), Ok(r#"["CEO"]"#));
}

#[test]
fn an_exclusion_on_a_uuid_covers_every_spelling_and_a_grant_only_its_own() {
    let spellings =
        [UUID.into(), UUID.to_uppercase(), UUID.replace('-', ""), format!("urn:uuid:{UUID}"), format!("x{UUID}y")];
    for written in &spellings {
        let policy = format!(
            "r: {{ /v2/*: [READ_ANY, UPDATE_ANY], '/v2/trackables/{written}': [], '/v2/trackables/{written}/*': [] }}
one: {{ '/v2/trackables/{written}': [READ_ANY] }}"
        );
        let fixture = fixture(&policy, json!({}));
        for id in &spellings {
            for rest in ["", "/location", ".json"] {
                let got = decide(&fixture, &["r"], &format!("GET /v2/trackables/{id}{rest}"), "");
                assert_eq!(got, Err(NoRight), "{id}{rest} against {written}");
            }
            let batch = json!([{ "provider_id": "p1", "trackables": [id] }]).to_string();
            assert_eq!(decide(&fixture, &["r"], "PUT /v2/providers/locations", &batch), Err(NoRight), "{id}");
            let granted = decide(&fixture, &["one"], &format!("GET /v2/trackables/{id}"), "");
            assert_eq!(granted.is_ok(), id == written, "{id} against {written}");
        }
        let other = UUID.replace('a', "c").to_uppercase();
        assert_eq!(decide(&fixture, &["r"], &format!("GET /v2/trackables/{other}"), ""), Ok(false));
    }
}

#[test]
fn a_topics_entitlements_agree_with_looking_each_id_up() {
    let (mut random, config, mut allowed) = (fastrand::Rng::with_seed(4), Config::default(), 0);

    for _ in 0..300 {
        let mut role = || {
            let rules = (0..random.usize(..5)).map(|_| {
                let id = ["*", ":provider_id", "p1", "p2", "p3"][random.usize(..5)];
                let topic = ["location_updates", "location_updates", ":topic"][random.usize(..3)];
                let rights = ["READ_ANY", "READ_OWN", "UPDATE_ANY"].get(random.usize(..4));
                (format!("/v2/ws/socket/{topic}/{id}"), json!(rights.as_slice()))
            });
            rules.collect::<serde_json::Value>()
        };
        let text = json!({ "a": role(), "b": role() }).to_string();
        let policy: &RuleSet = &config.compile(ModelName::default(), &text).unwrap().0.rule_set().unwrap();
        let claims = json!({ "realm_access": { "roles": ["a", "b"] }, "https://deephub.io/owned_resources": { "provider_ids": ["p1", "p4"] } });
        let caller: Rc<Caller> =
            Rc::new(fixture("r: {}", json!({})).authorizer.presume(claims.as_object().unwrap().clone()).0);
        let entitlements =
            Entitlements::on_topic(Evaluator::new(policy, Some(&caller)), &[Verb::Read], "v2", "location_updates");
        for id in ["p1", "p2", "p3", "p4", "p5"] {
            let rules = policy
                .roles
                .values()
                .filter_map(|role| role.topic_rule(&policy.endpoints, ["v2", "location_updates", id], &[Verb::Read]));
            let want = rules.into_iter().any(|rule| match rule.rights.scope(Verb::Read) {
                Some(Scope::Own) => {
                    caller.owned("provider_ids").contains(id) && !rule.pattern.text().contains(":topic")
                }
                scope => scope.is_some(),
            });
            assert_eq!(entitlements.admits_id(Some(id)), want, "{id} in {text}");
            assert!(want || !entitlements.is_unlimited(), "{id} in {text}");
            allowed += usize::from(want);
        }
    }
    assert!((300..1200).contains(&allowed), "{allowed}");
}
