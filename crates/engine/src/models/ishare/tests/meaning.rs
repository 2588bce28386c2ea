//! A name, a context or a tenant gives a right no other meaning.

use serde_json::{Value, json};

use super::{CONTEXT, ORDER, decide, evidence, needs, policy};
use crate::models::ishare::config::Satellite;
use crate::testing::merged;

const VOCABULARIES: [&str; 2] = ["https://uri.etsi.org/ngsi-ld/default-context/", "ngsi-ld:default-context/"];

fn status(policies: Value, line: &str, body: Value) -> u16 {
    let held = evidence("P", "C", json!([{ "policies": policies }]));
    decide(json!({}), held, json!({ "iss": "P", "sub": "C" }), line, body).0
}

fn all_but(denied: &str) -> Value {
    json!([policy(json!({ "attributes": ["*"] }), &["*"], &[json!({ "resource": { "attributes": [denied] } })])])
}

fn only(attributes: &[&str]) -> Value {
    json!([policy(json!({ "attributes": attributes }), &["*"], &[])])
}

/// The status of a request that names the attribute, which is the same wherever it does so.
fn naming(policies: &Value, name: &str) -> u16 {
    let (entity, in_path) = (json!({ "id": ORDER, "type": "Order", name: 1 }), name.replace('/', "%2F"));
    let subscription = |more| merged(json!({ "entities": [{ "type": "Order" }] }), more);
    let mut requests = vec![
        (format!("GET entities/{ORDER}?attrs={name}"), json!(null)),
        (format!("GET entities?type=Order&attrs={in_path}"), json!(null)),
        (format!("PATCH entities/{ORDER}/attrs"), entity.clone()),
        ("POST entityOperations/update".into(), json!([entity])),
        ("POST subscriptions".into(), subscription(json!({ "notification": { "attributes": [name] } }))),
        (
            "POST subscriptions".into(),
            subscription(json!({ "watchedAttributes": [name], "notification": { "attributes": ["eta"] } })),
        ),
        ("POST /notify".into(), json!({ "type": "Notification", "data": [entity] })),
    ];
    // A path may hold no encoded slash.
    requests.extend((in_path == name).then(|| (format!("DELETE entities/{ORDER}/attrs/{name}"), json!(null))));
    let statuses: Vec<_> = requests.into_iter().map(|(line, body)| status(policies.clone(), &line, body)).collect();
    assert!(statuses.iter().all(|status| *status == statuses[0]), "{name}: {statuses:?}");
    statuses[0]
}

#[test]
fn a_name_of_the_default_vocabulary_is_judged_in_its_short_form() {
    let spellings = |name: &str| [name.to_owned()].into_iter().chain(VOCABULARIES.map(|it| format!("{it}{name}")));
    for (granted, denied) in spellings("eta").zip(spellings("price")) {
        for policies in [all_but(&denied), only(&[&granted])] {
            spellings("price").for_each(|name| assert_eq!(naming(&policies, &name), 403, "{name} {policies}"));
            spellings("eta").for_each(|name| assert_eq!(naming(&policies, &name), 200, "{name} {policies}"));
        }
    }
    for kind in spellings("Order") {
        let entity = json!({ "id": ORDER, "type": kind, "eta": 1 });
        let policies = json!([policy(json!({ "type": kind }), &["*"], &[])]);
        assert_eq!(status(policies, "GET entities?type=Order", json!(null)), 200, "{kind}");
        assert_eq!(status(only(&["*"]), &format!("GET entities/{ORDER}?type={kind}"), json!(null)), 200, "{kind}");
        assert_eq!(status(only(&["*"]), "POST entities", entity.clone()), 200, "{kind}");
        assert_eq!(status(only(&["*"]), &format!("PATCH entities/{ORDER}/attrs"), entity), 200, "{kind}");
        let denied = json!([policy(json!({}), &["*"], &[json!({ "resource": { "type": kind } })])]);
        assert_eq!(status(denied, "GET entities?type=Order", json!(null)), 403, "{kind}");
    }
    assert_eq!(naming(&only(&["ngsi-ld:default-context/*"]), "price"), 403);
}

