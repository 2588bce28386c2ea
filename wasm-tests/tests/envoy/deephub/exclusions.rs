//! An exclusion holds for every spelling of its path, and in lists and bodies.

use postern_wasm_tests::{Gateway, Guarded, Issuer, Reply, Request, config};
use serde_json::{Value, json};

const CHIEF: &str = "bbbbbbbb-0000-4000-8000-000000000003";

const POLICY: &str = "
staff:
  /v2/*: [CREATE_ANY, READ_ANY, UPDATE_ANY, DELETE_ANY]
  /v2/providers/ceo: []
  /v2/providers/ceo/*: []
  /v2/trackables/bbbbbbbb-0000-4000-8000-000000000003: []
  /api/*: [READ_ANY]
  /api/orders/7: []
customer:
  /api/*: [READ_ANY]
  /api/orders: [READ_OWN]
assistant:
  /v2/providers/:provider_id: [READ_OWN]
  /v2/providers/:provider_id/*: [READ_OWN]
";

/// A hub, and a way to get a token with some roles.
fn hub() -> (Guarded, impl Fn(&[&str]) -> String) {
    let issuer = Issuer::start();
    let orders = json!({ "path": "/api/orders", "owner_field": "owner.id", "claim_list": "user_ids" });
    let hub = Guarded::new(&config(&issuer, POLICY, json!({ "deephub": { "collections": [orders] } })));
    let owned = json!({ "provider_ids": ["ceo"], "user_ids": ["3"] });
    let token = move |roles: &[&str]| {
        issuer.token(json!({ "realm_access": { "roles": roles }, "https://deephub.io/owned_resources": owned }))
    };
    (hub, token)
}

fn list(hub: &Guarded, path: &str, token: &str, items: &[Value]) -> Value {
    hub.service.reply(Reply::json(200, &json!(items)));
    hub.send(&Request::get(path).bearer(token)).json()
}

#[test]
fn no_spelling_gets_round_an_exclusion() {
    let (hub, token) = hub();
    let staff = token(&["staff"]);
    let uuids = [CHIEF.to_uppercase(), CHIEF.replace('-', ""), format!("urn:uuid:{CHIEF}"), format!("%7B{CHIEF}!")];
    let others = ["providers/%2563eo", "providers/ceo.json", "providers/ce%256f/location"].map(String::from);
    for rest in uuids.map(|id| format!("trackables/{id}")).into_iter().chain(others) {
        for method in ["GET", "PUT", "DELETE"] {
            hub.refuses(Request::new(method, format!("/v2/{rest}")).bearer(&staff), 403);
        }
    }
    for rest in
        ["providers/ceo2", "providers/tag.1", "providers/a%2520b", "trackables/BBBBBBBB-0000-4000-8000-000000000001"]
    {
        hub.passes(Request::get(format!("/v2/{rest}")).bearer(&staff));
    }
}

#[test]
fn a_list_leaves_out_every_item_that_names_a_hidden_id() {
    let (hub, token) = hub();
    let (staff, with_assistant) = (token(&["staff"]), token(&["staff", "assistant"]));
    let motion = |id, tag| json!({ "id": id, "location": { "provider_id": tag } });
    for (path, kept, hidden) in [
        ("/v2/providers", json!("tag-1"), json!("ceo")),
        ("/v2/providers/summary", json!({ "id": "tag-1" }), json!({ "id": "ceo" })),
        ("/v2/providers/locations", json!({ "provider_id": "tag-1" }), json!({ "provider_id": "ceo" })),
        ("/v2/trackables/motions", motion("t1", "tag-1"), motion("t2", "ceo")),
    ] {
        let items = [hidden, kept.clone()];
        assert_eq!(list(&hub, path, &staff, &items), json!([kept]), "{path}");
        assert_eq!(list(&hub, path, &with_assistant, &items), json!(items), "roles add up on {path}");
    }
    assert_eq!(list(&hub, "/v2/trackables", &staff, &[json!(CHIEF.to_uppercase()), json!("t1")]), json!(["t1"]));

    hub.service.reply(Reply::json(200, &json!({ "no": "list" })));
    assert_eq!(hub.send(&Request::get("/v2/fences").bearer(&staff)).json(), json!({ "no": "list" }));
}

#[test]
fn a_hidden_tag_shows_neither_inside_a_fence_nor_through_its_trackable() {
    let (hub, token) = hub();
    let (staff, [hidden, kept]) = (token(&["staff"]), ["ceo", "tag-1"].map(|id| json!({ "provider_id": id })));
    assert_eq!(list(&hub, "/v2/fences/f1/locations", &staff, &[hidden.clone(), kept.clone()]), json!([kept]));
    let position = |location: &Value| {
        hub.service.reply(Reply::json(200, location));
        hub.send(&Request::get("/v2/trackables/t1/location").bearer(&staff))
    };
    assert_eq!(position(&kept).json(), kept);
    // Without `hold_headers` the status has left by then.
    let withheld = position(&hidden);
    assert!(!withheld.whole && withheld.body.is_empty(), "{withheld:?}");
}

#[test]
fn a_configured_list_is_filtered_under_any_suffix_and_by_a_nested_integer() {
    let (hub, token) = hub();
    let orders = [json!({ "id": 7, "owner": { "id": 3 } }), json!({ "id": 8, "owner": { "id": 4 } })];
    for path in ["/api/orders", "/api/orders.json"] {
        assert_eq!(list(&hub, path, &token(&["customer"]), &orders), json!([orders[0]]), "{path}");
        assert_eq!(list(&hub, path, &token(&["staff"]), &orders), json!([orders[1]]), "{path}");
    }
}

#[test]
fn a_write_may_not_name_a_hidden_id() {
    let (hub, token) = hub();
    let staff = token(&["staff"]);
    let batch = |tag| {
        let locations = json!([{ "provider_id": "tag-1" }, { "provider_id": tag }]);
        Request::new("POST", "/v2/providers/locations").bearer(&staff).json(&locations)
    };
    hub.passes(batch("tag-2"));
    hub.refuses_body(batch("ceo"), 403);
    hub.refuses(Request::new("DELETE", "/v2/providers").bearer(&staff), 403);
}
