mod meaning;

use std::rc::Rc;

use serde_json::{Value, json};

use crate::authorizer::Authorizer;
use crate::authz::RequestContext;
use crate::base::{Offline, Request};
use crate::identity::{Caller, ClaimRules};
use crate::testing::{NOON, merged};

const ORDER: &str = "urn:ngsi-ld:Order:1";
const CONTEXT: &str = "https://x/c";

fn policy(resource: Value, actions: &[&str], denied: &[Value]) -> Value {
    let resource = merged(json!({ "type": "Order", "identifiers": ["*"] }), resource);
    let denied = denied.iter().map(|target| json!({ "effect": "Deny", "target": target }));
    let rules: Vec<_> = [json!({ "effect": "Permit" })].into_iter().chain(denied).collect();
    json!({ "target": { "resource": resource, "actions": actions }, "rules": rules })
}

fn evidence(from: &str, to: &str, sets: Value) -> Value {
    let target = json!({ "accessSubject": to });
    json!({ "notBefore": 0, "notOnOrAfter": NOON.0 + 1.0, "policyIssuer": from, "target": target, "policySets": sets })
}

/// The status, and the needs that were found. Headers may follow the request's `line`.
fn decide(settings: Value, held: Value, claims: Value, line: &str, body: Value) -> (u16, Vec<String>) {
    let settings = merged(
        json!({
            "jws": { "identifier": "P" }, "notification_paths": ["/notify", "/ngsi-ld/v1/notify"],
            "contexts": [CONTEXT], "tenants": ["north"],
        }),
        settings,
    );
    let mut config = crate::testing::config(json!({ "ishare": settings }));
    (config.policy.model, config.policy.inline) = ("ishare".parse().unwrap(), Some(held.to_string()));
    let authorizer = Authorizer::new(config, Rc::new(Offline::at(NOON))).unwrap();
    let mut lines = line.lines();
    let (method, target) = lines.next().unwrap().split_once(' ').unwrap();
    let target = if target.starts_with('/') { target.to_owned() } else { format!("/ngsi-ld/v1/{target}") };
    let caller = Caller::presumed(claims.as_object().unwrap().clone(), &ClaimRules::default());
    let mut request = Request { has_body: true, ..Request::new(method, &target) };
    lines.map(|header| header.split_once(": ").unwrap()).for_each(|(name, value)| request.headers.push(name, value));
    let cx = RequestContext::presuming(&authorizer.env, request, Some(Rc::new(caller)));
    let verdict = cx.decide().finish(|_| crate::base::HostResponse::Body(Ok(body.to_string().into())));
    let needs = cx.notes().into_iter().filter_map(|note| Some(note.strip_prefix("this needs ")?.replace('`', "")));
    (verdict.map_or_else(|denial| denial.status(), |_| 200), needs.collect())
}

fn needs(line: &str, body: Value) -> Result<Vec<String>, u16> {
    match decide(json!({}), json!({}), json!({ "iss": "P", "sub": "P" }), line, body) {
        (200, needs) => Ok(needs),
        (status, _) => Err(status),
    }
}

fn status(policies: Value, line: &str) -> u16 {
    let held = evidence("P", "C", json!([{ "policies": policies }]));
    decide(json!({}), held, json!({ "iss": "P", "sub": "C" }), line, json!(null)).0
}

