//! The model in front of the broker's stand-in. Each trick is also sent straight to the broker, to show that it works.

use postern_wasm_tests::broker::{API, Broker};
use postern_wasm_tests::ishare::{DataSpace, PROVIDER, reading, token};
use postern_wasm_tests::{Gateway, Guarded, Mock, Reply, Request, Response, Site, merge};
use serde_json::{Value, json};

use super::{CONSUMER, consumer};

const ORDER: &str = "urn:ngsi-ld:Order:1";
const PATIENT: &str = "urn:ngsi-ld:Patient:1";
const INVOICE: &str = "urn:ngsi-ld:Order:invoice";
const CONTEXT: &str = "https://consumer.example/context.jsonld";
const RENAMING: &str = "https://consumer.example/renaming.jsonld";

/// A consumer with one right on `Order`.
struct Shop {
    broker: Broker,
    guarded: Guarded,
    /// The broker at `service_url`.
    asked: Mock,
    space: DataSpace,
}

impl Shop {
    fn with(resource: Value) -> Self {
        Self::configured(resource, json!({}))
    }

    /// `changes` are to the configuration, which has `service_url` and lists [`CONTEXT`].
    fn configured(resource: Value, changes: Value) -> Self {
        let (space, broker, mut evidence) = (DataSpace::start(), stocked(), reading(PROVIDER, CONSUMER));
        merge(
            &mut evidence["policySets"][0]["policies"][0]["target"],
            json!({ "resource": resource, "actions": ["*"] }),
        );
        space.registry.follow(json!({ "holds": evidence }));
        let asked = Mock::replying(Reply::status(500));
        let mut config = space.config(json!({ "service_url": asked.url(""), "ishare": { "contexts": [CONTEXT] } }));
        merge(&mut config, changes);
        let guarded = Guarded::with(&config, Site::hold_headers);
        [&guarded.service, &asked].into_iter().for_each(|server| broker.serve_on(server));
        Self { broker, guarded, asked, space }
    }

    #[track_caller]
    fn gets(&self, request: Request, status: u16) -> Response {
        let response = self.guarded.send(&request.bearer(&consumer()));
        assert_eq!(response.status, status, "{response:?}");
        response
    }

    /// `harm` tells from the broker and its response whether `request` got what it must not.
    #[track_caller]
    fn is_refused(&self, request: Request, status: u16, harm: impl Fn(&Broker, &Response) -> bool) {
        let unguarded = stocked();
        assert!(harm(&unguarded, &unguarded.direct(&request)), "{request:?} does no harm without the filter");
        let request = request.bearer(&consumer());
        match request.body.is_empty() {
            true => self.guarded.refuses(request, status),
            false => self.guarded.refuses_body(request, status),
        };
    }
}

fn stocked() -> Broker {
    let (broker, property) = (Broker::default(), |value| json!({ "type": "Property", "value": value }));
    let to = json!({ "type": "Relationship", "object": PATIENT, "objectType": "Patient" });
    let location = json!({ "type": "GeoProperty", "value": { "type": "Point", "coordinates": [8.25, 47.75] } });
    broker.hold(json!({ "id": ORDER, "type": "Order", "eta": property(1), "price": property(90), "to": to, "location": location }));
    broker.hold(json!({ "id": "urn:ngsi-ld:Order:2", "type": "Order", "eta": property(2) }));
    broker.hold(json!({ "id": PATIENT, "type": "Patient", "age": property(41), "scope": "/South" }));
    broker.hold(json!({ "id": INVOICE, "type": "Invoice", "sum": property(77), "location": location }));
    broker.publish(RENAMING, json!({ "eta": "https://uri.etsi.org/ngsi-ld/default-context/price" }));
    broker.publish(CONTEXT, json!({ "x": "urn:ngsi-ld:Patient:", "colour": "https://consumer.example/colour" }));
    broker
}

fn get(target: &str) -> Request {
    Request::get(format!("{API}/{target}"))
}

fn send(method: &str, target: &str, body: Value) -> Request {
    Request::new(method, format!("{API}/{target}")).json(&body)
}

fn with_link(request: Request) -> Request {
    linking(CONTEXT, request)
}

