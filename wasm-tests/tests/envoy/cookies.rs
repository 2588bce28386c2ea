//! A token in a cookie, on a request that another site's page has made.

use postern_wasm_tests::ishare::{DataSpace, PROVIDER, token};
use postern_wasm_tests::{Gateway, Guarded, Issuer, Request, config};
use serde_json::json;

use crate::fixtures::{holder_of, hub};

const OTHER: &str = "https://other.example";

#[test]
fn a_cookie_writes_only_from_the_gateways_origin_or_a_listed_one() {
    let (issuer, hub) = hub(json!({ "token": { "cookie": "session", "cookie_origins": ["https://app.example"] } }));
    let token = issuer.token(holder_of("admin"));
    let send = |method, path| Request::new(method, path).header("cookie", format!("a=1; session={token}; b=2"));
    let post = || send("POST", "/things").header("content-type", "text/plain");
    for (name, value) in [("origin", OTHER), ("origin", "null"), ("sec-fetch-site", "same-site")] {
        hub.refuses(post().header(name, value), 401);
        hub.refuses(send("DELETE", "/things").header(name, value), 401);
        hub.passes(send("GET", "/things").header(name, value));
        hub.passes(post().header(name, value).bearer(&token));
    }
    hub.logged(&["no_token", "`token.cookie_origins`"]);
    hub.passes(post());
    for (name, value) in
        [("origin", "http://localhost"), ("origin", "https://app.example"), ("sec-fetch-site", "same-origin")]
    {
        assert_eq!(hub.passes(post().header(name, value)).header("x-postern-subject"), Some("u1"));
    }
    let as_guest = hub.passes(send("POST", "/public/notes").header("origin", OTHER));
    assert_eq!([as_guest.header("cookie"), as_guest.header("x-postern-subject")], [Some("a=1; b=2"), None]);
}

#[test]
fn another_sites_page_cannot_make_a_get_that_changes_state() {
    let issuer = Issuer::start();
    let settings = json!({ "token": { "cookie": "session", "cookie_origins": ["https://app.example"] } });
    let hub = Guarded::new(&config(&issuer, "admin: { /*: [READ_ANY, CREATE_ANY] }", settings));
    let token = issuer.token(holder_of("admin"));
    let get = |path| Request::get(path).header("cookie", format!("session={token}"));
    for path in ["/v2/license/starttrial", "/V1/License/StartTrial.json", "/v2/zones/z1/createfence"] {
        hub.refuses(get(path).header("sec-fetch-site", "cross-site"), 401);
        hub.refuses(get(path).header("origin", OTHER), 401);
        hub.passes(get(path).header("origin", "https://app.example"));
        hub.passes(get(path).header("sec-fetch-site", "same-origin"));
        hub.passes(get(path).header("origin", OTHER).bearer(&token));
    }
    hub.logged(&["no_token", "`token.cookie_origins`"]);
    hub.passes(get("/v2/license/info").header("sec-fetch-site", "cross-site"));
}

#[test]
fn another_sites_page_cannot_use_a_management_api() {
    let issuer = Issuer::start();
    let settings = json!({ "policy": { "model": "stellio" }, "token": { "cookie": "session" } });
    let broker = Guarded::new(&config(&issuer, "{}", settings));
    let cookie = format!("session={}", issuer.token(holder_of("stellio-admin")));
    let delete = || Request::new("DELETE", "/ngsi-ld/v1/auth/permissions/urn:p:1").header("cookie", &cookie);
    broker.refuses(delete().header("origin", OTHER), 401);
    // The token counts, and only the store is missing.
    broker.refuses(delete(), 501);
}

#[test]
fn the_rule_holds_for_an_ishare_cookie() {
    let space = DataSpace::start();
    let places = json!({ "access_token": { "cookie_names": ["session"] } });
    let broker = Guarded::new(
        &space.config(json!({ "ishare": places, "token": { "cookie_origins": ["https://app.example"] } })),
    );
    let cookie = format!("session={}", token(PROVIDER, "", json!({ "sub": PROVIDER })));
    let delete = |origin| {
        let request = Request::new("DELETE", "/ngsi-ld/v1/entities/urn:ngsi-ld:DeliveryOrder:001");
        request.header("cookie", &cookie).header("origin", origin)
    };
    broker.refuses(delete(OTHER), 401);
    broker.logged(&["no_token", "`token.cookie_origins`"]);
    broker.passes(delete("https://app.example"));
}
