//! Where a token may be, headers that could mislead the service, and what the service and the client are told.

use postern_wasm_tests::{Gateway, Guarded, Issuer, Received, Request, config};
use serde_json::{Value, json};

use crate::fixtures::{POLICY, driver_of, holder_of, hub, on_each_listener, reader, zones};

const ORIGIN: &str = "https://app.example";

fn preflight() -> Request {
    Request::new("OPTIONS", "/v2/zones").header("origin", ORIGIN).header("access-control-request-method", "GET")
}

/// The identity headers that reached the service, under any spelling that it might read as ours.
fn identity(received: &Received) -> Vec<String> {
    let is_ours = |name: &str| name.to_lowercase().replace(['_', '.'], "-").starts_with("x-postern-");
    let ours = received.headers.0.iter().chain(&received.trailers.0).filter(|(name, _)| is_ours(name));
    ours.map(|(name, value)| format!("{name}: {}", String::from_utf8_lossy(value))).collect()
}

fn identity_of_u1(issuer: &Issuer) -> [String; 2] {
    ["x-postern-subject: u1".into(), format!("x-postern-issuer: {}", issuer.url())]
}

fn forged(request: Request) -> Request {
    let names =
        ["x-postern-subject", "X-Postern-Subject", "x_postern_subject", "x.postern.subject", "x-postern-issuer"];
    names.iter().fold(request, |request, name| request.header(name, "root"))
}

#[test]
fn the_scheme_has_any_case_and_any_spaces_after_it() {
    let (issuer, hub) = hub(json!({}));
    let token = issuer.token(reader());
    for scheme in ["bearer ", "BEARER   "] {
        let value = format!("{scheme}{token}");
        let received = hub.passes(Request::get("/v2/zones").header("AUTHORIZATION", &value));
        assert_eq!(received.header("authorization"), Some(value.as_str()));
    }
    hub.refuses(Request::get("/v2/zones").header("authorization", format!("Bearer{token}")), 401);
}

#[test]
fn two_tokens_are_ambiguous() {
    let (issuer, hub) = hub(json!({}));
    let token = issuer.token(reader());
    for request in [
        zones(&token).bearer(&token),
        zones(&token).header("Authorization", "Basic dTpw"),
        Request::get("/v2/zones").header("authorization", "Basic dTpw").bearer(&token),
        Request::get("/v2/zones?access_token=other").bearer(&token),
        Request::get("/v2/zones?a=1&%61ccess_token=other").bearer(&token),
    ] {
        let response = hub.refuses(request, 400);
        assert!(response.header("www-authenticate").unwrap().contains("invalid_request"), "{response:?}");
    }
}

#[test]
fn cookies_and_parameters_hold_no_token_by_default() {
    let (issuer, hub) = hub(json!({}));
    let token = issuer.token(reader());
    hub.refuses(Request::get(format!("/v2/zones?access_token={token}")), 401);
    hub.refuses(Request::get("/v2/zones").header("cookie", format!("access_token={token}")), 401);
}

#[test]
fn a_named_cookie_holds_the_token() {
    let (issuer, hub) = hub(json!({ "token": { "cookie": "session" } }));
    let (token, other) = (issuer.token(reader()), issuer.token(holder_of("admin")));
    let with = |cookie: String| Request::get("/v2/zones").header("cookie", cookie);
    hub.passes(with(format!("theme=dark; session={token}; a=b")));
    hub.passes(with("theme=dark".into()).header("cookie", format!("session={token}")));
    hub.refuses(with(format!("my_session={token}")), 401);
    hub.refuses(Request::get("/health").header("cookie", "session=abc"), 401);
    hub.refuses(with(format!("session={token}; session={other}")), 400);
    hub.refuses(with(format!("session={other}")).bearer(&token), 400);
}

#[test]
fn a_named_parameter_holds_the_token_and_goes_no_further() {
    let (issuer, hub) = hub(json!({ "token": { "query_parameter": "jwt" }, "log": { "decisions": "all" } }));
    let token = issuer.token(reader());
    assert_eq!(hub.passes(Request::get(format!("/v2/zones?a=%20&jwt={token}&b"))).target, "/v2/zones?a=%20&b");
    assert_eq!(hub.passes(Request::get(format!("/v2/zones?jwt={token}"))).target, "/v2/zones");
    hub.refuses(Request::get(format!("/v2/zones?jwt={token}&jwt={token}")), 400);
    hub.refuses(Request::get(format!("/v2/zones?jwt={token}")).bearer(&token), 400);
    hub.refuses(Request::get(format!("/v2/fences?jwt={token}")), 403);
    hub.logged(&["/v2/fences"]);
    assert!(!hub.log().contains(token.rsplit('.').next().unwrap()));
}