fn linking(context: &str, request: Request) -> Request {
    request.header("link", format!(r#"<{context}>; rel="http://www.w3.org/ns/json-ld#context""#))
}

fn shows(text: &str) -> impl Fn(&Broker, &Response) -> bool {
    move |_, response| response.status == 200 && response.text().contains(text)
}

fn ids(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|entity| entity["id"].as_str().unwrap()).collect()
}

fn subscription(id: &str, changes: Value) -> Request {
    let notification = json!({ "endpoint": { "uri": "https://consumer.example/notify" } });
    let mut body =
        json!({ "id": id, "type": "Subscription", "entities": [{ "type": "Order" }], "notification": notification });
    merge(&mut body, changes);
    send("POST", "subscriptions", body)
}

fn notifies<'a>(id: &'a str, text: &'a str) -> impl Fn(&Broker, &Response) -> bool {
    move |broker, _| broker.notified(id).to_string().contains(text)
}

#[test]
fn a_query_shows_nothing_of_another_type() {
    let shop = Shop::with(json!({}));
    for (target, status, shown) in [
        (format!("entities/{ORDER}?JOIN=inline&joinLevel=1"), 403, "age"),
        (format!("entities/{ORDER}?limit=1;join=inline&joinLevel=1"), 400, "age"),
        (format!("entities/{ORDER},{PATIENT}"), 400, "age"),
        ("entities?TYPE=Patient&type=Order".into(), 400, "age"),
        ("entities?type=Order&q=to%7Bage%7D%3E40".into(), 403, ORDER),
        ("entities?type=Order&q=to%257Bage%257D%3E40".into(), 400, ORDER),
    ] {
        shop.is_refused(get(&target), status, shows(shown));
    }
    shop.guarded.refuses(get(&format!("entities?type=Order&id={PATIENT}")).bearer(&consumer()), 400);
    for query in
        ["q=eta%3C0%7Cage", "q=eta==%22x%7Cage%7Cy%22", "scopeQ=/North%7C/South", "idPattern=q=eta%7Cage&q=eta"]
    {
        let request = || get(&format!("entities?type=Order&{query}"));
        assert!(shows(PATIENT)(&shop.broker, &shop.broker.direct(&request())), "{query}");
        assert_eq!(shop.gets(request(), 200).json(), json!([]), "{query}");
    }
}

#[test]
fn honest_queries_find_what_they_find_at_the_broker() {
    let shop = Shop::with(json!({}));
    for (query, found) in
        [("q=eta%3E0;eta%3C2", 1), ("q=eta==2%7Cprice%3E50", 2), ("attrs=eta,price&limit=1&count=true", 1)]
    {
        let request = || with_link(get(&format!("entities?type=Order&{query}")));
        let list = shop.gets(request(), 200).json();
        assert_eq!((ids(&list).len(), &list), (found, &shop.broker.direct(&request()).json()), "{query}");
    }
}

#[test]
fn a_right_on_one_attribute_shows_and_forges_no_other() {
    let shop = Shop::with(json!({ "attributes": ["eta"] }));
    let eta = || get(&format!("entities/{ORDER}?attrs=eta"));
    assert!(!shop.gets(eta(), 200).text().contains("price"));
    shop.is_refused(get(&format!("entities/{ORDER}?lang=en;attrs&attrs=eta")), 400, shows("price"));
    shop.is_refused(eta().header("accept", "application/geo+json"), 403, shows("47.75"));

    let watch = |accept| {
        subscription("x:s", json!({ "notification": { "attributes": ["eta"], "endpoint": { "accept": accept } } }))
    };
    shop.is_refused(watch("application/geo+json"), 403, notifies("x:s", "47.75"));
    shop.gets(watch("application/json"), 201);

    let patch = |body| send("PATCH", &format!("entities/{ORDER}/attrs/eta"), body);
    let forged = json!({ "eta": { "type": "Property", "value": 3 }, "price": { "type": "Property", "value": 0 } });
    shop.is_refused(patch(forged), 403, |broker, _| broker.history(ORDER).unwrap()["price"]["value"] == 0);
    shop.gets(patch(json!({ "type": "Property", "value": 3, "accuracy": { "type": "Property", "value": 1 } })), 204);
    assert_eq!(shop.broker.entity(ORDER).unwrap()["eta"]["value"], 3);
}