#[test]
fn each_request_has_its_needs() {
    let order = json!({ "id": ORDER, "type": "Order", "eta": 1, "@context": CONTEXT });
    let subscription =
        |more| merged(json!({ "entities": [{ "type": "A" }], "notification": { "attributes": ["a"] } }), more);
    for (line, body, want) in [
        (
            "GET entities?type=A,B&attrs=b,a,b",
            json!(null),
            vec!["GET on A *, attributes a,b", "GET on B *, attributes a,b"],
        ),
        ("GET entities?type=A&id=x:1&idPattern=.*&jwt=t&attrs=a", json!(null), vec!["GET on A *, attributes a"]),
        ("GET entities?type=A&id=x:1&attrs=a&pick=b", json!(null), vec!["GET on A x:1, attributes *"]),
        (
            "POST entities/urn:ngsi-ld:Order:1/attrs",
            order.clone(),
            vec!["POST on Order urn:ngsi-ld:Order:1, attributes eta"],
        ),
        (
            "POST entityOperations/update",
            json!([order, order]),
            vec!["PATCH on Order urn:ngsi-ld:Order:1, attributes eta"],
        ),
        (
            "POST entityOperations/upsert",
            json!([{ "id": "x:1", "type": "A" }]),
            vec!["PATCH on A x:1, attributes *", "POST on A x:1, attributes *"],
        ),
        (
            "POST subscriptions",
            subscription(json!({ "watchedAttributes": ["w"] })),
            vec!["POST:Subscription on A *, attributes a,w"],
        ),
        (
            "POST subscriptions",
            subscription(json!({ "id": "s", "q": "b>1" })),
            vec!["POST:Subscription on A *, attributes *"],
        ),
        ("PATCH subscriptions/s", json!({ "isActive": false }), vec!["PATCH:Subscription on * s, attributes *"]),
        ("GET subscriptions", json!(null), vec!["GET:Subscription on * *, attributes *"]),
        (
            "POST /notify",
            json!({ "type": "Notification", "data": [{ "type": "A" }] }),
            vec!["POST:Notification on A *, attributes *"],
        ),
        (
            "POST notify",
            json!({ "type": "Notification", "data": [{ "type": "A" }] }),
            vec!["POST:Notification on A *, attributes *"],
        ),
    ] {
        assert_eq!(needs(line, body).unwrap(), want, "{line}");
    }
}

#[test]
fn what_is_ambiguous_too_large_or_undescribed_is_refused() {
    let many: Vec<_> = (0..1001).map(|number| format!("urn:ngsi-ld:A:{number}")).collect();
    let (long, kinds) = ("a".repeat(10_000), vec![json!({ "type": "A" }); 1000]);
    let wide_query = format!("GET entities?type={}&attrs={long}", ["A"; 1000].join(","));
    for (line, body, want) in [
        (wide_query.as_str(), json!(null), 413),
        (&format!("GET entities?type=A&id=x:{long}"), json!(null), 400),
        (&format!("GET entities?id={}&type={long}", ["x:a"; 1000].join(",")), json!(null), 413),
        ("POST subscriptions", json!({ "entities": [{ "type": long, "id": vec!["x://a"; 1000] }] }), 413),
        ("POST subscriptions", json!({ "entities": kinds, "notification": { "attributes": [long] } }), 413),
        ("POST /notify", json!({ "subscriptionId": long, "data": kinds }), 413),
        ("GET entities/urn:ngsi-ld:Order:1?attrs=price;x", json!(null), 400),
        ("GET entities?type=A&type=B", json!(null), 400),
        ("GET entities?type=A&limit=1;q=price>1", json!(null), 400),
        ("GET entities?type=A&attrs=", json!(null), 403),
        ("GET entities?type=A&attrs=*", json!(null), 403),
        ("GET entities?type=A|B", json!(null), 403),
        ("GET entities?type=A&join=inline", json!(null), 403),
        ("GET entities/urn:x:A:1", json!(null), 403),
        ("GET temporal/entities/urn:ngsi-ld:A:1", json!(null), 403),
        ("GET /v2/entities/ngsi-ld/v1/subscriptions", json!(null), 403),
        ("DELETE entities?type=A", json!(null), 403),
        ("POST entities", json!({ "id": ORDER, "type": "Invoice" }), 400),
        ("POST entities", json!({ "id": ORDER, "type": ["Order"] }), 403),
        ("POST entities", json!({ "id": ORDER, "type": "Order", "@type": "Invoice" }), 400),
        ("PATCH entities/urn:ngsi-ld:Order:1/attrs", json!({ "id": "urn:ngsi-ld:Order:2", "eta": 1 }), 400),
        ("PATCH entities/urn:ngsi-ld:Order:1/attrs", json!({ "type": "Order" }), 403),
        ("POST entityOperations/merge", json!([{ "id": ORDER, "type": "Order" }]), 403),
        ("POST entityOperations/delete", json!(many), 413),
        ("POST subscriptions", json!({ "watchedAttributes": ["a"] }), 403),
        ("POST subscriptions", json!({ "entities": [] }), 400),
        ("POST subscriptions", json!({ "entities": [{ "type": "A" }], "ngsi-ld:q": "b>1" }), 400),
        ("POST subscriptions", json!({ "entities": [{ "type": "A" }], "notification": { "join": "flat" } }), 403),
        ("POST /notify", json!({ "type": "Notification", "data": [] }), 400),
        ("POST /other", json!({ "type": "Notification", "data": [{ "type": "A" }] }), 403),
    ] {
        assert_eq!(needs(line, body), Err(want), "{line}");
    }
}