#[test]
fn bytes_that_are_not_utf8_are_decided_as_usual() {
    let (issuer, hub) = hub(json!({ "token": { "cookie": "session" } }));
    let odd = |request: Request| {
        ["user-agent", "cookie", "x-request-id", "origin"].iter().fold(request, |r, name| r.header(name, b"a\xa1\xff"))
    };
    hub.passes(odd(zones(&issuer.token(reader()))));
    hub.refuses(odd(Request::get("/v2/zones")), 401);
    hub.refuses(Request::get("/health").header("authorization", b"Bearer \xa1.\xff.\xfe"), 401);
}

#[test]
fn the_service_learns_the_subject_and_never_a_clients_claim_to_one() {
    for mode in ["enforce", "audit"] {
        let (issuer, hub) = hub(json!({ "mode": mode, "allow_preflight": true }));
        let token = issuer.token(reader());
        assert_eq!(identity(&hub.passes(forged(zones(&token)))), identity_of_u1(&issuer));
        let nameless = issuer.token(json!({ "realm_access": { "roles": ["reader"] } }));
        let trailing = Request::new("POST", "/public/a").body("a").chunked(1).trailer("x-postern-subject", "root");
        for request in [Request::get("/health"), zones(&nameless), preflight(), trailing] {
            assert_eq!(identity(&hub.passes(forged(request))), [""; 0], "{mode}");
        }
    }
}

#[test]
fn a_client_cannot_have_the_subject_taken_off() {
    let (issuer, hub) = hub(json!({}));
    let request = zones(&issuer.token(reader())).header("connection", "keep-alive, x-postern-subject");
    assert_eq!(identity(&hub.passes(request)), identity_of_u1(&issuer));
}

