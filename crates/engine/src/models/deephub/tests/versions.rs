//! Where one rule spans `/v1` and `/v2`, a rule that narrows one version narrows the other.

use serde_json::json;

use super::responses::respond;
use super::{decide, fixture};
use crate::Reason::*;
use crate::testing::request;

const NARROWED: &str = "/v2/license/*: [], /v2/license/info: [READ_ANY], /v2/providers/summary: [READ_OWN],
  '/v2/trackables/:trackable_id': [READ_OWN], /v1/stats/*: [], /v2/zones/*: [READ_ANY, UPDATE_ANY]";

#[test]
fn a_narrower_rule_holds_under_the_other_version() {
    for wide in ["/*", "/:version/*"] {
        let fixture = fixture(&format!("r: {{ '{wide}': [READ_ANY], {NARROWED} }}"), json!({}));
        for (line, want) in [
            ("GET /v1/license/key", Err(NoRight)),
            ("GET /V1/LICENSE/key.json", Err(NoRight)),
            ("GET /v1/license/info", Ok(false)),
            ("GET /v1/providers/summary", Ok(true)),
            ("GET /v1/providers/Summary", Ok(true)),
            ("GET /v1/trackables/t1", Ok(false)),
            ("GET /v1/trackables/t2", Err(NotOwner)),
            ("GET /v1/trackables/summary", Ok(false)),
            ("GET /v2/stats/consumption", Err(NoRight)),
            ("GET /v3/license/key", Ok(false)),
            ("PUT /v2/zones/z1/transform", Ok(false)),
            ("PUT /v1/zones/z1/transform", Err(NoRight)),
        ] {
            assert_eq!(decide(&fixture, &["r"], line, ""), want, "{line} under {wide}");
        }
    }
}

#[test]
fn a_version_stays_as_it_is_where_the_role_names_the_path_or_no_rule_spans_both() {
    for (rules, want) in [
        ("/*: [READ_ANY], /v1/license/*: [READ_ANY]", Ok(false)),
        ("/*: [READ_ANY], /v1/license/key: [READ_ANY]", Ok(false)),
        ("/v1/*: [READ_ANY], /v2/*: [READ_ANY]", Ok(false)),
        ("/v1/*: [READ_ANY], /*: [UPDATE_ANY]", Ok(false)),
        ("/v1/*: [READ_ANY], /*: [READ_ANY]", Err(NoRight)),
        ("/:version/license/key: [READ_ANY]", Ok(false)),
        ("/:version/license/:name: [READ_ANY]", Err(NoRight)),
    ] {
        let fixture = fixture(&format!("r: {{ {rules}, /v2/license/*: [] }}"), json!({}));
        assert_eq!(decide(&fixture, &["r"], "GET /v1/license/key", ""), want, "{rules}");
    }
    let two_roles = fixture("r: { /*: [READ_ANY] }\nother: { /*: [READ_ANY], /v2/license/*: [] }", json!({}));
    assert_eq!(decide(&two_roles, &["r", "other"], "GET /v1/license/key", ""), Ok(false));
}

#[test]
fn the_hint_names_the_rule_to_add() {
    let fixture = fixture("guest: { /*: [READ_ANY], /v2/license/*: [] }", json!({}));
    let token = crate::testing::token(1, json!({}));
    let denial = fixture.decide(request("GET", "/v1/license/key", Some(&token)), &[]).err().unwrap();
    assert!(denial.hint.unwrap().ends_with("give the role a rule for `/v1/license/*`"));
}

#[test]
fn an_exclusion_holds_in_the_other_versions_lists_and_bodies() {
    let list = r#"[{"provider_id":"ceo"},{"provider_id":"p2"}]"#;
    for (rules, is_excluded) in [
        ("/*: [READ_ANY, UPDATE_ANY]", true),
        ("/:version/providers/locations: [READ_ANY, UPDATE_ANY]", true),
        ("/*: [READ_ANY, UPDATE_ANY], /v1/providers/locations: [READ_ANY, UPDATE_ANY]", true),
        ("/*: [READ_ANY, UPDATE_ANY], /v1/providers/ceo: [READ_ANY, UPDATE_ANY]", false),
        ("/v1/*: [READ_ANY, UPDATE_ANY]", false),
    ] {
        let fixture = fixture(&format!("r: {{ {rules}, /v2/providers/ceo: [] }}"), json!({}));
        let got = respond(&fixture, &["r"], "GET /v1/providers/locations", "", list).unwrap();
        assert_eq!(got, if is_excluded { r#"[{"provider_id":"p2"}]"# } else { list }, "{rules}");
        assert_eq!(decide(&fixture, &["r"], "PUT /v1/providers/locations", list).is_err(), is_excluded, "{rules}");
    }
}
