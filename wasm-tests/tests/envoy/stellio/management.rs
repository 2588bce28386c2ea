//! Each row of the management API.

use postern_wasm_tests::merge;
use serde_json::{Value, json};

use super::{City, PERMISSIONS, permission, sensor};

const ROOT: &str = "root+stellio-admin";
const BEES: &str = "https://example.org/bees.jsonld";
const AUTHENTICATED: &str = "urn:ngsi-ld:Subject:authenticated";

/// `ann` owns `urn:s:1`, and `nora` administers the sensors in `/North`.
fn city() -> City {
    let mut noras = permission(json!({ "types": "Sensor", "scopes": "/North" }), "nora", "admin");
    noras["id"] = "urn:p:file".into();
    let group =
        |id: &str, name: &str| json!({ "subjectId": id, "subjectType": "GROUP", "subjectInfo": { "name": name } });
    let info = json!({ "username": "zed", "givenName": "Zed", "floor": 3 });
    let subjects = [
        group("g1", "Yard"),
        group("g2", "Dock"),
        json!({ "subjectId": "z", "subjectType": "USER", "subjectInfo": info }),
    ];
    let contexts = json!({ BEES: { "Hive": "https://example.org/bees#Hive" } });
    let city = City::start(
        json!({ "permissions": [noras], "subjects": subjects, "contexts": contexts, "tenants": { "b": {} } }),
    );
    city.broker.hold(sensor("north", json!({ "scope": "/North" })));
    city.send("ann+stellio-creator", "POST /entities", sensor("1", json!({ "level": 1, "depth": 2 })), 201);
    city
}

fn on(name: &str, assignee: &str, action: &str) -> Value {
    permission(json!({ "id": format!("urn:s:{name}") }), assignee, action)
}

fn named(id: &str, mut permission: Value) -> Value {
    permission["id"] = format!("urn:p:{id}").into();
    permission
}

#[track_caller]
fn post(city: &City, caller: &str, permission: Value, status: u16) -> Option<String> {
    city.send(caller, &format!("POST {PERMISSIONS}"), permission, status).header("location").map(str::to_owned)
}

#[test]
fn post_checks_its_rules_in_order() {
    let city = city();
    let class = |target| permission(target, "bob", "read");
    assert_eq!(
        post(&city, "ann", named("1", on("1", "bob", "read")), 201).unwrap(),
        "/ngsi-ld/v1/auth/permissions/urn:p:1"
    );
    for (caller, permission, status) in [
        ("eve", class(json!({ "id": "urn:s:1", "types": "Sensor" })), 400),
        ("eve", class(json!({ "types": [] })), 400),
        ("eve", class(json!({})), 400),
        ("ann", named("/../1", on("1", "cy", "read")), 400),
        ("ann", named("a%2Fb", on("1", "cy", "read")), 400),
        ("ann", named("a\\b", on("1", "cy", "read")), 400),
        ("eve", on("1", "eve", "own"), 403),
        ("bob", on("1", "eve", "read"), 403),
        ("ann", on("1", "bob", "own"), 400),
        ("ann", on("1", AUTHENTICATED, "admin"), 400),
        ("ann", on("1", "urn:ngsi-ld:Subject:public", "read"), 400),
        (ROOT, on("none", "bob", "read"), 404),
        ("ann", named("1", on("1", "cy", "read")), 409),
        ("ann", named("file", on("1", "cy", "read")), 409),
        ("ann", on("1", "bob", "write"), 201),
        ("nora", on("north", "bob", "read"), 201),
        ("nora", on("1", "bob", "admin"), 403),
        ("nora", class(json!({ "types": "Sensor" })), 403),
        ("nora", class(json!({ "scopes": "/North" })), 403),
        ("nora", class(json!({ "types": ["Sensor", "Valve"], "scopes": "/North" })), 403),
        ("nora", class(json!({ "types": "Sensor", "scopes": "/North" })), 201),
    ] {
        post(&city, caller, permission, status);
    }
    assert!(post(&city, "ann", on("1", "bob", "read"), 303).unwrap().ends_with("/urn:p:1"));
    let wide = post(&city, ROOT, class(json!({ "types": ["A", "B"] })), 201);
    assert_eq!(post(&city, ROOT, class(json!({ "types": "A", "scopes": "/x" })), 303), wide);
}

