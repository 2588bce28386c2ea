mod reach;

use std::cell::Cell;

use serde_json::{Value, json};

use super::service_path::ServicePath;
use crate::base::{Call, Request, Response};
use crate::testing::{Fixture, ISSUER, errors_in, jwks, request, token};

fn fixture(policy: &str) -> Fixture {
    Fixture::new(json!({ "policy": { "model": "orchestra", "inline": policy } }))
}

fn member_of(groups: Value) -> Value {
    let mut groups = groups.as_array().unwrap().clone();
    groups.push(json!({ "name": "Staff", "parent": "T", "clientRoles": ["entity:read", "device:data"] }));
    json!({ "sub": "u", "tenants": [{ "name": "T", "groups": groups }] })
}

fn path_group(name: &str, parent: &str) -> Value {
    json!({ "name": name, "parent": parent, "is_servicepath": true })
}

fn read(claims: Value, headers: &[(&str, &str)]) -> Request {
    let mut request = request("GET", "/v2/entities", Some(&token(1, claims)));
    headers.iter().for_each(|(name, value)| request.headers.push(name, *value));
    request
}

#[test]
fn service_paths_are_read_as_orion_reads_them() {
    let (eleven_paths, eleven_levels, long_level) = (["/a"; 11].join(","), "/a".repeat(11), format!("/{:051}", 0));
    for bad in ["a", "/a//b", "//a", "/a/#/b", "/a#", "/a,", ",/a", "/a b", "/ü", "/..", "/a\t,/b"] {
        assert_eq!(ServicePath::requested_list(bad), None, "{bad}");
    }
    for bad in [eleven_paths, eleven_levels, long_level] {
        assert_eq!(ServicePath::requested_list(&bad), None, "{bad}");
    }
    let paths = ServicePath::requested_list("/ , /#,/a//, /a/b/#/").unwrap();
    assert_eq!(paths.iter().map(ToString::to_string).collect::<Vec<_>>(), ["/", "/", "/a", "/a/b"]);
    assert_eq!(ServicePath::permitted("/a/#"), None);
}

#[test]
fn a_permitted_path_covers_by_whole_levels() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut draw = || (0..random.usize(1..4)).map(|_| ["/a", "/ab", "/A"][random.usize(..3)]).collect::<String>();
    for _ in 0..2000 {
        let (permitted, requested) = (draw(), draw());
        let covers = ServicePath::permitted(&permitted).unwrap().covers(&ServicePath::requested(&requested).unwrap());
        assert_eq!(covers, format!("{requested}/").starts_with(&format!("{permitted}/")), "{permitted} {requested}");
    }
}

#[test]
fn a_path_from_groups_needs_one_unbroken_chain() {
    let (group, fixture) = (path_group, fixture("{}"));
    let plain = |name: &str, parent: &str| json!({ "name": name, "parent": parent });
    for (groups, path, want) in [
        (json!([plain("A", "T"), group("B", "A")]), "/A/B", 200),
        (json!([plain("A", "T"), group("B", "A")]), "/A", 403),
        (json!([{ "name": "T" }, group("B", "T")]), "/B", 200),
        (json!([group("B", "A")]), "/A/B", 403),
        (json!([group("B", "A")]), "/B", 403),
        (json!([group("A", "B"), group("B", "A")]), "/A/B", 403),
        (json!([plain("A", "T"), plain("C", "T"), plain("A", "C"), group("B", "A")]), "/A/B", 403),
        (json!([plain("T", "T"), group("B", "T")]), "/B", 403),
        (json!([group("A/B", "T")]), "/A/B", 403),
        (json!([group("", "T")]), "/A", 403),
    ] {
        let request = read(member_of(groups.clone()), &[("fiware-service", "T"), ("fiware-servicepath", path)]);
        assert_eq!(fixture.plain_status(request), want, "{groups} {path}");
    }
}

#[test]
fn a_header_that_the_service_could_read_differently_is_refused() {
    let status = |extra| {
        let headers = [("fiware-service", "T"), ("fiware-servicepath", "/A"), extra];
        fixture("{}").plain_status(read(member_of(json!([path_group("A", "T")])), &headers))
    };
    assert_eq!(status(("accept", "*/*")), 200);
    for extra in [
        ("fiware-service", "T"),
        ("fiware-servicepath", "/B"),
        ("fiware_service", "U"),
        ("ngsild-tenant", ""),
        ("connection", "close, Fiware-ServicePath"),
    ] {
        assert_eq!(status(extra), 400, "{extra:?}");
    }
}

