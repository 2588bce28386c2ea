//! Paths and settings that would load, and not do what their author meant.

use serde_json::json;

use super::errors_in;
use crate::authorizer::Config;
use crate::models::ModelName;
use crate::models::deephub::DeepHubConfig;

fn warnings(text: &str) -> Vec<String> {
    let compiled = Config::default().compile(ModelName::default(), text);
    compiled.map_err(|found| found.to_string()).unwrap().1.iter().map(|found| found.to_string()).collect()
}

#[test]
fn a_mistyped_path_is_an_error_where_it_narrows_and_else_a_warning() {
    for (path, named) in [
        ("/v2/license/{id}", "`{`"),
        ("/v2/<kind>/key", "`<`"),
        ("/v2/license/[id]", "`[`"),
        ("/v2/license/(a|b)", "`(`"),
        ("/v2/license/key ", "a space"),
        ("/v2/ license/*", "a space"),
        ("/v2/license/ ", "a space"),
        ("/v2/license/key,", "`,`"),
        ("/v2/license/key?full=1", "`?`"),
        ("/v2/license/key#top", "`#`"),
        ("/v2/license/:id?", "`?`"),
        ("/v2/license%2Fkey", "`/`"),
        ("/v2/license\\key", "`\\`"),
        ("/v2/lic\u{200b}ense/key", "U+200B"),
        ("/v2/license/key\u{a0}", "U+00A0"),
        ("/v2/license/key\t", "U+0009"),
        ("/v2/license/...", "`...`"),
        ("/v2/license/.+", "`.+`"),
        ("/v2/license/key:", "`:`"),
        ("/v2/license／key", "U+FF0F"),
    ] {
        let beside = |wide: &str, rights: &[&str]| json!({ "r": { wide: ["READ_ANY"], path: rights } }).to_string();
        for narrower in [&[][..], &["READ_OWN"], &["UPDATE_ANY"]] {
            let found = errors_in(&beside("/*", narrower));
            assert!(found.len() == 1 && found[0].contains(named) && found[0].contains("`/*`"), "{path}: {found:?}");
        }
        for text in
            [beside("/*", &["READ_ANY", "UPDATE_ANY"]), beside("/health", &["READ_ANY"]), beside("/health", &[])]
        {
            let found = warnings(&text);
            assert!(found.len() == 1 && found[0].contains(named), "{path}: {found:?}");
        }
    }
    assert_eq!(errors_in("r: { '/v2/:kind/:id/x': [READ_ANY], '/v2/zones/{id}/*': [] }").len(), 1);
    assert_eq!(errors_in("r: { '/v2/zones/*': [READ_ANY], '/v2/Zones/{id}': [] }").len(), 1);
    assert_eq!(errors_in("r: { '/v2/zones/:id': [READ_ANY], '/v2/zones/{id}': [] }").len(), 1);
}

#[test]
fn an_odd_id_is_no_slip() {
    for id in [
        "Dock Door",
        "auth0|12",
        "AA:BB",
        "$metadata",
        "Things(1)",
        "a@b.example",
        "100%",
        "%7Bid%7D",
        "key%20",
        "größe",
    ] {
        assert_eq!(warnings(&format!("r: {{ /*: [READ_ANY], '/tags/{id}': [] }}")), [""; 0], "{id}");
    }
    assert_eq!(warnings("r: { /*: [READ_ANY] }\n/club/admin: { /a: [READ_ANY] }\n/club: { description: x }"), [""; 0]);
}

#[test]
fn an_exclusion_at_the_wrong_indentation_refuses_the_file() {
    for (slip, named) in [
        ("/v2/license/*:", "is not indented"),
        ("/v2/license/*: {}", "is not indented"),
        ("/v2/license/*: []", "indent this path"),
        ("/v2/license:\n  /v2/stats: []", "is not indented"),
        ("/api/keys/*:\n  /api/users: []", "is not indented"),
        ("  description:\n    /v2/license/*: []", "is indented too far"),
        ("  description: |\n    Reads all\n    '/v2/license/*': []", "is indented too far"),
    ] {
        let found = errors_in(&format!("r:\n  /*: [READ_ANY]\n{slip}\n"));
        assert!(found.len() == 1 && found[0].contains(named), "{slip}: {found:?}");
    }
    assert_eq!(warnings("r:\n  /health: [READ_ANY]\n/club/idle:\n").len(), 1);
}

#[test]
fn only_a_topics_own_placeholders_may_share_a_path() {
    let role = |one: &str, other: &str| format!("r: {{ '/v2/ws/socket/{one}': [READ_OWN], '/v2/ws/socket/{other} }}");
    for (one, other, loads) in [
        ("fence_events/:provider_id", "fence_events/:trackable_id': [READ_OWN]", true),
        ("fence_events/:provider_id", "fence_events/:fence_id': [READ_OWN]", true),
        ("fence_events/:provider_id", "fence_events/:trackable_id': []", false),
        ("fence_events/:provider_id", "fence_events/:provider_id/': [READ_OWN]", false),
        ("zone_changes/:zone_id", "zone_changes/:provider_id': [READ_OWN]", false),
    ] {
        assert_eq!(errors_in(&role(one, other)).is_empty(), loads, "{other}");
    }
}

#[test]
fn an_endpoint_that_can_never_work_is_refused() {
    let item = |path, field, list| json!({ "items": [{ "path": path, "owner_field": field, "claim_list": list }] });
    let error =
        |config| serde_json::from_value::<DeepHubConfig>(config).err().map(|it| it.to_string()).unwrap_or_default();
    for (config, named) in [
        (item("/orders/{id}", "id", "order_ids"), "`{`"),
        (item("/orders ", "id", "order_ids"), "a space"),
        (item("/orders/:id", "owner..id", "order_ids"), "a way down"),
        (item("/orders/:id", "", "order_ids"), "a way down"),
        (item("/orders/:id", "id", ""), "name of a list"),
        (json!({ "collections": [{ "path": "/orders", "query": ["sort"] }] }), "missing field `owner_field`"),
        (json!({ "collections": [{ "path": "/v2/zones", "owner_field": "id" }] }), "missing field `claim_list`"),
        (json!({ "reserved": ["/orders/:id"] }), "ends in the word"),
    ] {
        assert!(error(config.clone()).contains(named), "{config}");
    }
    assert_eq!(error(item("/orders/:id", "owner.id", "order_ids")), "");
}