#[test]
fn a_body_takes_its_context_from_one_place_and_responses_shorten_types() {
    let city = city();
    let link = format!("<{BEES}>; rel=\"http://www.w3.org/ns/json-ld#context\"");
    let request = |media_type: &str, link: Option<&str>, more: Value| {
        let mut body = named("1", permission(json!({ "types": ["Hive", "Sensor"] }), "bob", "read"));
        merge(&mut body, more);
        let request = city.request(ROOT, &format!("POST {PERMISSIONS}")).header("content-type", media_type);
        link.into_iter().fold(request, |request, link| request.header("link", link)).json(&body)
    };
    city.expect(request("text/plain", None, json!({})), 415);
    city.expect(request("application/json", None, json!({ "@context": BEES })), 400);
    city.expect(request("application/ld+json", None, json!({})), 400);
    city.expect(request("application/ld+json", Some(&link), json!({ "@context": BEES })), 400);
    city.expect(request("application/json", Some("<https://example.org/unknown>"), json!({})), 400);
    city.expect(request("application/json; charset=utf-8", Some(&link), json!({})), 201);

    let get = || city.request("bob", &format!("GET {PERMISSIONS}/urn:p:1"));
    let plain = city.expect(get(), 200).json();
    assert_eq!(
        (&plain["target"]["types"], plain.get("@context")),
        (&json!(["https://example.org/bees#Hive", "Sensor"]), None)
    );
    let linked = city.expect(get().header("link", &link).header("accept", "application/ld+json"), 200).json();
    assert_eq!((&linked["target"]["types"], &linked["@context"]), (&json!(["Hive", "Sensor"]), &json!(BEES)));
}

#[test]
fn get_shows_a_permission_to_its_assignee_and_its_administrators() {
    let city = city();
    post(&city, "ann", named("1", on("1", "g1", "read")), 201);
    let get =
        |caller, query: &str, status| city.ask(caller, &format!("GET {PERMISSIONS}/urn:p:1{query}"), status).json();
    let mut want = named("1", on("1", "g1", "read"));
    want["assigner"] = "ann".into();
    assert_eq!([get("ann", "", 200), get("bob+g1", "", 200)], [want.clone(), want]);
    get("eve", "", 403);
    get("ann", "?limit=1", 400);
    city.ask("ann", &format!("GET {PERMISSIONS}/urn:p:none"), 404);
    city.expect(city.request(ROOT, &format!("GET {PERMISSIONS}/urn:p:1")).header("ngsild-tenant", "b"), 404);
    assert!(
        get("ann", "?options=sysAttrs", 200)["createdAt"].is_string()
            && get("ann", "?sysAttrs=true", 200)["modifiedAt"].is_string()
    );

    let details = get("bob+g1", "?details=true&detailsPick=level", 200);
    assert_eq!(details["target"], sensor("1", json!({ "level": 1 })));
    assert_eq!(
        (&details["assignee"]["subjectInfo"]["name"], &details["assigner"]["subjectInfo"]["username"]),
        (&json!("Yard"), &json!("ANN"))
    );
    city.ask("ann", "DELETE /entities/urn:s:1", 204);
    assert_eq!(get("ann", "?details=true", 200)["target"], json!({ "id": "urn:s:1" }));
}

#[test]
fn patch_replaces_members_and_checks_the_result() {
    let city = city();
    post(&city, "ann", named("1", on("1", "bob", "read")), 201);
    let own = city.ids("ann", &format!("{PERMISSIONS}?action=own")).remove(0);
    for (caller, id, changes, status) in [
        ("ann", "urn:p:none", json!({}), 404),
        ("nora", "urn:p:1", json!({ "target": { "id": "urn:s:north" } }), 403),
        ("ann", &own, json!({ "assignee": "bob" }), 400),
        (ROOT, "urn:p:file", json!({}), 409),
        ("ann", "urn:p:1", json!({ "id": "urn:p:file" }), 400),
        ("ann", "urn:p:1", json!({ "action": "own" }), 400),
        ("ann", "urn:p:1", json!({ "assignee": null }), 400),
        ("ann", "urn:p:1", json!({ "target": { "types": "Sensor" } }), 403),
        (ROOT, "urn:p:1", json!({ "target": { "id": "urn:s:none" } }), 404),
        (ROOT, "urn:p:1", json!({ "action": "write", "assigner": "someone" }), 204),
    ] {
        city.send(caller, &format!("PATCH {PERMISSIONS}/{id}"), changes, status);
    }
    city.send("bob", "PATCH /entities/urn:s:1/attrs", json!({}), 204);
    assert_eq!(city.ids("ann", &format!("{PERMISSIONS}?assigner=root")), ["urn:p:1"]);
    city.send(ROOT, &format!("PATCH {PERMISSIONS}/urn:p:1"), json!({ "target": { "scopes": "/North" } }), 204);
    city.ask("bob", "GET /entities/urn:s:1", 403);
    city.ask("bob", "GET /entities/urn:s:north", 200);
}