#[test]
fn only_an_ngsi_ld_id_may_hold_a_slash_and_it_hides_no_route() {
    let fixture = fixture(
        "{ tenant_wide_roles: ['entity:read'], routes: [{ path: /ngsi-ld/v1/entities/*/secret, realm_role: a }] }",
    );
    let token = token(1, member_of(json!([])));
    for (path, want) in [
        ("/ngsi-ld/v1/entities/https:%2F%2Fexample.org%2Fs1", 200),
        ("/ngsi-ld/v1/entities/a%2Fsecret", 400),
        ("/ngsi-ld/v1/entities/a%2F%2Fsecret%2F", 400),
        ("/ngsi-ld/v1/entities/a%2F..%2Fb", 400),
        ("/ngsi-ld/v1%2Fentities", 400),
        ("/v2/entities/a%2Fb", 400),
        ("/v2/entities/ab", 200),
    ] {
        let mut request = request("GET", path, Some(&token));
        request.headers.push(if path.starts_with("/v2") { "fiware-service" } else { "ngsild-tenant" }, "T");
        assert_eq!(fixture.plain_status(request), want, "{path}");
    }
}

#[test]
fn a_device_key_comes_once() {
    let token = token(1, member_of(json!([path_group("A", "T")])));
    let status = |query: &str| fixture("{}").plain_status(request("POST", &format!("/iot/d?{query}"), Some(&token)));
    assert_eq!([status("k=VDovQTp4"), status("%6b=VDovQTp4&i=1"), status("k=VDovQjp4")], [200, 200, 403]);
    for query in ["i=1", "k=", "k=!!", "k=VA", "k=VDovQTp4&k=VDovQTp4", "k=VDovQTp4&k[]=x", "k%5B0%5D=VDovQTp4"] {
        assert_eq!(status(query), 400, "{query}");
    }
}

#[test]
fn userinfo_is_asked_once_a_minute_and_its_failures_allow_nothing() {
    let issuer = json!({ "issuer": ISSUER, "audiences": ["hub"], "jwks": jwks(&[1]), "userinfo": true });
    let fixture = Fixture::new(json!({ "issuers": [issuer], "policy": { "model": "orchestra", "inline": "{}" } }));
    let (asked, status) = (Cell::new(0), Cell::new(200));
    let server = |call: &Call| match call.url.target.as_str() {
        "/me" => {
            asked.set(asked.get() + 1);
            Response::json(status.get(), &member_of(json!([path_group("A", "T")])))
        }
        _ => Response::json(200, &json!({ "issuer": ISSUER, "userinfo_endpoint": format!("{ISSUER}/me") })),
    };
    let ask = |claims| fixture.status(read(claims, &[("fiware-service", "T"), ("fiware-servicepath", "/A")]), &server);
    assert_eq!((ask(json!({ "sub": "u" })), ask(json!({ "sub": "u" })), asked.get()), (200, 200, 1));
    assert_eq!((ask(json!({ "sub": "u", "tenants": [] })), asked.get()), (403, 1));
    assert_eq!(ask(json!({ "sub": "u", "fiware-services": { "T": ["/B"] } })), 403);
    assert_eq!([ask(json!({ "sub": "v" })), ask(json!({}))], [401, 401]);
    fixture.pass_time(61.0);
    for (response_status, want) in [(401, 401), (403, 401), (500, 503), (302, 503), (200, 200)] {
        status.set(response_status);
        assert_eq!(ask(json!({ "sub": "u" })), want, "{response_status}");
    }
}

#[test]
fn only_the_gate_admits_an_upgrade() {
    let fixture = fixture("routes: [{ path: /ro, methods: [GET], realm_role: a }, { path: /app, realm_role: a }]");
    let status = |path, role: &str| {
        let mut upgrade = request("GET", path, Some(&token(1, json!({ "realm_access": { "roles": [role] } }))));
        upgrade.headers.push("upgrade", "websocket");
        fixture.plain_status(upgrade)
    };
    assert_eq!([status("/app", "a"), status("/app", "b"), status("/ro", "a")], [200, 403, 403]);
}

#[test]
fn a_right_in_one_tenant_lets_nobody_write_on_a_socket() {
    let fixture =
        fixture("routes: [{ path: /app, methods: [GET], realm_role: a }, { path: /app, scope: 'entity:read' }]");
    let mut claims = member_of(json!([path_group("A", "T")]));
    claims["realm_access"] = json!({ "roles": ["a"] });
    let status = |method, more: &[(&str, &str)]| {
        let mut request = request(method, "/app", Some(&token(1, claims.clone())));
        let headers = [("fiware-service", "T"), ("fiware-servicepath", "/A")];
        headers.iter().chain(more).for_each(|(name, value)| request.headers.push(name, *value));
        fixture.plain_status(request)
    };
    assert_eq!([status("GET", &[]), status("POST", &[]), status("GET", &[("upgrade", "websocket")])], [200, 200, 403]);
}

