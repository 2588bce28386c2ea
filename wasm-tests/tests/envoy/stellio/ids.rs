//! An id or a query that a broker would read otherwise than the filter. Each refusal is beside the harm it prevents.

use postern_wasm_tests::{Gateway, Request};
use serde_json::{Value, json};

use super::{City, PERMISSIONS, permission};

const EVE: &str = "eve+stellio-creator";
const PATIENT: &str = "urn:ngsi-ld:Patient:1";
const ORDER: &str = "urn:ngsi-ld:Order:1";
const HIVE: &str = "https://example.org/bees#hive1";
const BEES: &str = "https://example.org/bees.jsonld";
const OWN: &str = "https://client.example/context";

/// The patient and the hive are hidden. `eve` owns an order that links to the patient.
fn city() -> City {
    let city = City::start(json!({ "contexts": { BEES: { "Hive": "https://example.org/bees#Hive" } } }));
    city.broker.publish(BEES, json!({ "bees": "https://example.org/bees#", "Hive": "bees:Hive" }));
    city.broker.hold(json!({ "id": PATIENT, "type": "Patient", "age": 41, "note": "secret" }));
    city.broker.hold(json!({ "id": HIVE, "type": "https://example.org/bees#Hive", "note": "secret" }));
    let order = json!({ "id": ORDER, "type": "Order", "eta": 1, "to": { "type": "Relationship", "object": PATIENT } });
    city.send(EVE, "POST /entities", order, 201);
    city
}

fn create(city: &City, id: &str) {
    city.send(EVE, "POST /entities", json!({ "id": id, "type": "Mine" }), 201);
}