#[test]
fn a_checked_body_goes_on_under_the_filters_own_label() {
    let issuer = Issuer::start();
    let token = issuer.token(driver_of(&["p1"]));
    let create = || Request::new("POST", "/v2/providers").body(r#"{"id":"p1","name":"&id=p2&"}"#);
    on_each_listener(&config(&issuer, POLICY, json!({ "token": { "cookie": "session" } })), |hub| {
        for (labels, want) in [
            (&[][..], "application/json"),
            (&["application/x-www-form-urlencoded"], "application/json"),
            (&["application/json", "multipart/form-data; boundary=x"], "application/json"),
            (&["application/merge-patch+json; charset=latin1"], "application/merge-patch+json"),
        ] {
            let request = labels.iter().fold(create(), |request, label| request.header("content-type", label));
            let received = hub.passes(request.header("content_type", "text/plain").bearer(&token));
            assert_eq!((received.headers.all("content-type"), received.header("content_type")), (vec![want], None));
        }
        let with_cookie = || create().header("cookie", format!("session={token}"));
        hub.refuses(with_cookie(), 415);
        hub.refuses(with_cookie().header("content-type", "text/plain"), 415);
        hub.passes(with_cookie().header("content-type", "application/json; charset=utf-8"));
        hub.passes(with_cookie().header("content-type", "text/plain").bearer(&token));
        let unchecked = Request::new("POST", "/public/a").header("content-type", "text/csv").body("a,b");
        assert_eq!(hub.passes(unchecked).header("content-type"), Some("text/csv"));
    });
}

#[test]
fn a_clients_text_starts_no_line_and_no_escape_sequence_in_the_log() {
    let (issuer, hub) = hub(json!({}));
    let odd = "a\u{9b}b\u{85}c\u{2028}d";
    hub.refuses(Request::get("/v2/zones").header("x-request-id", odd), 401);
    hub.refuses(zones(&issuer.token(json!({ "sub": odd }))), 403);
    for field in ["request_id", "subject"] {
        hub.logged(&[&format!(r#""{field}":"a\u009bb\u0085c\u2028d""#)]);
    }
}

#[test]
fn an_odd_subject_is_never_copied_raw() {
    let (issuer, hub) = hub(json!({ "log": { "decisions": "all" } }));
    for (sub, header) in [
        (json!("auth0|a@b.example"), Some("auth0|a@b.example")),
        (json!("a\r\nx-admin: 1\0"), Some("a%0D%0Ax-admin: 1%00")),
        (json!("Zoë"), Some("Zo%C3%AB")),
        (json!({ "id": 7 }), None),
    ] {
        let mut claims = reader();
        claims["sub"] = sub;
        let received = hub.passes(zones(&issuer.token(claims)));
        assert_eq!(received.header("x-postern-subject").map(|value| value.replace("%20", " ")).as_deref(), header);
        assert_eq!(received.header("x-admin"), None);
    }
    hub.logged(&[r"a\r\nx-admin"]);
}

#[test]
fn a_method_override_is_refused() {
    let (_issuer, hub) = hub(json!({}));
    hub.passes(Request::new("POST", "/public/a").body(""));
    for name in ["X-HTTP-Method-Override", "x-http-method", "X-Method-Override", "x_http_method_override"] {
        hub.refuses(Request::new("POST", "/public/a").header(name, "DELETE").body(""), 400);
        hub.refuses(Request::get("/public/a").header(name, "DELETE"), 400);
    }
    hub.refuses(Request::new("POST", "/public/a?_method=DELETE").body(""), 400);
    hub.passes(Request::new("POST", "/public/a?method=nearest").body(""));
    assert_eq!(
        hub.passes(Request::get("/public/a").header("x-original-url", "/v2/zones")).header("x-original-url"),
        None
    );
}

#[test]
fn a_preflight_passes_only_where_allowed() {
    hub(json!({})).1.refuses(preflight(), 401);

    let (_issuer, hub) = hub(json!({ "allow_preflight": true }));
    hub.passes(preflight());
    hub.refuses(Request::new("OPTIONS", "/v2/zones").header("origin", ORIGIN), 401);
    hub.refuses(Request::new("OPTIONS", "/v2/zones").header("access-control-request-method", "GET"), 401);
    let (mut get, mut ambiguous) = (preflight(), preflight());
    get.method = "GET".into();
    ambiguous.target = "/public/../v2/zones".into();
    hub.refuses(get, 401);
    hub.refuses(ambiguous, 400);
}

#[test]
fn a_preflight_does_not_carry_the_query_token_to_the_service() {
    let (issuer, hub) = hub(json!({ "allow_preflight": true, "token": { "query_parameter": "t" } }));
    let mut request = preflight();
    request.target = format!("/v2/zones?a=1&t={}", issuer.token(reader())).into();
    assert_eq!(hub.passes(request).target, "/v2/zones?a=1");
}

#[test]
fn a_page_can_read_a_refusal_behind_the_cors_filter() {
    let issuer = Issuer::start();
    let hub = Guarded::with(&config(&issuer, POLICY, json!({})), |site| site.cors(ORIGIN));
    let stranger = issuer.token(holder_of("stranger"));
    for (request, status) in [
        (preflight(), 200),
        (Request::get("/v2/zones").header("origin", ORIGIN), 401),
        (zones(&stranger).header("origin", ORIGIN), 403),
    ] {
        assert_eq!(hub.refuses(request, status).header("access-control-allow-origin"), Some(ORIGIN));
    }
    let elsewhere = Request::get("/v2/zones").header("origin", "https://other.example");
    assert_eq!(hub.refuses(elsewhere, 401).header("access-control-allow-origin"), None);
}

#[test]
fn refusals_have_the_hubs_error_body() {
    let (issuer, hub) = hub(json!({}));
    for (request, status, kind) in [
        (Request::get("/a//\"b"), 400, "com.flowcate.http.bad_request"),
        (Request::get("/v2/zones"), 401, "com.flowcate.auth.authenticated"),
        (Request::get("/%22a").bearer(&issuer.token(reader())), 403, "com.flowcate.auth.permission"),
    ] {
        let response = hub.refuses(request, status);
        assert_eq!(response.header("content-type"), Some("application/json"));
        let body: Value = response.json();
        assert_eq!((&body["type"], &body["code"]), (&json!(kind), &json!(status)));
        assert!(body["message"].as_str().is_some_and(|message| !message.is_empty()));
    }
    assert_eq!(hub.refuses(Request::new("HEAD", "/v2/zones"), 401).body, b"");
}

#[test]
fn force_https_is_met_by_tls_and_by_no_header() {
    let config = config(&Issuer::start(), POLICY, json!({ "force_https": true }));
    Guarded::with(&config, |site| site.tls()).passes(Request::get("/health"));
    for plain in [Guarded::new(&config), Guarded::with(&config, |site| site.http2())] {
        plain.refuses(Request::get("/health"), 403);
        for (name, value) in [("x-forwarded-proto", "https"), ("forwarded", "proto=https"), ("x-forwarded-ssl", "on")] {
            plain.refuses(Request::get("/health").header(name, value), 403);
        }
    }
}

#[test]
fn behind_a_tls_terminator_its_header_is_believed() {
    let (_issuer, hub) = hub(json!({ "force_https": true, "trust_forwarded_proto": true }));
    let via = |proto: &str| Request::get("/health").header("x-forwarded-proto", proto);
    hub.passes(via("https"));
    hub.refuses(via("http"), 403);
    hub.refuses(via("https").header("x-forwarded-proto", "http"), 403);
    hub.refuses(Request::get("/health"), 403);
}