#[test]
fn no_context_or_body_turns_a_write_to_another_entity() {
    let shop = Shop::with(json!({}));
    let colour = json!({ "type": "Property", "value": "red" });
    let upsert = |mut entity: Value| {
        merge(&mut entity, json!({ "type": "Order", "colour": colour }));
        send("POST", "entityOperations/upsert", json!([entity]))
    };
    let patient = shop.broker.entity(PATIENT);
    for (request, status) in [
        (upsert(json!({ "id": "x:1", "@context": { "x": "urn:ngsi-ld:Patient:" } })), 403),
        (upsert(json!({ "id": "urn:Patient:1", "@context": [{ "a": "urn:ngsi-ld:" }, { "urn": "a:" }] })), 403),
        (upsert(json!({ "id": "x:1", "@context": CONTEXT })), 403),
        (with_link(upsert(json!({ "id": "x:1" }))), 403),
        (send("PATCH", &format!("entities/{ORDER}/attrs"), json!({ "id": PATIENT, "colour": colour })), 400),
    ] {
        shop.is_refused(request, status, |broker, _| broker.entity(PATIENT) != patient);
    }
    for id in ["urn:ngsi-ld:Order:3", "https://consumer.example/orders/4"] {
        shop.gets(with_link(upsert(json!({ "id": id }))), 201);
        assert!(shop.broker.has(id));
    }
}

#[test]
fn a_subscription_notifies_of_nothing_but_what_was_judged() {
    let shop = Shop::with(json!({}));
    for (changes, status) in [
        (json!({ "q": "eta<0|age", "timeInterval": 5 }), 400),
        (json!({ "scopeQ": "/North|/South", "timeInterval": 5 }), 400),
        (json!({ "entities": [{ "type": "%2A" }] }), 403),
        (json!({ "notification": { "join": "inline" } }), 403),
    ] {
        shop.is_refused(subscription("x:s", changes), status, notifies("x:s", "age"));
    }
    shop.gets(subscription("x:bracketed", json!({ "q": "(eta==2|age)", "timeInterval": 5 })), 201);
    assert_eq!(ids(&shop.broker.notified("x:bracketed")), ["urn:ngsi-ld:Order:2"]);

    shop.gets(subscription("x:s", json!({ "q": "eta<0|age" })), 201);
    let periodic = send("PATCH", "subscriptions/x:s", json!({ "entities": [{ "type": "Order" }], "timeInterval": 5 }));
    shop.guarded.refuses_body(periodic.bearer(&consumer()), 400);
}

#[test]
fn a_right_on_one_entity_allows_a_subscription_to_that_one_alone() {
    let shop = Shop::with(json!({ "identifiers": [ORDER] }));
    shop.is_refused(subscription(ORDER, json!({})), 403, notifies(ORDER, "Order:2"));
    shop.gets(subscription(ORDER, json!({ "entities": [{ "type": "Order", "id": ORDER }] })), 201);
    let widen = send("PATCH", &format!("subscriptions/{ORDER}"), json!({ "entities": [{ "type": "Order" }] }));
    shop.guarded.refuses_body(widen.bearer(&consumer()), 403);
    assert_eq!(ids(&shop.broker.notified(ORDER)), [ORDER]);
}

#[test]
fn no_spelling_and_no_context_reaches_a_denied_attribute() {
    let (shop, mut evidence) = (Shop::with(json!({})), reading(PROVIDER, CONSUMER));
    let deny = json!({ "effect": "Deny", "target": { "resource": { "attributes": ["price"] } } });
    evidence["policySets"][0]["policies"][0]["rules"].as_array_mut().unwrap().push(deny);
    shop.space.registry.follow(json!({ "holds": evidence, "answer": "stored" }));
    let read = |name: &str| get(&format!("entities/{ORDER}?attrs={name}"));
    for vocabulary in ["https://uri.etsi.org/ngsi-ld/default-context/", "ngsi-ld:default-context/"] {
        shop.is_refused(read(&format!("{vocabulary}price")), 403, shows(":90"));
        assert_eq!(shop.gets(read(&format!("{vocabulary}eta")), 200).json()["eta"]["value"], 1);
    }
    shop.is_refused(linking(RENAMING, read("eta")), 403, shows(":90"));
    shop.guarded.logged(&["unknown_context", "`ishare.contexts`"]);
}

#[test]
fn a_registry_that_repeats_its_question_is_asked_whether_it_lists_a_foreign_name() {
    let (name, listing) =
        ("https://consumer.example/colour", |attributes| Shop::with(json!({ "attributes": attributes })));
    let read = || get(&format!("entities?type=Order&attrs={name}"));
    listing(json!(["*"])).gets(read(), 200);
    listing(json!([name])).gets(read(), 200);
    // It permits each name that it is asked for, as one that holds `*` with a `Deny` does, but not `*`.
    listing(json!([name, "urn:postern:unlisted"])).guarded.refuses(read().bearer(&consumer()), 403);
}

