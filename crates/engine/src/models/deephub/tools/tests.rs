//! `changes` against the filter's own verdicts on every request of a small world.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::authorizer::{Authorizer, Config};
use crate::authz::{Obligation, RequestContext};
use crate::base::{HostResponse, Offline, Reason, Request, Time};
use crate::models::RightChange;
use crate::rules::{Pattern, Verb};
use serde_json::{Value, json};

const WORDS: [&str; 3] = ["a", "b", "other"];
const METHODS: [&str; 4] = ["GET", "POST", "PUT", "PATCH"];

fn config() -> Config {
    let collection = json!({ "path": "/a", "owner_field": "id", "claim_list": "ps", "own": ["read", "batch"] });
    crate::testing::config(json!({ "deephub": { "collections": [collection], "reserved": ["/a/b"] } }))
}

fn changes(old: &Value, new: &Value) -> Vec<RightChange> {
    let [old, new] = [old, new].map(|policy| config().compile(Default::default(), &policy.to_string()).unwrap().0);
    old.changes(&*new).unwrap()
}

fn authorizer(policy: &Value) -> Rc<Authorizer> {
    let mut config = config();
    config.policy.inline = Some(policy.to_string());
    Authorizer::new(config, Rc::new(Offline::at(Time(0.0)))).unwrap()
}

fn draw_role(random: &mut fastrand::Rng) -> Value {
    let mut rules = BTreeMap::new();
    for _ in 0..random.usize(..4) {
        let mut path: String = (0..random.usize(..3)).map(|_| ["/a", "/b", "/:p", "/:q"][random.usize(..4)]).collect();
        path += if path.is_empty() || random.bool() { "/*" } else { "" };
        let rights = ["READ", "UPDATE"]
            .map(|verb| ["_ANY", "_OWN"].get(random.usize(..3)).map(|scope| format!("{verb}{scope}")));
        rules.insert(path.replace(":q", ":p"), (path, json!(rights.into_iter().flatten().collect::<Vec<_>>())));
    }
    rules.into_values().collect()
}

/// 0 for a refusal, 1 where a body is filtered or checked, and 2 for a request that just passes.
fn level(authorizer: &Rc<Authorizer>, role: &str, owns: &Value, method: &str, path: &str) -> u8 {
    let claims = json!({ "realm_access": { "roles": [role] }, "https://deephub.io/owned_resources": owns });
    let caller = authorizer.presume(claims.as_object().unwrap().clone()).0;
    let cx = RequestContext::presuming(&authorizer.env, Request::new(method, path), Some(Rc::new(caller)));
    match cx.decide().finish(|_| HostResponse::Tick) {
        Ok(permit) => 1 + u8::from(!matches!(permit.obligation, Obligation::Filter(_))),
        Err(denial) => u8::from(denial.reason == Reason::UnreadableBody),
    }
}

#[test]
fn every_change_is_real_and_none_is_missed() {
    let mut paths = vec![String::new()];
    for position in 0..13 {
        paths.extend(WORDS.map(|word| format!("{}/{word}", paths[position])));
    }
    let lists = [json!([]), json!(["a"]), json!(["b", "other"]), json!(WORDS)];
    let owners: Vec<_> =
        lists.iter().flat_map(|ps| [&lists[0], &lists[3]].map(|qs| json!({ "ps": ps, "qs": qs }))).collect();
    let (mut random, mut reported) = (fastrand::Rng::with_seed(5), 0);
    for _ in 0..25 {
        let old = json!({ "r": draw_role(&mut random), "guest": draw_role(&mut random) });
        let mut new = old.clone();
        new[["r", "r", "guest"][random.usize(..3)]] = draw_role(&mut random);
        let (before, after, both) = (authorizer(&old), authorizer(&new), format!("{old} to {new}"));
        let found = changes(&old, &new);
        let direction = |role: &str, owns: &Value, method: &str, path: &str| {
            let [was, is] = [&before, &after].map(|authorizer| level(authorizer, role, owns, method, path));
            (was != is).then_some(is > was)
        };
        for change in
            found.iter().filter(|change| METHODS.contains(&change.example.method) && change.example.item.is_none())
        {
            let example = &change.example;
            let real = direction(&change.role, &json!(example.owns), example.method, &example.path);
            assert_eq!(real, Some(change.gains), "{change:?} from {both}");
            reported += 1;
        }
        for (path, owns) in paths.iter().skip(1).flat_map(|path| owners.iter().map(move |owns| (path, owns))) {
            for method in METHODS {
                let Some(gains) = direction("r", owns, method, path) else { continue };
                let is_reported = found.iter().any(|change| {
                    let pattern = Pattern::parse(change.rule.name.clone()).unwrap();
                    change.gains == gains
                        && change.permission.starts_with(Verb::of_method(method).unwrap().name())
                        && pattern.matches(&path.split('/').skip(1).collect::<Vec<_>>(), &[])
                });
                assert!(is_reported, "{method} {path} owning {owns} from {both}");
            }
        }
    }
    assert!(reported > 25, "{reported}");
}