#[test]
fn delete_spares_owners_and_the_file() {
    let city = city();
    post(&city, "ann", named("1", on("1", "bob", "write")), 201);
    let own = city.ids("ann", &format!("{PERMISSIONS}?action=own")).remove(0);
    for (caller, id, status) in [
        ("bob", "urn:p:1", 403),
        (ROOT, &own, 400),
        (ROOT, "urn:p:file", 409),
        ("ann", "urn:p:1", 204),
        ("ann", "urn:p:1", 404),
    ] {
        city.ask(caller, &format!("DELETE {PERMISSIONS}/{id}"), status);
    }
}

#[test]
fn the_lists_are_filtered_and_paged() {
    let city = city();
    for (id, permission) in [
        ("a", on("north", "bob", "read")),
        ("b", permission(json!({ "types": ["A", "B"], "scopes": "/South/Hill" }), "bob", "write")),
        ("c", permission(json!({ "types": "A" }), AUTHENTICATED, "read")),
    ] {
        post(&city, ROOT, named(id, permission), 201);
    }
    let list = |caller, rest: &str| city.ids(caller, &format!("{PERMISSIONS}{rest}")).join(" ").replace("urn:p:", "");
    for (caller, rest, want) in [
        ("nora", "", "file a"),
        ("bob", "", ""),
        ("bob", "/assigned", "a b c"),
        ("bob", "/assigned?action=write", "b"),
        (ROOT, "?assignee=bob", "a b"),
        (ROOT, "?targetId=urn:s:north,urn:s:none", "a"),
        (ROOT, "?targetType=A", "b c"),
        (ROOT, "?targetType=(A;B)%7CSensor", "file b"),
        (ROOT, "?targetScopeQ=/%2B/Hill", "b"),
        (ROOT, "?targetScopeQ=/%23&targetType=Sensor", "file"),
        (ROOT, "?assigner=root&limit=1&offset=1", "b"),
    ] {
        assert_eq!(list(caller, rest), want, "{rest}");
    }
    let page = city.ask("bob", &format!("GET {PERMISSIONS}/assigned?limit=1&offset=1&count=true"), 200);
    let link = |offset, relation| {
        format!("</ngsi-ld/v1{PERMISSIONS}/assigned?count=true&limit=1&offset={offset}>;rel=\"{relation}\"")
    };
    assert_eq!(
        (page.header("ngsild-results-count"), page.header("link")),
        (Some("3"), Some(&*format!("{}, {}", link(0, "prev"), link(2, "next"))))
    );
    assert_eq!(
        city.ask("nora", &format!("GET {PERMISSIONS}?limit=0&count=true"), 200).header("ngsild-results-count"),
        Some("2")
    );
    assert!(city.ask(ROOT, &format!("GET {PERMISSIONS}?limit=101"), 403).text().contains("TooManyResults"));
    for query in
        ["limit=0", "offset=-1", "action=all", "targetType=(A", "other=1", "count=maybe", "assignee=a&assignee=b"]
    {
        city.ask(ROOT, &format!("GET {PERMISSIONS}?{query}"), 400);
    }
}

#[test]
fn groups_are_shown_to_their_members_and_users_to_admins() {
    let city = city();
    let property = |value: Value| json!({ "type": "Property", "value": value });
    let yard = json!({ "id": "urn:ngsi-ld:Group:g1", "type": "Group", "name": property(json!("Yard")) });
    assert_eq!(city.ask("bob+g1", "GET /auth/subjects/groups", 200).json(), json!([yard]));
    let all = city.ask("root+stellio-admin+g1", "GET /auth/subjects/groups", 200).json();
    assert_eq!(
        [&all[0]["name"]["value"], &all[0]["isMemberOf"]["value"], &all[1]["isMemberOf"]["value"]],
        [&json!("Dock"), &json!(false), &json!(true)]
    );

    city.ask("cy", "GET /auth/subjects/users", 403);
    assert_eq!(city.ids(ROOT, "/auth/subjects/users").join(" ").replace("urn:ngsi-ld:User:", ""), "bob cy root z");
    let zed = city.ask(ROOT, "GET /auth/subjects/users?offset=3", 200).json();
    assert_eq!(
        (&zed[0]["givenName"], &zed[0]["subjectInfo"]),
        (&property(json!("Zed")), &property(json!({ "floor": 3 })))
    );
}