#[test]
fn one_policy_must_permit_the_whole_of_a_need() {
    let get = |resource| policy(resource, &["GET"], &[]);
    let with = |member: &str, value: Value| {
        let mut changed = get(json!({}));
        *changed.pointer_mut(member).unwrap() = value;
        changed
    };
    let mut elsewhere = get(json!({}));
    elsewhere["target"]["environment"] = json!({ "serviceProviders": ["Q"] });
    for (policies, want) in [
        (json!([policy(json!({}), &["*"], &[])]), 200),
        (json!([7, with("/rules/0/effect", json!("Deny")), get(json!({}))]), 200),
        (json!([get(json!({ "attributes": ["a"] })), get(json!({ "attributes": ["b"] }))]), 403),
        (json!([get(json!({ "attributes": [] }))]), 403),
        (json!([get(json!({ "attributes": "*" }))]), 403),
        (json!([get(json!({ "type": "*" }))]), 403),
        (json!([get(json!({ "identifiers": null }))]), 403),
        (json!([get(json!({ "identifiers": ["urn:ngsi-ld:Order:*"] }))]), 403),
        (json!([elsewhere]), 403),
        (json!([with("/rules", json!([]))]), 403),
        (json!([with("/rules", json!([{ "effect": "Permit" }, { "effect": "deny" }]))]), 403),
        (json!([with("/rules", json!([{ "effect": "Permit" }, { "effect": "Deny" }]))]), 403),
    ] {
        assert_eq!(status(policies.clone(), &format!("GET entities/{ORDER}?attrs=a,b")), want, "{policies}");
    }
}

#[test]
fn a_deny_stops_exactly_the_requests_that_could_reach_what_it_names() {
    let mut random = fastrand::Rng::with_seed(10);
    let lists: [&[&str]; 5] = [&[], &["*"], &["x:a"], &["x:b"], &["x:a", "x:b"]];
    let means = |list: &[&str], name| list.is_empty() || list.contains(&"*") || list.contains(&name);
    for _ in 0..300 {
        let [denied_ids, denied_attributes] = [(); 2].map(|()| lists[random.usize(..5)]);
        let [ids, attributes] = [(); 2].map(|()| lists[[0, 2, 3, 4][random.usize(..4)]]);
        let parameter =
            |name, list: &[&str]| if list.is_empty() { String::new() } else { format!("&{name}={}", list.join(",")) };
        let line = format!(
            "GET entities?type=Order{}{}",
            parameter("id", ids),
            parameter("attrs", attributes).replace("x:", "")
        );
        let meet = |one, other| ["x:a", "x:b", "x:c"].into_iter().any(|name| means(one, name) && means(other, name));
        let want = if meet(ids, denied_ids) && meet(attributes, denied_attributes) { 403 } else { 200 };
        let denied_attributes: Vec<_> = denied_attributes.iter().map(|name| name.replace("x:", "")).collect();
        let deny = json!({ "resource": { "identifiers": denied_ids, "attributes": denied_attributes } });
        assert_eq!(
            status(json!([policy(json!({}), &["GET"], std::slice::from_ref(&deny))]), &line),
            want,
            "{line} {deny}"
        );
    }
}