#[test]
fn any_other_name_with_a_colon_must_be_listed_unless_all_are_permitted() {
    for name in ["https://x/cost", "x:cost", "ngsi-ld:location", "ngsi-ld:default-context/x:y"] {
        let statuses =
            [all_but("price"), only(&["eta"]), only(&["eta", name]), only(&["*"])].map(|it| naming(&it, name));
        assert_eq!(statuses, [403, 403, 200, 200], "{name}");
        // A registry that holds all but the price repeats each name that it is asked for.
        let repeated = json!([only(&["eta", name])[0], only(&["urn:postern:unlisted"])[0]]);
        assert_eq!(naming(&repeated, name), 403, "{name}");
    }
    assert_eq!(["price", "eta"].map(|name| naming(&all_but("https://x/a#price"), name)), [403, 200]);
}

#[test]
fn only_the_core_context_and_listed_ones_pass() {
    let core = "https://uri.etsi.org/ngsi-ld/v1/ngsi-ld-core-context-v1.8.jsonld";
    for (context, want) in [
        (json!(core), 200),
        (json!([CONTEXT, core]), 200),
        (json!("https://x/other"), 403),
        (json!(format!("{CONTEXT}?a")), 403),
        (json!([CONTEXT, { "eta": "ngsi-ld:default-context/price" }]), 403),
        (json!([[CONTEXT]]), 403),
    ] {
        let entity = json!({ "id": ORDER, "type": "Order", "eta": 1, "@context": context });
        let subscription = |member: &str| json!({ "entities": [{ "type": "Order" }], member: context });
        let mut requests = vec![
            ("POST entities".to_owned(), entity.clone()),
            ("POST entityOperations/upsert".into(), json!([entity])),
            (format!("PATCH entities/{ORDER}/attrs"), json!({ "eta": { "value": 1, "@context": context } })),
            ("POST subscriptions".into(), subscription("@context")),
            ("POST /notify".into(), json!({ "type": "Notification", "data": [entity] })),
        ];
        if let Some(url) = context.as_str() {
            requests.push(("POST subscriptions".into(), subscription("jsonldContext")));
            for line in ["GET entities?type=Order".to_owned(), format!("DELETE entities/{ORDER}/attrs/eta")] {
                requests.push((format!("{line}\nlink: <{url}>"), json!(null)));
                requests.push((format!("{line}\nlink: <{core}>\nlink: <{CONTEXT}>, <{url}>; rel=x"), json!(null)));
            }
        }
        for (line, body) in requests {
            assert_eq!(status(only(&["*"]), &line, body.clone()), want, "{line} {body}");
        }
    }
}

#[test]
fn only_the_default_tenant_and_listed_ones_pass() {
    for (headers, want) in [
        ("ngsild-tenant: north", 200),
        ("ngsild-tenant: urn:ngsi-ld:tenant:default", 200),
        ("fiware-service: south", 200),
        ("ngsild-tenant: south", 403),
        ("ngsild-tenant: north,south", 403),
        ("ngsild-tenant: north\nngsild-tenant: south", 400),
        ("ngsild_tenant: south", 400),
        ("ngsild-tenant: north\nconnection: ngsild-tenant", 400),
    ] {
        assert_eq!(status(only(&["*"]), &format!("GET entities/{ORDER}\n{headers}"), json!(null)), want, "{headers}");
    }
}

#[test]
fn without_the_stored_subscription_a_change_needs_all_attributes() {
    let change = json!({ "entities": [{ "type": "Order" }], "notification": { "attributes": ["eta"] } });
    assert_eq!(needs("PATCH subscriptions/s", change).unwrap()[0], "PATCH:Subscription on Order *, attributes *");
}

#[test]
fn parties_are_beside_the_trusted_list_unless_the_setting_says_otherwise() {
    for (list, parties, want) in [
        ("https://s/trusted_list", None, "https://s/parties?eori=A%26B"),
        ("https://s/v1/trusted_list/?a=b/c", None, "https://s/v1/parties?eori=A%26B"),
        ("https://s/trusted_list", Some("https://t/p?a=b"), "https://t/p?a=b&eori=A%26B"),
    ] {
        let settings = json!({ "trusted_list_endpoint": list, "parties_endpoint": parties });
        assert_eq!(serde_json::from_value::<Satellite>(settings).unwrap().party_url("A&B").unwrap().in_full(), want);
    }
}
