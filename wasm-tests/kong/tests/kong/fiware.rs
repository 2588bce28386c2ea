//! Where the models for FIWARE act otherwise on Kong, which can neither remove a header nor replace a response.

use postern_kong_tests::{OnKong, on_each_host};
use postern_wasm_tests::ishare::{DataSpace, PROVIDER, reading, token};
use postern_wasm_tests::{Broker, Gateway, Guarded, Mock, Reply, Request};
use serde_json::json;

on_each_host![ishare_empties_the_other_tenant_header_and_shows_no_other_type, ishare_passes_large_responses_whole];

fn ishare_empties_the_other_tenant_header_and_shows_no_other_type(host: &OnKong) {
    let (space, broker, asked) = (DataSpace::start(), Broker::default(), Mock::replying(Reply::status(500)));
    space.registry.follow(json!({ "holds": reading(PROVIDER, "C") }));
    broker.hold(json!({ "id": "urn:ngsi-ld:Order:1", "type": "Order" }));
    broker.hold(json!({ "id": "urn:ngsi-ld:Order:2", "type": "Invoice", "sum": { "type": "Property", "value": 7 } }));
    broker.serve_on(&asked);
    let read = |number: u8| {
        let request = Request::get(format!("/ngsi-ld/v1/entities/urn:ngsi-ld:Order:{number}"));
        request.bearer(&token(PROVIDER, "", json!({ "sub": "C" })))
    };
    let asking = Guarded::on(host, &space.config(json!({ "service_url": asked.url("") })));
    let received = asking.passes(read(1).header("Fiware-Service", "south"));
    assert_eq!(received.header("fiware-service").unwrap_or_default(), "");
    asking.refuses(read(1).header("Fiware-Service", "a").header("Fiware-Service", "south"), 400);
    asking.refuses(read(2), 403);

    let unasking = Guarded::on(host, &space.config(json!({})));
    broker.serve_on(&unasking.service);
    assert_eq!(unasking.send(&read(1)).json()["type"], "Order");
    assert!(!unasking.send(&read(2)).text().contains("sum"));
}

fn ishare_passes_large_responses_whole(host: &OnKong) {
    let space = DataSpace::start();
    space.registry.follow(json!({ "holds": reading(PROVIDER, "C") }));
    let guarded = Guarded::on(host, &space.config(json!({})));
    let order = |bytes| format!(r#"{{"id":"urn:ngsi-ld:Order:1","a":"{}","type":"Order"}}"#, "a".repeat(bytes));
    let list = format!("[{}]", vec![order(3000); 100].join(","));
    for (target, body) in [("/urn:ngsi-ld:Order:1", order(200_000)), ("?type=Order", list)] {
        let reply = || Reply::status(200).body(body.as_str());
        for reply in [reply(), reply().chunked(7000)] {
            guarded.service.reply(reply);
            let request = Request::get(format!("/ngsi-ld/v1/entities{target}"));
            let response = guarded.send(&request.bearer(&token(PROVIDER, "", json!({ "sub": "C" }))));
            assert!(response.whole && response.body == body.as_bytes(), "{target}: {}", response.status);
        }
    }
}