#[test]
fn depth_binds_only_a_right_that_is_passed_on() {
    let sets = |depth: &Value| json!([{ "maxDelegationDepth": depth, "policies": [policy(json!({}), &["GET"], &[])] }]);
    let user = json!({ "iss": "C", "sub": "U", "delegationEvidence": evidence("C", "U", sets(&json!(0))) });
    let machine = json!({ "iss": "P", "sub": "C", "delegationEvidence": {}, "authorisationRegistry": null });
    for (depth, relaxed, claims, want) in [
        (json!(0), false, &machine, 200),
        (json!(0), false, &user, 403),
        (json!(0), true, &user, 200),
        (json!(-1), true, &user, 403),
        (json!(1), false, &user, 200),
        (json!(null), false, &user, 200),
        (json!("1"), false, &user, 403),
    ] {
        let (settings, held) = (json!({ "allow_delegation_depth_zero": relaxed }), evidence("P", "C", sets(&depth)));
        let (status, _) = decide(settings, held, claims.clone(), "GET entities?type=Order", json!(null));
        assert_eq!(status, want, "{depth} {relaxed} {claims}");
    }
}

#[test]
fn a_token_cannot_steer_the_providers_credentials() {
    let sets = json!([{ "policies": [policy(json!({}), &["GET"], &[])] }]);
    let held = json!({ "evidence": [evidence("P", "C", sets.clone()), evidence("C", "U", sets)] });
    let pin = |origin: &str| json!({ "origin": origin, "identifier": "PINNED" });
    let settings = json!({
        "trusted_registries": ["https://a", "https://b:8443", pin("https://c"), pin("https://d")],
        "satellite": { "identifier": "S", "token_endpoint": "https://a/s", "trusted_list_endpoint": "https://a/l" },
    });
    for (identifier, token, delegation, want) in [
        ("R", "https://A:443/t", "https://a/d", 200),
        ("R", "http://a:443/t", "https://a/d", 403),
        ("R", "https://b/t", "https://b/d", 403),
        ("R", "https://a@e/t", "https://a/d", 403),
        ("R", "https://a/t", "https://b:8443/d", 403),
        ("R", "https://c/t", "https://c/d", 403),
        ("PINNED", "https://c/t", "https://d/d", 200),
        ("S", "https://a/s", "https://a/d", 200),
        ("S", "https://a/t", "https://a/d", 403),
        ("P", "https://a/t", "https://a/d", 403),
    ] {
        let registry = json!({ "identifier": identifier, "token_endpoint": token, "delegation_endpoint": delegation });
        let claims = json!({ "iss": "C", "sub": "U", "authorisationRegistry": registry });
        let (status, _) = decide(settings.clone(), held.clone(), claims, "GET entities?type=Order", json!(null));
        assert_eq!(status, want, "{registry}");
    }
}

