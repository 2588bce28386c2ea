//! What a rule that narrows covers beyond its text, and what a caller with a partial view may ask and be told.

use postern_wasm_tests::{Gateway, Guarded, Issuer, Reply, Request, config};
use serde_json::json;

const POLICY: &str = "
auditor:
  /*: [READ_ANY]
  /v2/license/key: []
  /v2/providers/summary: [READ_OWN]
  /v2/providers/ceo: []
tag:
  /v2/providers/:provider_id/location: [UPDATE_OWN]
site:
  /v2/ws/socket/location_updates/:source_id: [READ_OWN]
installer:
  /*: [CREATE_ANY, UPDATE_ANY]
finder:
  /v2/trackables/:trackable_id/location: [READ_ANY]
";

/// A hub, and a way to get a token with some roles for the owner of `p1`.
fn hub() -> (Guarded, impl Fn(&[&str]) -> String) {
    let issuer = Issuer::start();
    let sorted = json!({ "path": "/v2/providers/locations", "query": ["sort"] });
    let hub = Guarded::new(&config(&issuer, POLICY, json!({ "deephub": { "collections": [sorted] } })));
    let owned = json!({ "provider_ids": ["p1"] });
    let token = move |roles: &[&str]| {
        issuer.token(json!({ "realm_access": { "roles": roles }, "https://deephub.io/owned_resources": owned }))
    };
    (hub, token)
}

#[test]
fn a_narrower_rule_holds_in_any_case_and_under_either_version() {
    let (hub, token) = hub();
    let get = |path: &str| Request::get(path).bearer(&token(&["auditor"]));
    for path in ["/v2/LICENSE/key", "/v2/licen%C5%BFe/%E2%84%AAey", "/v1/license/key", "/v1/providers/CEO/location"] {
        hub.refuses(get(path), 403);
    }
    hub.passes(get("/v1/License/info"));
    hub.service.reply(Reply::json(200, &json!([{ "id": "p1" }, { "id": "p2" }])));
    for path in ["/v2/providers/Summary", "/v1/providers/summary"] {
        assert_eq!(hub.send(&get(path)).json(), json!([{ "id": "p1" }]), "{path}");
    }
    let [hidden, kept] = ["CEO", "p2"].map(|id| json!({ "id": id, "provider_id": id }));
    hub.service.reply(Reply::json(200, &json!([hidden, kept])));
    for path in ["/v1/fences/f1/locations", "/v2/Fences/f1/Providers", "/v2/trackables/t1/locations"] {
        assert_eq!(hub.send(&get(path)).json(), json!([kept]), "{path}");
    }
}

#[test]
fn a_get_that_changes_the_hub_needs_a_right_to_write() {
    let (hub, token) = hub();
    for path in ["/v2/license/starttrial", "/v1/license/starttrial", "/v2/zones/z1/createfence"] {
        hub.refuses(Request::get(path).bearer(&token(&["auditor"])), 403);
        hub.passes(Request::get(path).bearer(&token(&["auditor", "installer"])));
    }
    let fence = json!({ "id": "f1", "region": [7, 48] });
    hub.service.reply(Reply::json(200, &fence));
    let create = |roles| hub.send(&Request::get("/v2/zones/z1/createfence").bearer(&token(roles))).json();
    assert_eq!([create(&["installer"]), create(&["installer", "auditor"])], [json!({ "id": "f1" }), fence]);
}

#[test]
fn a_single_item_that_names_an_excluded_id_gets_403_even_if_it_comes_in_chunks() {
    let issuer = Issuer::start();
    let hub = Guarded::with(&config(&issuer, POLICY, json!({})), |site| site.hold_headers());
    let token = issuer.token(json!({ "realm_access": { "roles": ["auditor"] } }));
    for (tag, status) in [("ceo", 403), ("p2", 200)] {
        let feature = json!({ "type": "Feature", "properties": { "provider_id": tag, "note": "x".repeat(3000) } });
        let body = format!(r#"{{"type":"FeatureCollection","features":[{feature}]}}"#);
        hub.service.reply(Reply::status(200).body(body).chunked(64));
        let response = hub.send(&Request::get("/v2/trackables/t1/location?geojson=true").bearer(&token));
        assert_eq!((response.status, response.whole), (status, true), "{tag}");
    }
}

#[test]
fn a_caller_who_has_lost_their_last_source_reports_for_none() {
    let (hub, token) = hub();
    let location = json!({ "provider_id": "p1", "source": "hall" });
    let report = |roles| Request::new("PUT", "/v2/providers/p1/location").bearer(&token(roles)).json(&location);
    hub.refuses_body(report(&["tag", "site"]), 403);
    hub.passes(report(&["tag"]));
}

#[test]
fn a_filtered_caller_sorts_only_where_the_collection_lists_it() {
    let (hub, token) = hub();
    let get = |target: &str| Request::get(target).bearer(&token(&["auditor"]));
    hub.service.reply(Reply::json(200, &json!([])));
    for target in ["/v2/providers/summary?sort=name&limit=1", "/v2/fences/f1/locations?sort=speed"] {
        hub.refuses(get(target), 403);
    }
    for target in
        ["/v2/providers/summary?limit=1", "/v2/providers/locations?sort=speed&crs=local", "/v2/anchors?sort=id"]
    {
        hub.passes(get(target));
    }
}

#[test]
fn a_writer_who_may_not_read_gets_the_status_the_location_and_the_new_id() {
    let (hub, token) = hub();
    let write = |line: &str, roles| {
        let (method, path) = line.split_once(' ').unwrap();
        hub.send(&Request::new(method, path).bearer(&token(roles)).json(&json!({ "name": "Dock" })))
    };
    let zone = json!({ "id": "z1", "name": "Dock", "position": [7, 48] });
    hub.service.reply(Reply::json(201, &zone).header("location", "/v2/zones/z1").header("x-name", "Dock"));
    let created = write("POST /v2/zones", &["installer"]);
    assert_eq!((created.status, created.json()), (201, json!({ "id": "z1" })));
    assert_eq!([created.header("location"), created.header("x-name")], [Some("/v2/zones/z1"), None]);

    hub.service.reply(Reply::json(200, &zone));
    assert_eq!(write("PUT /v2/zones/z1", &["installer"]).json(), json!({}));
    assert_eq!(write("PUT /v2/zones/z1", &["installer", "auditor"]).json(), zone);
    assert_eq!(write("PUT /v2/zones/z1/transform", &["installer"]).json(), zone);
}

#[test]
fn whoever_locates_trackables_attaches_no_tag_that_they_may_not_locate() {
    let (hub, token) = hub();
    let attach = |tag: &str, roles| {
        Request::new("PUT", "/v2/trackables/t1").bearer(&token(roles)).json(&json!({ "location_providers": [tag] }))
    };
    hub.refuses_body(attach("p2", &["installer", "finder"]), 403);
    hub.passes(attach("p1", &["installer", "finder"]));
    hub.passes(attach("p2", &["installer"]));
}
