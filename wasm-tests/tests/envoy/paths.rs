//! The filter judges the path that the service will act on, and refuses where servers disagree.

use postern_wasm_tests::{Gateway, Guarded, Issuer, Request, config};
use serde_json::json;

use crate::fixtures::{POLICY, driver_of, holder_of, hub, reader};

#[test]
fn an_ambiguous_path_is_refused_whoever_asks() {
    let (issuer, hub) = hub(json!({}));
    let admin = issuer.token(holder_of("admin"));
    let paths = r"/public/../admin /public/%2e%2e/admin /public/.%2E/admin /public/./b /public/.. /public/..;x/admin
        /public/a;x/users /public/z1%2Fsecret /public/z1%2fsecret /public/a%5Cb /public/a\b //public/a /public//a
        /public/a// /public/%252e%252e/b /public/a%252Fb /public/a%255cb /public/%00 /public/%0a /public/%zz /public/a%
        /public/%ff /public/%c0%ae%c0%ae/admin";
    for path in paths.split_whitespace() {
        for request in [Request::get(path), Request::get(path).bearer(&admin)] {
            assert_eq!(hub.refuses(request, 400).json()["code"], 400, "{path} was refused by Envoy, not the filter");
        }
    }
    // Envoy refuses these before the filter sees them.
    hub.refuses(Request::get("/admin#/public"), 400);
    hub.refuses(Request::get(b"/public/\xff"), 400);
}

#[test]
fn each_segment_is_decoded_once_and_the_path_goes_on_as_it_came() {
    let (issuer, hub) = hub(json!({}));
    let token = issuer.token(driver_of(&["AA:BB", "p1", "50%41", "50%", "größe"]));
    for id in ["AA:BB", "AA%3ABB", "AA%3aBB", "%701", "p1/", "50%25", "gr%C3%B6%C3%9Fe", "p1?next=/../%zz"] {
        let path = format!("/v2/%70roviders/{id}");
        assert_eq!(hub.passes(Request::get(&path).bearer(&token)).target, path);
    }
    for id in ["p10", "p", "P1", "AA%253ABB", "50A", "p2?id=p1", "p2?/../p1", "p1%3F"] {
        hub.refuses(Request::get(format!("/v2/providers/{id}")).bearer(&token), 403);
    }
    // The caller owns `50%41`, which a hub that decodes twice reads as `50A`.
    hub.refuses(Request::get("/v2/providers/50%2541").bearer(&token), 400);
}

#[test]
fn only_whole_segments_match_and_the_query_plays_no_part() {
    let (issuer, hub) = hub(json!({}));
    let token = issuer.token(reader());
    hub.passes(Request::get("/v2/zones?x=1").bearer(&token));
    for path in ["/v2/zones-old", "/v2/zones.json", "/v2/Zones", "/admin?next=/public/a", "/publicity/a", "/"] {
        hub.refuses(Request::get(path).bearer(&token), 403);
    }
}

#[test]
fn a_target_that_is_no_plain_path_opens_nothing() {
    let (_issuer, hub) = hub(json!({}));
    hub.refuses(Request::get("http://localhost/v2/zones"), 401);
    for request in [Request::new("OPTIONS", "*"), Request::new("CONNECT", "localhost:1"), Request::get("health")] {
        assert!((400..500).contains(&hub.send(&request).status), "{request:?}");
    }
    assert!(hub.service.received().is_empty());
}

#[test]
fn the_proxys_own_clean_up_changes_no_right() {
    let cleaning = json!({ "normalize_path": true, "merge_slashes": true, "path_with_escaped_slashes_action": "UNESCAPE_AND_FORWARD" });
    let hub = Guarded::with(&config(&Issuer::start(), POLICY, json!({})), |site| site.connection_manager(cleaning));
    for path in ["/public/../admin", "/public/%2e%2e/admin", "/public/..%2Fadmin", "//admin"] {
        let request = Request::get(path);
        assert!(matches!(hub.send(&request).status, 400 | 401), "{path}");
    }
    assert!(hub.service.received().is_empty());
}

#[test]
fn a_prefix_is_whole_segments_and_stays_on_the_forwarded_path() {
    for prefix in ["/site/hub", "/site/hub/"] {
        let (issuer, hub) = hub(json!({ "strip_prefix": prefix }));
        let admin = issuer.token(holder_of("admin"));
        for path in ["/site/hub/health?a=1", "/site/%68ub/health"] {
            assert_eq!(hub.passes(Request::get(path)).target, path);
        }
        hub.refuses(Request::get("/site/hub/site/hub/health"), 401);
        hub.refuses(Request::get("/health"), 403);
        for path in ["/health", "/site/hubs/health", "/site/hubhealth", "/site"] {
            hub.refuses(Request::get(path).bearer(&admin), 403);
        }
        hub.refuses(Request::get("/site/hub/../hub/health"), 400);
    }
}