#[test]
fn an_id_must_mean_one_entity_of_the_judged_type() {
    let entity = |id: &str, context: Value| json!([{ "id": id, "type": "Order", "eta": 1, "@context": context }]);
    let (upsert, linked) = ("POST entityOperations/upsert", "POST entityOperations/upsert\nlink: <https://x/c>");
    for (line, body, want) in [
        (upsert, entity(ORDER, json!(["https://x/c", { "x": "urn:ngsi-ld:Patient:" }])), 403),
        (linked, json!([{ "id": "https://x/1", "type": "Order" }]), 200),
        (upsert, entity("x:1", json!({ "x": "urn:ngsi-ld:Patient:" })), 403),
        (upsert, entity("urn:Patient:1", json!("https://x/other")), 403),
        (upsert, entity(ORDER, json!({ "urn": "x:" })), 403),
        (upsert, entity(ORDER, json!({ "eta": "@graph" })), 403),
        (linked, json!([{ "id": "x:1", "type": "Order" }]), 403),
        (upsert, json!([{ "id": "ngsi-ld:p", "type": "Order" }]), 400),
        (upsert, json!([{ "id": "urn:ngsi-ld:Order:1,urn:ngsi-ld:Patient:1", "type": "Order" }]), 400),
        ("POST entityOperations/delete", json!(["urn:ngsi-ld:Order:1')"]), 400),
        ("GET entities/urn:ngsi-ld:Order:1,urn:ngsi-ld:Patient:1", json!(null), 400),
        ("GET entities/urn:ngsi-ld:Order:1%252Curn:ngsi-ld:Patient:1", json!(null), 400),
        ("GET entities?type=Order&id=urn:ngsi-ld:Patient:1", json!(null), 400),
        ("GET entities?type=Order&id=urn:ngsi-ld:Patient:1&idPattern=.*", json!(null), 400),
        ("GET entities?type=Order,Patient&id=urn:ngsi-ld:Patient:1", json!(null), 200),
        ("PATCH entities/urn:ngsi-ld:Order:1/attrs/eta", json!({ "id": "urn:ngsi-ld:Order:2", "value": 1 }), 400),
        ("PATCH entities/urn:ngsi-ld:Order:1/attrs/eta", json!({ "eta": 1, "type": "Patient" }), 400),
        ("PATCH subscriptions/s", json!({ "id": "t" }), 400),
        ("POST subscriptions", json!({ "entities": [{ "type": "Order", "id": "urn:ngsi-ld:Patient:1" }] }), 400),
        (
            "POST subscriptions",
            json!({ "entities": [{ "type": "Order", "id": "x:1" }], "@context": "https://x/c" }),
            403,
        ),
        ("POST subscriptions", json!({ "entities": [{ "type": "%2A" }] }), 403),
    ] {
        assert_eq!(needs(line, body.clone()).err().unwrap_or(200), want, "{line} {body}");
    }
}

#[test]
fn an_attributes_body_needs_every_attribute_that_a_broker_could_find_in_it() {
    let (plain, linked) =
        (format!("PATCH entities/{ORDER}/attrs/eta"), format!("PATCH entities/{ORDER}/attrs/eta\nlink: <https://x/c>"));
    for (line, body, want) in [
        (&plain, json!({ "type": "Property", "value": 1, "observedAt": "t", "a": 1, "b": 2 }), "eta"),
        (&linked, json!({ "value": 1, "a": 1 }), "eta"),
        (&plain, json!({ "eta": { "value": 1 } }), "eta"),
        (&plain, json!(5), "eta"),
        (&plain, json!({ "eta": 1, "price": 2 }), "eta,price"),
        (&plain, json!({ "price": 2 }), "eta,price"),
        (&plain, json!([{ "value": 1, "eta": 1, "price": 2 }]), "eta,price"),
        (&plain, json!({ "value": 1, "x:eta": 1, "price": 2 }), "eta,price,x:eta"),
        (&linked, json!({ "value": 1, "alias": 1, "price": 2 }), "alias,eta,price"),
    ] {
        assert_eq!(
            needs(line, body.clone()).unwrap(),
            [format!("PATCH on Order {ORDER}, attributes {want}")],
            "{body}"
        );
    }
}

