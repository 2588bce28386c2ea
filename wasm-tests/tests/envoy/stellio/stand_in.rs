//! The broker's stand-in reads requests as real brokers do.

use std::fs;

use postern_wasm_tests::broker::API;
use postern_wasm_tests::{Broker, Request, repository};
use serde_json::{Value, json};

fn recordings() -> Vec<Value> {
    let folder = fs::read_dir(repository().join("wasm-tests/recorded/scorpio")).unwrap();
    let mut paths: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.iter().map(|path| serde_json::from_slice(&fs::read(path).unwrap()).unwrap()).collect()
}

/// With the entities of the first recording.
fn broker() -> Broker {
    let (broker, entities) = (Broker::default(), &recordings()[0]["response"]["body"]);
    assert_eq!(broker.direct(&request("POST /entityOperations/create").json(entities)).status, 201);
    broker
}

fn request(line: &str) -> Request {
    let (method, path) = line.split_once(' ').unwrap();
    Request::new(method, format!("{API}{path}"))
}

#[test]
fn it_responds_as_scorpio_did() {
    let (broker, recordings) = (broker(), recordings());
    assert_eq!(recordings.len(), 15);
    for recording in recordings {
        let (sent, want, about) = (&recording["request"], &recording["response"], &recording["about"]);
        let mut request = Request::new(sent["method"].as_str().unwrap(), sent["path"].as_str().unwrap());
        for (name, value) in sent["headers"].as_object().unwrap() {
            request = request.header(name, value.as_str().unwrap());
        }
        let response = broker.direct(&sent.get("body").into_iter().fold(request, Request::json));
        assert_eq!(response.status, want["status"], "{about}: {response:?}");
        for name in ["content-type", "ngsild-results-count"] {
            assert_eq!(response.header(name), want["headers"][name].as_str(), "{about}");
        }
        let paging = response.header("link").filter(|link| link.contains(r#"rel="next""#));
        assert_eq!(paging, want["headers"]["link"].as_str(), "{about}");
        let body: Value = serde_json::from_slice(&response.body).unwrap_or_default();
        match response.status {
            200 => assert_eq!(body, want["body"], "{about}"),
            _ => assert_eq!(body["type"], want["body"]["type"], "{about}"),
        }
    }
}

#[test]
fn it_expands_and_compacts_by_the_requests_context() {
    let broker = broker();
    broker.publish("https://example.org/c", json!({ "m": "urn:ngsi-ld:Patient:", "years": "age", "area": "scope" }));
    broker.publish("https://example.org/bees", json!({ "b": "https://example.org/bees#", "Hive": "b:Hive" }));
    let under = |name: &str, line| request(line).header("link", format!("<https://example.org/{name}>"));
    assert_eq!(broker.direct(&under("c", "GET /entities?type=Patient")).json()[0]["id"], "m:1");
    assert_eq!(broker.direct(&under("none", "GET /entities?type=Patient")).status, 504);

    let hive = json!({ "id": "b:1", "type": "Hive", "ngsi-ld:scope": "/A" });
    assert_eq!(broker.direct(&under("bees", "POST /entities").json(&hive)).status, 201);
    let stored = json!({ "id": "https://example.org/bees#1", "type": "https://example.org/bees#Hive", "scope": "/A" });
    assert_eq!(broker.entity("https://example.org/bees#1"), Some(stored));
    let shown = broker.direct(&under("bees", "GET /entities?type=Hive")).json();
    assert_eq!(shown, json!([{ "id": "b:1", "type": "Hive", "scope": "/A" }]));
}

#[test]
fn a_subscription_is_as_wide_as_scorpio_makes_it() {
    let broker = broker();
    for (types, q, want) in [("Order", "(eta<2|age)", 1), ("Order", "eta<2|age", 2), ("Order,*", "eta", 4)] {
        let subscription = json!({ "id": "urn:s", "type": "Subscription", "entities": [{ "type": types }], "q": q });
        assert_eq!(broker.direct(&request("POST /subscriptions").json(&subscription)).status, 201);
        assert_eq!(broker.notified("urn:s").as_array().unwrap().len(), want, "{subscription}");
    }
}
