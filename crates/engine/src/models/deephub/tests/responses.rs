//! What an exclusion takes out of the responses below an item.

use serde_json::json;

use super::fixture;
use crate::Reason::*;
use crate::authz::{Obligation, RequestContext, UpstreamResponse};
use crate::base::{Headers, HostResponse, Reason};
use crate::testing::{request, token};

const POLICY: &str = "
staff: { /v2/*: [READ_ANY], /v2/providers/ceo: [], /v2/fences/vault: [], /v2/trackables/car/location: [READ_ANY] }
supervisor: { '/v2/fences/:fence_id/*': [READ_OWN], /v2/providers/ceo: [] }
guard: { '/v2/fences/:fence_id/*': [READ_OWN] }";

const CEO: &str = r#"{"provider_id":"ceo"}"#;
const OTHER: &str = r#"{"provider_id":"p2"}"#;

/// What the client gets of `body`, which comes in small pieces.
fn get(roles: &[&str], path: &str, body: &str) -> Result<String, Reason> {
    let (fixture, owned) = (fixture(POLICY, json!({})), json!({ "fence_ids": ["f1"] }));
    let token = token(1, json!({ "realm_access": { "roles": roles }, "https://deephub.io/owned_resources": owned }));
    let cx = RequestContext::new(&fixture.authorizer.env, request("GET", path, Some(&token)));
    let permit = fixture.finish(cx.decide(), &[], &|call| panic!("unexpected {call:?}")).map_err(|it| it.reason)?;
    let Obligation::Filter(guard) = permit.obligation else { return Ok(body.into()) };
    let (response, step) = UpstreamResponse::start(&cx, guard, 200, Headers::default());
    let mut chunks = body.as_bytes().chunks(3).map(<[u8]>::to_vec);
    step.finish(|_| HostResponse::Chunk(chunks.next())).map_err(|it| it.reason)?;
    Ok(String::from_utf8(response.take_sent()).unwrap())
}

#[test]
fn a_list_below_an_item_heeds_exclusions() {
    for (path, hidden, shown) in [
        ("fences/f1/locations", CEO, OTHER),
        ("fences/f1/locations.json", CEO, OTHER),
        ("trackables/t1/locations", CEO, OTHER),
        ("fences/f1/motions", r#"{"id":"t1","location":{"provider_id":"ceo"}}"#, r#"{"id":"t2"}"#),
        ("fences/f1/providers", r#"{"id":"ceo"}"#, r#"{"id":"p2"}"#),
        ("trackables/t1/providers", r#""ceo""#, r#""p2""#),
        ("fences/f1/trackables", r#"{"id":"t1","location_providers":["ceo"]}"#, r#"{"id":"t2"}"#),
        ("providers/p2/fences", r#"{"id":"vault"}"#, r#"{"id":"f2"}"#),
    ] {
        let got = get(&["staff"], &format!("/v2/{path}"), &format!("[{hidden},{shown}]"));
        assert_eq!(got, Ok(format!("[{shown}]")), "{path}");
    }
    let (inside, both) = ("/v2/fences/f1/locations", format!("[{CEO},{OTHER}]"));
    assert_eq!(get(&["supervisor"], inside, &both), Ok(format!("[{OTHER}]")));
    assert_eq!(get(&["supervisor", "guard"], inside, &both), Ok(both.clone()));
    assert_eq!(get(&["supervisor"], "/v2/fences/f2/locations", &both), Err(NotOwner));
}

#[test]
fn a_trackables_position_is_withheld_where_it_is_a_hidden_tags() {
    let feature = format!(r#"{{"type":"Feature","properties":{CEO}}}"#);
    for (path, body, refusal) in [
        ("t1/location", OTHER, None),
        ("t1/location", "", None),
        ("t1/location", CEO, Some(NoRight)),
        ("t1/location?geojson=true", feature.as_str(), Some(NoRight)),
        ("t1/location", r#"{"provider_id":"p2""#, Some(UnfilterableResponse)),
        ("t1/motion", r#"{"id":"t1","location":{"provider_id":"ceo"}}"#, Some(NoRight)),
        ("car/location", CEO, None),
    ] {
        let got = get(&["staff"], &format!("/v2/trackables/{path}"), body);
        assert_eq!(got, refusal.map_or(Ok(body.to_owned()), Err), "{path} {body}");
    }
}

#[test]
fn an_exclusion_does_not_spoil_an_empty_list_that_is_written_as_null() {
    for body in ["null", "null\n"] {
        assert_eq!(get(&["staff"], "/v2/providers", body), Ok(body.to_owned()));
    }
    for body in ["nul", "", r#"null["ceo"]"#] {
        assert_eq!(get(&["staff"], "/v2/providers", body), Err(UnfilterableResponse), "{body}");
    }
}