#[test]
fn geo_json_needs_the_location() {
    let subscription = |accept| json!({ "entities": [{ "type": "A" }], "notification": { "attributes": ["a"], "endpoint": { "accept": accept } } });
    for (line, body, want) in [
        ("GET entities?type=A&attrs=a\naccept: application/ld+json, */*", json!(null), "a"),
        (
            "GET entities?type=A&attrs=a\naccept: text/html\naccept: application/GEO+json;q=0.1",
            json!(null),
            "a,location",
        ),
        ("GET entities?type=A&attrs=a&geometryProperty=b", json!(null), "*"),
        ("POST subscriptions", subscription("application/json"), "a"),
        ("POST subscriptions", subscription("application/geo+json"), "a,location"),
    ] {
        assert_eq!(needs(line, body).unwrap()[0].rsplit(' ').next(), Some(want), "{line}");
    }
}

#[test]
fn a_subscription_is_judged_by_the_entities_that_it_selects() {
    for (line, selector, want) in [
        ("POST subscriptions", json!({}), vec!["*"]),
        ("POST subscriptions", json!({ "id": ORDER }), vec![ORDER]),
        ("POST subscriptions", json!({ "id": ["x:1", ORDER] }), vec![ORDER, "x:1"]),
        ("POST subscriptions", json!({ "id": ORDER, "idPattern": ".*" }), vec!["*"]),
        ("PATCH subscriptions/x:s", json!({}), vec!["*", "x:s"]),
        ("PATCH subscriptions/x:s", json!({ "id": ORDER }), vec![ORDER, "x:s"]),
    ] {
        let body = json!({ "id": "x:s", "entities": [merged(json!({ "type": "Order" }), selector)] });
        let needs = needs(line, body.clone()).unwrap();
        assert_eq!(
            needs.iter().map(|need| need.split([' ', ',']).nth(3).unwrap()).collect::<Vec<_>>(),
            want,
            "{line} {body}"
        );
    }
}

#[test]
fn a_permit_with_conditions_permits_nothing() {
    let condition = json!({ "leftOperand": "plate", "operator": "equal", "rightOperand": "X" });
    for (changes, want) in [
        (json!({ "rules": [{ "effect": "Permit", "conditions": [], "target": { "resource": null } }] }), 200),
        (json!({ "rules": [{ "effect": "Permit", "conditions": { "allOf": [condition] } }] }), 403),
        (json!({ "rules": [{ "effect": "Permit", "conditions": { "anyOf": [] } }] }), 403),
        (json!({ "rules": [{ "effect": "Permit" }, { "effect": "Permit", "conditions": [condition] }] }), 403),
        (json!({ "rules": [{ "effect": "Permit" }, { "effect": "Deny", "conditions": [condition] }] }), 403),
        (json!({ "rules": [{ "effect": "Permit", "target": { "resource": { "attributes": ["a"] } } }] }), 403),
        (json!({ "rules": [{ "effect": { "Permit": null }, "conditions": [condition] }] }), 403),
        (json!({ "conditions": [condition] }), 403),
    ] {
        let mut policy = policy(json!({}), &["GET"], &[]);
        policy.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        assert_eq!(status(json!([policy]), "GET entities?type=Order"), want, "{changes}");
    }
}

#[test]
fn the_work_on_evidence_has_a_limit_that_a_full_batch_stays_under() {
    let ids: Vec<_> = (0..1000).map(|number| format!("urn:ngsi-ld:Order:{number}")).collect();
    let status = |policies: Vec<Value>| {
        let held = evidence("P", "C", json!([{ "policies": policies }]));
        decide(json!({}), held, json!({ "iss": "P", "sub": "C" }), "POST entityOperations/delete", json!(ids)).0
    };
    assert_eq!(status(ids.iter().map(|id| policy(json!({ "identifiers": [id] }), &["DELETE"], &[])).collect()), 200);
    assert_eq!(status(vec![policy(json!({}), &["DELETE"], &vec![json!({ "actions": ["GET"] }); 200])]), 200);
    assert_eq!(status(vec![policy(json!({}), &["DELETE"], &vec![json!({ "actions": ["GET"] }); 300])]), 413);
}