#[test]
fn a_route_that_could_be_wider_than_meant_is_refused() {
    for (route, cause) in [
        ("{ path: /a }", "exactly one of"),
        ("{ path: /a, scope: s, realm_role: r }", "exactly one of"),
        ("{ path: /a, scope: s, tenant: T }", "`tenant` goes with"),
        ("{ path: /a, realm_role: r, api: ld }", "`api` goes with"),
        ("{ path: /a, realm_role: r, tenant: }", "`tenant` is empty"),
        ("{ path: /a, scope: s, methods: [] }", "`methods` is empty"),
        ("{ path: /a, scope: s, methods: [get] }", "capitals"),
        ("{ path: /a*, scope: s }", "whole segment"),
        ("{ path: /a, scope: s, method: GET }", "did you mean `methods`"),
    ] {
        let found = errors_in("orchestra", &format!("routes:\n  - {route}"));
        assert!(found.starts_with("line 2") && found.contains(cause), "{route}: {found}");
    }
    assert!(errors_in("orchestra", "# nothing").contains("empty"));
}

fn status_in_tenant(policy: &str, roles: &[&str], line: &str, headers: &[(&str, &str)]) -> u16 {
    let claims = json!({ "sub": "u", "tenants": { "T": { "roles": roles }, "U": { "roles": roles } }, "fiware-services": { "T": ["/A"], "U": ["/"] } });
    let (method, target) = line.split_once(' ').unwrap();
    let mut request = request(method, target, Some(&token(1, claims)));
    headers.iter().for_each(|(name, value)| request.headers.push(name, *value));
    fixture(policy).plain_status(request)
}

const IN_A: [(&str, &str); 2] = [("fiware-service", "T"), ("fiware-servicepath", "/A")];

#[test]
fn below_a_type_are_the_entities_values() {
    for (path, of_types, of_entities) in [
        ("/v2/types", 200, 403),
        ("/v2/types/Room/", 200, 403),
        ("/v2/types/Room/value", 403, 200),
        ("/v2/types/Room/attrs/t", 403, 200),
        ("/v2/types/Room%2Fattrs%2Ft", 400, 400),
    ] {
        let status = |role| status_in_tenant("{}", &[role], &format!("GET {path}"), &IN_A);
        assert_eq!((status("entitytype:read"), status("entity:read")), (of_types, of_entities), "{path}");
    }
}

#[test]
fn a_devices_headers_reach_no_further_than_its_key() {
    for (headers, want) in [
        (&[][..], 200),
        (&IN_A, 200),
        (&[("fiware-service", "U")], 400),
        (&[("ngsild-tenant", "U")], 400),
        (&[("fiware-servicepath", "/B")], 403),
        (&[("fiware-servicepath", "B")], 400),
    ] {
        // The key is `T:/A:d`.
        assert_eq!(status_in_tenant("{}", &["device:data"], "POST /iot/json?k=VDovQTpk", headers), want, "{headers:?}");
    }
}

#[test]
fn head_needs_what_get_does_unless_a_route_names_it() {
    let policy = "routes: [{ methods: [HEAD], path: /a/open, scope: any }, { methods: [GET], path: /a/*, scope: read }, { path: /**, scope: any }]";
    for (roles, path, want) in [
        (&["any"][..], "/a/b", 403),
        (&["any", "read"], "/a/b", 200),
        (&["any"], "/a/open", 200),
        (&["any"], "/b", 200),
    ] {
        assert_eq!(status_in_tenant(policy, roles, &format!("HEAD {path}"), &IN_A), want, "{roles:?} {path}");
    }
}

#[test]
fn an_earlier_route_holds_for_every_spelling_of_its_path() {
    let policy = "routes: [{ path: /a/ceo, scope: secret }, { path: /a/**, scope: any }]";
    let status = |roles: &[&str], path: &str| status_in_tenant(policy, roles, &format!("GET {path}"), &IN_A);
    for path in ["/a/%2563eo", "/a/CEO", "/a/ceo.json"] {
        assert_eq!(
            [&["any"][..], &["secret"], &["any", "secret"]].map(|roles| status(roles, path)),
            [403, 403, 200],
            "{path}"
        );
    }
    assert_eq!((status(&["secret"], "/a/ceo"), status(&["any"], "/a/ceos")), (200, 200));
    assert_eq!(status(&["any"], &format!("/a/ceo.{:02048}", 0)), 400);
}