#[test]
fn a_right_holds_only_in_the_default_tenant_and_listed_ones() {
    let shop = Shop::configured(json!({}), json!({ "ishare": { "tenants": ["north"] } }));
    let order = json!({ "id": "urn:ngsi-ld:Order:3", "type": "Order" });
    let create = |header, tenant| send("POST", "entities", order.clone()).header(header, tenant);
    shop.guarded.refuses(create("NGSILD-Tenant", "south").bearer(&consumer()), 403);
    shop.guarded.logged(&["wrong_tenant", "`ishare.tenants`"]);
    shop.gets(create("NGSILD-Tenant", "north"), 201);
    assert!(!shop.broker.has("urn:ngsi-ld:Order:3"));
    shop.gets(create("Fiware-Service", "south"), 201);
    assert_eq!(shop.guarded.service.received().pop().unwrap().header("fiware-service"), None);

    shop.gets(
        Request::new("DELETE", format!("{API}/entities/urn:ngsi-ld:Order:3")).header("NGSILD-Tenant", "north"),
        204,
    );
    assert_eq!(shop.asked.received().pop().unwrap().header("ngsild-tenant"), Some("north"));
}

#[test]
fn a_response_with_another_type_becomes_403() {
    let shop = Shop::configured(json!({}), json!({ "service_url": null }));
    for (query, accept) in [
        ("", "application/json"),
        ("", "application/ld+json"),
        ("", "application/geo+json"),
        ("?attrs=sum,eta", "application/json"),
        ("?pick=sum,eta", "application/json"),
        ("?omit=type", "application/json"),
        ("?options=keyValues", "application/json"),
    ] {
        let read = |id| get(&format!("entities/{id}{query}")).header("accept", accept);
        assert!(shows("77")(&shop.broker, &shop.broker.direct(&read(INVOICE))), "{query} {accept}");
        assert!(!shop.gets(read(INVOICE), 403).text().contains("sum"), "{query} {accept}");
        assert!(shop.gets(read(ORDER), 200).text().contains("eta"), "{query} {accept}");
    }
    shop.gets(get("entities/urn:ngsi-ld:Order:none"), 404);

    // Without `hold_headers`, Envoy sends a response's headers at once.
    let (config, read) =
        (|url| shop.space.config(json!({ "service_url": url })), || get(&format!("entities/{INVOICE}")));
    Guarded::new(&config(Some(shop.asked.url("")))).refuses(read().bearer(&consumer()), 403);
    let unasking = Guarded::new(&config(None));
    shop.broker.serve_on(&unasking.service);
    let response = unasking.send(&read().bearer(&consumer()));
    assert!(!response.whole && response.body.is_empty(), "{response:?}");

    let list = |kind: &str| json!([{ "id": ORDER, "type": "Order" }, { "id": INVOICE, "type": kind }]);
    shop.guarded.service.reply(Reply::json(200, &list("Order")).header("NGSILD-Results-Count", "2"));
    let response = shop.gets(get("entities?type=Order&count=true"), 200);
    assert_eq!((response.json(), response.header("ngsild-results-count")), (list("Order"), Some("2")));
    shop.guarded.service.reply(Reply::json(200, &list("Invoice")));
    shop.gets(get("entities?type=Order"), 403);
}