fn under(context: &str, request: Request) -> Request {
    request.header("link", format!(r#"<{context}>; rel="http://www.w3.org/ns/json-ld#context""#))
}

fn forged(id: &str) -> Value {
    json!({ "id": id, "type": "Mine", "note": "forged" })
}

#[track_caller]
fn refuses_read(city: &City, request: Request, status: u16) {
    assert!(city.broker.direct(&request).text().contains("secret"), "{request:?} does no harm");
    city.refuses(request, status);
}

#[track_caller]
fn refuses_write(city: &City, request: Request, status: u16, victim: &str) {
    let before = city.broker.entity(victim).unwrap();
    city.refuses(request.clone(), status);
    assert_eq!(city.broker.entity(victim).as_ref(), Some(&before));
    city.broker.direct(&request);
    assert_ne!(city.broker.entity(victim).as_ref(), Some(&before), "{request:?} does no harm");
    city.broker.hold(before);
}

#[test]
fn no_context_makes_a_hidden_entity_pass_for_an_own_one_in_a_list() {
    let city = city();
    let prefix = |iri: &str| json!({ "@id": iri, "@prefix": true });
    for (own, context) in [
        ("m:1", json!({ "m": "urn:ngsi-ld:Patient:" })),
        ("urn:Patient:1", json!([{ "p": "urn:ngsi-ld:" }, { "urn": prefix("p:") }, { "p": null }])),
        ("did:ient:1", json!({ "did": prefix("urn:ngsi-ld:Pat") })),
        ("http://example.org/bees#hive1", json!({ "http": "https:" })),
        ("x://example.org/bees#hive1", json!({ "x": "https:" })),
    ] {
        create(&city, own);
        city.broker.publish(OWN, context);
        for list in ["/entities", "/temporal/entities"] {
            let request = under(OWN, city.request(EVE, &format!("GET {list}?q=note")));
            let direct = city.broker.direct(&request).json();
            assert!(direct.as_array().unwrap().iter().any(|item| item["id"] == own), "{own}: {direct}");
            assert_eq!(city.expect(request, 200).json(), json!([]), "{own}");
        }
    }
    create(&city, "bees:hive1");
    let hives = || under(BEES, city.request(EVE, "GET /entities?type=Hive"));
    assert_eq!(city.broker.direct(&hives()).json()[0]["id"], "bees:hive1");
    assert_eq!(city.expect(hives(), 200).json(), json!([]));
    let query = json!({ "@context": BEES, "type": "Query", "entities": [{ "type": "Hive" }] });
    assert_eq!(city.send(EVE, "POST /entityOperations/query", query, 200).json(), json!([]));
}

#[test]
fn no_context_makes_an_id_pass_for_one_that_embeds_it() {
    let city = city();
    let prefix = |scheme: &str| {
        let own = json!({ scheme: { "@id": format!("p:{scheme}:"), "@prefix": true } });
        json!([{ "p": "urn:ngsi-ld:Reading:" }, own, { "p": null }])
    };
    create(&city, "https://eve.example/1");
    for (own, scheme) in [("https://eve.example/1", "https"), (ORDER, "urn")] {
        city.broker.hold(json!({ "id": format!("urn:ngsi-ld:Reading:{own}"), "type": "Reading", "note": "secret" }));
        city.broker.publish(OWN, prefix(scheme));
        for list in ["/entities", "/temporal/entities"] {
            let request = under(OWN, city.request(EVE, &format!("GET {list}?q=note")));
            let direct = city.broker.direct(&request).json();
            assert!(direct.as_array().unwrap().iter().any(|item| item["id"] == own), "{own}: {direct}");
            assert_eq!(city.expect(request, 200).json(), json!([]), "{own}");
        }
    }
    let reading = format!("urn:ngsi-ld:Reading:{ORDER}");
    let patch = city.request(EVE, &format!("PATCH /entities/{ORDER}")).json(&json!({ "note": "forged" }));
    refuses_write(&city, under(OWN, patch), 403, &reading);

    // Whoever may read both loses neither.
    city.broker.publish(OWN, json!({}));
    let shared = permission(json!({ "id": reading }), "eve", "read");
    city.send("root+stellio-admin", &format!("POST {PERMISSIONS}"), shared, 201);
    assert_eq!(city.expect(under(OWN, city.request(EVE, "GET /entities?type=Order")), 200).json()[0]["id"], ORDER);
}

#[test]
fn a_batch_delete_goes_on_without_a_context_of_the_clients() {
    let city = city();
    create(&city, "urn:Patient:1");
    city.broker.publish(OWN, json!([{ "p": "urn:ngsi-ld:" }, { "urn": { "@id": "p:", "@prefix": true } }]));
    let delete = under(OWN, city.request(EVE, "POST /entityOperations/delete").json(&json!(["urn:Patient:1"])));
    city.expect(delete.clone(), 204);
    assert!(city.broker.has(PATIENT) && !city.broker.has("urn:Patient:1"));
    city.broker.direct(&delete);
    assert!(!city.broker.has(PATIENT));
}

#[test]
fn requests_with_an_honest_context_of_their_own_keep_working() {
    let city = city();
    city.broker.publish(OWN, json!({ "Thing": "Mine", "height": "https://client.example/height" }));
    let ids = ["urn:ngsi-ld:Mine:1", "urn:mine:a.b+c", "did:web:eve.example", "https://eve.example/things/1"];
    let body = || json!({ "height": { "value": 2 }, "site": "https://eve.example", "seen": "2020-01-01T00:00:00Z" });
    for id in ids {
        create(&city, id);
        let path = format!("/entities/{}", id.replace('/', "%2F"));
        assert_eq!(city.expect(under(OWN, city.request(EVE, &format!("GET {path}"))), 200).json()["id"], id);
        let patch = city.request(EVE, &format!("PATCH {path}/attrs")).json(&body());
        city.expect(under(OWN, patch), 204);
    }
    for list in ["/entities", "/temporal/entities"] {
        let things = city.expect(under(OWN, city.request(EVE, &format!("GET {list}?type=Thing"))), 200).json();
        let things = things.as_array().unwrap();
        assert!(things.len() == ids.len() && things.iter().all(|it| it["height"]["value"] == 2), "{things:?}");
    }
}

#[test]
fn no_context_leads_a_write_to_another_entity() {
    let city = city();
    let core = "https://uri.etsi.org/ngsi-ld/p";
    city.broker.hold(json!({ "id": core, "type": "Patient" }));
    let send = |line: &str, body: Value| city.request(EVE, line).json(&body);
    let upsert = |id| send("POST /entityOperations/upsert", json!([forged(id)]));
    refuses_write(&city, under(BEES, upsert("bees:hive1")), 403, HIVE);
    refuses_write(&city, upsert("ngsi-ld:p"), 400, core);
    let lifted = json!([{ "id": "urn:ngsi-ld:Mine:new", "@graph": [forged(PATIENT)] }]);
    refuses_write(&city, send("POST /entityOperations/upsert", lifted), 400, PATIENT);

    ["bees:hive1", "m:1", "urn:Patient:1"].iter().for_each(|id| create(&city, id));
    let note = json!({ "type": "Mine", "note": "forged" });
    refuses_write(&city, under(BEES, send("PUT /entities/bees:hive1", note.clone())), 403, HIVE);
    refuses_write(&city, under(BEES, send("POST /entityOperations/delete", json!(["bees:hive1"]))), 403, HIVE);
    city.broker.publish(OWN, json!([{ "p": "urn:ngsi-ld:" }, { "urn": { "@id": "p:", "@prefix": true } }]));
    refuses_write(&city, under(OWN, send("PUT /entities/urn:Patient:1", note)), 403, PATIENT);
    let inline = json!({ "@context": { "m": "urn:ngsi-ld:Patient:" }, "note": "forged" });
    refuses_write(&city, send("PATCH /entities/m:1", inline), 403, PATIENT);
}

#[test]
fn a_body_names_no_other_entity_than_its_path() {
    let city = city();
    let send = |line: &str, body: Value| city.request(EVE, &line.replace("{}", ORDER)).json(&body);
    for line in ["PATCH /entities/{}", "PUT /entities/{}", "PATCH /entities/{}/attrs", "POST /entities/{}/attrs"] {
        refuses_write(&city, send(line, forged(PATIENT)), 400, PATIENT);
        city.expect(send(line, forged(ORDER)), 204);
    }
    city.refuses(send("POST /temporal/entities/{}/attrs", forged(PATIENT)), 400);
    city.broker.publish(OWN, json!({ "name": "@id", "more": "@nest", "my_p": "urn:ngsi-ld:Patient:" }));
    for body in [
        json!({ "name": PATIENT, "note": "forged" }),
        json!({ "name": "my_p:1", "note": "forged" }),
        json!({ "more": { "name": PATIENT }, "note": "forged" }),
        json!({ "more": { "id": PATIENT }, "note": "forged" }),
    ] {
        refuses_write(&city, under(OWN, send("PATCH /entities/{}", body)), 403, PATIENT);
    }
    city.expect(send("PUT /entities/{}/attrs/eta", json!(5)), 204);
}

#[test]
fn an_id_that_a_broker_would_split_or_route_elsewhere_is_refused() {
    let city = city();
    refuses_read(&city, city.request(EVE, &format!("GET /entities/{ORDER},{PATIENT}")), 400);
    let pair = "urn:x:a,urn:x:b";
    city.broker.hold(json!({ "id": pair, "type": "Patient" }));
    refuses_write(&city, city.request(EVE, "POST /entityOperations/upsert").json(&json!([forged(pair)])), 400, pair);
    for id in [&format!("{PATIENT}/attrs"), "urn:x:1,5", "urn:x:O'Brien", &format!("urn:x:{}", "x".repeat(5000))] {
        city.refuses(city.request(EVE, "POST /entities").json(&forged(id)), 400);
        // An admin may make it, as the last release let everyone.
        city.send("eve+stellio-admin", "POST /entities", forged(id), 201);
    }
    let patch = city.request(EVE, &format!("PATCH /entities/{PATIENT}%2Fattrs")).json(&json!({ "note": "forged" }));
    refuses_write(&city, patch, 400, PATIENT);
    create(&city, &format!("{PATIENT}/"));
    refuses_read(&city, city.request(EVE, &format!("GET /entities/{PATIENT}%2F")), 400);
}

#[test]
fn the_broker_reads_a_body_in_the_charset_that_was_checked() {
    let city = city();
    let create = |id| {
        let request =
            city.request(EVE, "POST /entities").header("content-type", "application/json; charset=iso-8859-1");
        request.json(&forged(id))
    };
    city.broker.direct(&create("urn:direct:Müller"));
    city.expect(create("urn:x:Müller"), 201);
    assert!(city.broker.has("urn:direct:MÃ¼ller") && city.broker.has("urn:x:Müller"));
    assert_eq!(city.ids("eve", &format!("{PERMISSIONS}?targetId=urn:x:M%C3%BCller")).len(), 1);
}

#[test]
fn no_query_brings_in_a_linked_entity() {
    let city = city();
    for (query, status) in [("JOIN=inline&joinLevel=1", 403), ("join=flat", 403), ("lang=en;join=inline", 400)] {
        refuses_read(&city, city.request(EVE, &format!("GET /entities/{ORDER}?{query}")), status);
        refuses_read(&city, city.request(EVE, &format!("GET /entities?type=Order&{query}")), status);
    }
    let query = json!({ "type": "Query", "entities": [{ "type": "Order" }], "join": "inline" });
    let nested = json!({ "type": "Query", "entities": [{ "type": "Order" }], "@nest": { "join": "inline" } });
    for (body, status) in [(json!({ "@graph": [query] }), 400), (nested, 400), (query, 403)] {
        refuses_read(&city, city.request(EVE, "POST /entityOperations/query").json(&body), status);
    }
    let by_age = |age| city.request(EVE, &format!("GET /entities?type=Order&q=to%7Bage%7D%3E{age}"));
    assert_eq!([40, 50].map(|age| city.broker.direct(&by_age(age)).text().contains(ORDER)), [true, false]);
    city.refuses(by_age(40), 403);
    let body = json!({ "type": "Query", "entities": [{ "type": "Order" }], "q": "to{age}>40" });
    city.refuses(city.request(EVE, "POST /entityOperations/query").json(&body), 403);
}

#[test]
fn the_broker_gets_the_query_that_the_filter_wrote() {
    let city = City::start(json!({ "permissions": [permission(json!({ "types": ["A", "B"] }), "all", "read")] }));
    city.broker.hold(json!({ "id": "urn:a", "type": "A", "a": 2, "b": 1 }));
    city.broker.hold(json!({ "id": "urn:b", "type": "B", "b": 1 }));
    let either = city.request("all", "GET /entities?type=A&q=a%7Cb");
    assert!(city.broker.direct(&either).text().contains("urn:b"));
    assert!(!city.gateway.send(&either).text().contains("urn:b"));
    assert_eq!(city.ids("all", "/entities?type=A,B&q=a>1;b<2"), ["urn:a"]);
}