fn described(old: Value, new: Value) -> Vec<String> {
    let found = changes(&json!({ "r": old }), &json!({ "r": new }));
    let describe = |change: &RightChange| {
        let (sign, example) = (if change.gains { '+' } else { '-' }, &change.example);
        format!("{sign}{} {} {}", change.permission, example.path, example.item.as_deref().unwrap_or("all"))
    };
    found.iter().map(describe).collect()
}

#[test]
fn an_exclusion_that_shows_only_in_a_list_is_a_change() {
    let open = json!({ "/v2/providers/summary": ["READ_ANY"] });
    let excluding = json!({ "/v2/providers/summary": ["READ_ANY"], "/v2/providers/ceo": [] });
    assert_eq!(described(excluding.clone(), open.clone()), ["+READ_ANY /v2/providers/summary ceo"]);
    assert_eq!(described(open, excluding), ["-READ_ANY /v2/providers/summary ceo"]);
}

#[test]
fn another_spelling_of_an_exclusion_is_no_change() {
    let role = |id: &str| json!({ "/things/*": ["READ_ANY"], format!("/things/{id}"): [] });
    let uuid = "bbbbbbbb-0000-4000-8000-00000000000a";
    assert_eq!(described(role(uuid), role(&uuid.to_uppercase())), [""; 0]);
}

#[test]
fn a_second_placeholder_on_a_topic_is_a_gain() {
    let [tag, fence] = ["provider", "fence"].map(|kind| format!("/v2/ws/socket/fence_events/:{kind}_id"));
    let found = described(json!({ &tag: ["READ_OWN"] }), json!({ &tag: ["READ_OWN"], fence: ["READ_OWN"] }));
    assert_eq!(found, ["+READ_OWN /v2/ws/socket/fence_events/x5 all"]);
}

#[test]
fn a_rule_that_comes_to_narrow_another_version_or_spelling_is_a_loss() {
    let apart = json!({ "/v1/*": ["READ_ANY"], "/v2/*": ["READ_ANY"], "/v2/license/*": [] });
    let found = described(apart, json!({ "/*": ["READ_ANY"], "/v2/license/*": [] }));
    assert!(found.iter().any(|change| change.starts_with("-READ_ANY /v1/license/")), "{found:?}");
    let found = described(json!({ "/API/*": ["READ_ANY"] }), json!({ "/API/*": ["READ_ANY"], "/api/keys": [] }));
    assert_eq!(found, ["-READ_ANY /API/keys all"]);
}

#[test]
fn a_get_that_changes_state_is_gained_with_a_write() {
    let role = |rights| json!({ "/v2/license/starttrial": rights });
    assert_eq!(described(role(json!([])), role(json!(["READ_ANY"]))), [""; 0]);
    let found = changes(&json!({ "r": role(json!([])) }), &json!({ "r": role(json!(["UPDATE_ANY"])) }));
    assert_eq!(
        found.iter().map(|it| (&*it.permission, it.example.method)).collect::<Vec<_>>(),
        [("UPDATE_ANY", "GET")]
    );
}

#[test]
fn a_rule_that_closes_more_than_it_says_gets_a_warning() {
    for (rule, want) in [
        ("/v1/*: []", Some("add `'/v2/*': [READ_ANY]`")),
        ("/v1/*: [], /v2/*: [READ_ANY]", None),
        ("/v2/ws/socket/alarms/ceo: []", Some("closes the whole topic `alarms`")),
        ("/v2/ws/socket/location_updates/ceo: []", None),
    ] {
        let (tools, mut found) =
            config().compile(Default::default(), &format!("r: {{ /*: [READ_ANY], {rule} }}")).unwrap();
        tools.lint(&mut found);
        let found: String = found.iter().map(|warning| warning.to_string()).collect();
        assert!(want.map_or(found.is_empty(), |want| found.contains(want)), "{rule}: {found}");
    }
}
