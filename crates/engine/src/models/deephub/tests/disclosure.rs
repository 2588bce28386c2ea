//! What a caller who sees only a part may ask, and what a writer who may not read is told.

use serde_json::json;

use super::responses::respond;
use super::{decide, fixture};
use crate::Reason::*;

const READERS: &str = "
own: { /v2/*: [CREATE_OWN, READ_OWN, UPDATE_OWN], /cars: [READ_OWN] }
any: { /v2/*: [READ_ANY] }
staff: { /v2/*: [READ_ANY], /v2/providers/ceo: [] }";

#[test]
fn a_filtered_caller_sends_only_the_hubs_parameters_and_those_for_paging() {
    let fixture = fixture(READERS, json!({}));
    for (role, target, want) in [
        ("own", "providers/summary?sort=name&limit=1", Err(NoRight)),
        ("own", "providers/summary?limit=1&offset=20", Ok(true)),
        ("own", "providers/summary?foreign_id=a", Err(NoRight)),
        ("own", "zones/summary?foreign_id=a", Ok(true)),
        ("own", "fences/summary?crs=local&zone_id=z1&geojson=true", Ok(true)),
        ("own", "providers/locations?crs=EPSG:4326&zone_id=z1&geojson=true", Ok(true)),
        ("own", "providers/locations?spatial_query=true", Err(NoRight)),
        ("own", "trackables/motions?crs=local;q=x", Err(NoRight)),
        ("any", "providers/summary?sort=name", Ok(false)),
        ("staff", "providers/summary?sort=name", Err(NoRight)),
        ("staff", "providers/SUMMARY.json?sort=name", Err(NoRight)),
        ("staff", "anchors/summary?sort=name", Ok(false)),
        ("staff", "fences/f1/locations?spatial_query=true&crs=local", Ok(true)),
        ("staff", "fences/f1/locations?sort=speed", Err(NoRight)),
        ("staff", "trackables/t1/location?geojson=true", Ok(true)),
        ("staff", "trackables/t1?fields=name", Err(NoRight)),
    ] {
        assert_eq!(decide(&fixture, &[role], &format!("GET /v2/{target}"), ""), want, "{role} {target}");
    }
}

#[test]
fn a_collection_lists_further_parameters_and_a_built_in_one_keeps_its_checks() {
    let sorted = |path| json!({ "path": path, "query": ["sort"] });
    let described = |path, list| json!({ "path": path, "owner_field": "id", "claim_list": list, "query": ["sort"] });
    let collections = [
        sorted("/v2/providers/locations"),
        sorted("/v2/fences/:id/locations"),
        sorted("/v2/trackables/:trackable_id"),
        described("/v2/trackables", "trackable_ids"),
        described("/cars", "car_ids"),
    ];
    let fixture = fixture(READERS, json!({ "collections": collections }));
    let batch = |source| json!([{ "provider_id": "p1", "source": source }]).to_string();
    for (role, line, body, want) in [
        ("own", "GET /cars?sort=name", "", Ok(true)),
        ("own", "GET /cars?search=name", "", Err(NoRight)),
        ("own", "GET /v2/providers/locations?sort=speed&crs=local", "", Ok(true)),
        ("own", "GET /v2/providers/summary?sort=name", "", Err(NoRight)),
        ("own", "PUT /v2/providers/locations", &batch("hall"), Ok(false)),
        ("own", "PUT /v2/providers/locations", &batch("yard"), Err(NotOwner)),
        ("own", "GET /v2/trackables?sort=name", "", Ok(true)),
        ("own", "POST /v2/trackables", r#"{"id":"t1","location_providers":["p1"]}"#, Ok(false)),
        ("own", "POST /v2/trackables", r#"{"id":"t1","location_providers":["p2"]}"#, Err(NotOwner)),
        ("staff", "GET /v2/fences/f1/locations?sort=speed&spatial_query=true", "", Ok(true)),
        ("own", "GET /v2/fences/f1/locations", "", Err(NoRight)),
        ("staff", "GET /v2/trackables/t1?sort=name", "", Ok(true)),
    ] {
        assert_eq!(decide(&fixture, &[role], line, body), want, "{role} {line} {body}");
    }
}

#[test]
fn a_writer_is_told_only_what_they_may_read() {
    let policy = "
any: { /v2/*: [CREATE_ANY, UPDATE_ANY, DELETE_ANY], /v2/rpc: [UPDATE_ANY] }
own: { /v2/providers: [CREATE_OWN], '/v2/providers/:provider_id': [UPDATE_OWN] }
reader: { /v2/*: [READ_ANY] }
owner: { '/v2/providers/:provider_id': [READ_OWN], /v2/providers/locations: [READ_OWN] }
narrowed: { /*: [READ_ANY, UPDATE_ANY], '/v2/providers/:provider_id': [UPDATE_ANY] }
staff: { /v2/*: [READ_ANY], /v2/providers/ceo: [] }";
    let fixture = fixture(policy, json!({}));
    let (p1, p2) = (r#"{"id":"p1","name":"Ann"}"#, r#"{"id":"p2","name":"Bob"}"#);
    let (own, foreign) = (r#"[{"provider_id":"p1"}]"#, r#"[{"provider_id":"p1"},{"provider_id":"p2"}]"#);
    let carries = |tag| json!({ "id": "t1", "location_providers": [tag] }).to_string();
    for (roles, line, answer, reduced) in [
        ("any", "PUT /v2/providers/p2", p2, Some("{}")),
        ("any", "PUT /v2/PROVIDERS/p2.json", p2, Some("{}")),
        ("any", "DELETE /v2/providers/p2", p2, Some("{}")),
        ("any", "PUT /v2/providers/p2/sensors", p2, Some("{}")),
        ("any", "POST /v2/providers", p2, Some(r#"{"id":"p2"}"#)),
        ("any", "POST /v2/zones/z1/fence", p2, Some(r#"{"id":"p2"}"#)),
        ("any", "PUT /v2/providers/locations", foreign, Some("[]")),
        ("own", "PUT /v2/providers/p1", p1, Some("{}")),
        ("own", "POST /v2/providers", p1, Some(r#"{"id":"p1"}"#)),
        ("narrowed", "PUT /v1/providers/p2", p2, Some("{}")),
        ("own owner", "POST /v2/providers", p1, None),
        ("any reader", "PUT /v2/providers/p2", p2, None),
        ("any reader", "POST /v2/providers", p2, None),
        ("any owner", "PUT /v2/providers/p1", p1, None),
        ("any owner", "PUT /v2/providers/p2", p2, Some("{}")),
        ("any owner", "POST /v2/providers", p1, None),
        ("any owner", "POST /v2/providers", p2, Some(r#"{"id":"p2"}"#)),
        ("any owner", "PUT /v2/providers/locations", own, None),
        ("any owner", "PUT /v2/providers/locations", foreign, Some("[]")),
        ("any staff", "PUT /v2/providers/ceo", p2, Some("{}")),
        ("any staff", "PATCH /v2/trackables/t1", &carries("p2"), None),
        ("any staff", "PATCH /v2/trackables/t1", &carries("ceo"), Some("{}")),
        ("any", "PUT /v2/zones/z1/transform", p2, None),
        ("any", "PUT /v2/zones/fromlocal", p2, None),
        ("any", "PUT /v2/fences/fromlocal", p2, None),
        ("any", "POST /v2/validator/rules/locating", p2, None),
        ("any", "PUT /v2/rpc", p2, None),
    ] {
        let got = respond(&fixture, &roles.split(' ').collect::<Vec<_>>(), line, r#"{"id":"p1"}"#, answer);
        assert_eq!(got.as_deref(), Ok(reduced.unwrap_or(answer)), "{roles} {line} {answer}");
    }
}

#[test]
fn a_get_that_changes_state_shows_its_result_only_to_a_reader() {
    let policy = "
writer: { /*: [CREATE_ANY] }
owner: { '/v2/zones/:zone_id/*': [READ_OWN] }
both: { /*: [CREATE_ANY, READ_ANY], '/v2/zones/lab/*': [CREATE_ANY] }";
    let (fixture, fence) = (fixture(policy, json!({})), r#"{"id":"f9","region":[7,48]}"#);
    for (roles, path, may_read) in [
        ("writer", "/v2/zones/z1/createfence", false),
        ("writer", "/v2/license/starttrial", false),
        ("writer owner", "/v2/zones/z1/createfence", true),
        ("writer owner", "/v2/zones/z2/createfence", false),
        ("both", "/v2/zones/z2/createfence", true),
        ("both", "/v2/zones/lab/createfence", false),
        ("both", "/v1/zones/%254Cab/createfence", false),
    ] {
        let got = respond(&fixture, &roles.split(' ').collect::<Vec<_>>(), &format!("GET {path}"), "", fence);
        assert_eq!(got.as_deref(), Ok(if may_read { fence } else { r#"{"id":"f9"}"# }), "{roles} {path}");
    }
}