#[test]
fn large_responses_of_the_judged_type_pass_whole() {
    let shop = Shop::configured(json!({}), json!({ "service_url": null }));
    let unheld = Guarded::new(&shop.space.config(json!({})));
    let order = |bytes| format!(r#"{{"id":"{ORDER}","type":"Order","a":"{}"}}"#, "a".repeat(bytes));
    let late = format!(r#"{{"a":"{}","id":"{ORDER}","type":"Order"}}"#, "a".repeat(900_000));
    let list = format!("[{},{}]", vec![order(3000); 1000].join(","), order(3 << 20));
    let (read, query) = (format!("entities/{ORDER}"), "entities?type=Order");
    for (target, body) in [(&*read, order(3 << 20)), (&read, order(20_000)), (&read, late), (query, list)] {
        for guarded in [&shop.guarded, &unheld] {
            let reply = || Reply::status(200).body(body.as_str());
            for reply in [reply(), reply().chunked(50_000)] {
                guarded.service.reply(reply);
                let response = guarded.send(&get(target).bearer(&consumer()));
                let (status, length) = (response.status, response.body.len());
                assert!(response.whole && response.body == body.as_bytes(), "{target}: {status}, {length} bytes");
            }
        }
    }
}

#[test]
fn a_read_that_the_look_up_has_not_confirmed_is_still_checked() {
    let (shop, long) = (Shop::with(json!({})), "a".repeat(3 << 20));
    let (order, invoice) = ("urn:ngsi-ld:Order:long", "urn:ngsi-ld:Order:long-invoice");
    for (id, kind) in [(order, "Order"), (invoice, "Invoice")] {
        shop.broker.hold(json!({ "id": id, "type": kind, "zone": { "type": "Property", "value": long } }));
    }
    let settings = json!({ "service_url": shop.asked.url(""), "limits": { "policy_bytes": 1 << 20 } });
    let guarded = Guarded::new(&shop.space.config(settings));
    shop.broker.serve_on(&guarded.service);
    let read = |id: &str| guarded.send(&get(&format!("entities/{id}")).bearer(&consumer()));
    assert!(read(order).json()["zone"]["value"] == long);
    assert!(!read(invoice).text().contains("zone"));
    guarded.refuses(Request::new("DELETE", format!("{API}/entities/{order}")).bearer(&consumer()), 403);
    guarded.logged(&["no_right", "`limits.policy_bytes`"]);

    // As under a `service_url` with the wrong path.
    shop.asked.reply(Reply::status(404));
    assert_eq!(read(ORDER).json()["type"], "Order");
    assert!(!read(INVOICE).text().contains("sum"));
}

#[test]
fn a_write_looks_the_type_up_first() {
    let (shop, sum) = (Shop::with(json!({})), json!({ "type": "Property", "value": 0 }));
    let writes = |id: &str| {
        let entities = json!([{ "id": "urn:ngsi-ld:Order:2", "type": "Order", "sum": sum }, { "id": id, "type": "Order", "sum": sum }]);
        [
            send("POST", &format!("entities/{id}/attrs"), json!({ "sum": sum })),
            send("PATCH", &format!("entities/{id}/attrs"), json!({ "sum": sum })),
            send("PATCH", &format!("entities/{id}/attrs/sum"), sum.clone()),
            send("POST", "entityOperations/update", entities.clone()),
            send("POST", "entityOperations/upsert", entities),
            Request::new("DELETE", format!("{API}/entities/{id}/attrs/sum")),
            send("POST", "entityOperations/delete", json!([id])),
        ]
    };
    let (invoice, delete) = (shop.broker.entity(INVOICE), |id| Request::new("DELETE", format!("{API}/entities/{id}")));
    for request in writes(INVOICE).into_iter().chain([delete(INVOICE)]) {
        shop.is_refused(request, 403, |broker, _| broker.entity(INVOICE) != invoice);
    }
    writes(ORDER).into_iter().for_each(|request| drop(shop.gets(request, 204)));
    shop.gets(delete(ORDER), 404);

    shop.asked.reply(Reply::status(500));
    shop.guarded.refuses(delete("urn:ngsi-ld:Order:2").bearer(&consumer()), 503);
    let own = token(PROVIDER, "", json!({ "sub": PROVIDER }));
    assert_eq!(shop.guarded.send(&delete(INVOICE).bearer(&own)).status, 204);
}

#[test]
fn a_type_of_a_listed_context_counts_with_or_without_that_context() {
    let shop = Shop::with(json!({}));
    shop.broker.publish(CONTEXT, json!({ "Order": "https://consumer.example/Order" }));
    for (id, kind, read, deleted) in [
        ("urn:ngsi-ld:Order:3", "https://consumer.example/Order", 200, 204),
        ("urn:ngsi-ld:Order:4", "https://other.example/Order", 403, 403),
    ] {
        shop.broker.hold(json!({ "id": id, "type": kind }));
        shop.gets(with_link(get(&format!("entities/{id}"))), read);
        shop.gets(get(&format!("entities/{id}")), read);
        shop.gets(Request::new("DELETE", format!("{API}/entities/{id}")), deleted);
    }
}

#[test]
fn a_change_of_a_subscription_is_judged_with_the_members_that_stay() {
    let shop = Shop::with(json!({ "attributes": ["eta"] }));
    let narrow = json!({ "entities": [{ "type": "Order" }], "notification": { "attributes": ["eta"] } });
    for (id, stored, status) in [
        ("x:plain", json!({}), 204),
        ("x:q", json!({ "q": "price>50" }), 403),
        ("x:watch", json!({ "watchedAttributes": ["price"] }), 403),
    ] {
        assert_eq!(shop.broker.direct(&subscription(id, stored)).status, 201);
        let change = send("PATCH", &format!("subscriptions/{id}"), narrow.clone());
        match status {
            403 => shop.guarded.refuses_body(change.bearer(&consumer()), 403),
            _ => shop.gets(change, status),
        };
    }
}
