//! Django REST framework behind the filter. Each test first shows what the framework makes of a request by itself.

use std::process::Command;

use postern_wasm_tests::{
    Connection, Envoy, Gateway, Issuer, OnEnvoy, Process, Request, Served, Site, config, free_port, repository,
    wait_until,
};
use serde_json::{Value, json};

use crate::fixtures::holder_of;

const POLICY: &str = "
clerk:
  /api/*: [READ_ANY]
  /api/orders: [READ_OWN, CREATE_OWN]
  /api/orders/:order_id: [READ_OWN]
auditor:
  /api/*: [READ_ANY]
  /api/orders/secret: []
";

const FORM: &str = "application/x-www-form-urlencoded";

struct Orders {
    gateway: Served,
    issuer: Issuer,
    port: u16,
    service: Process,
}

impl Orders {
    fn start(host: OnEnvoy) -> Self {
        let (issuer, port) = (Issuer::start(), free_port());
        let service = Process::start(|_| {
            let mut command = Command::new(repository().join(".tools/python/bin/python"));
            command.arg("-B").arg(repository().join("wasm-tests/services/orders.py")).arg(port.to_string());
            command
        });
        wait_until("Django", || {
            service.assert_running();
            Connection::try_open(port).is_ok()
        });
        let orders =
            json!({ "path": "/api/orders", "owner_field": "id", "claim_list": "order_ids", "own": ["read", "create"] });
        let settings = json!({ "deephub": { "collections": [orders] }, "token": { "cookie": "session" } });
        let gateway = Envoy::shared().serve(host.apply(Site::new(config(&issuer, POLICY, settings), port)));
        Self { gateway, issuer, port, service }
    }

    fn token(&self, role: &str) -> String {
        let mut claims = holder_of(role);
        claims["https://deephub.io/owned_resources"] = json!({ "order_ids": ["t1", "Müller"] });
        self.issuer.token(claims)
    }

    fn stored_ids(&self) -> Vec<String> {
        ids(&Request::get("/api/orders").send(self.port).json())
    }
}

fn ids(list: &Value) -> Vec<String> {
    list.as_array().unwrap().iter().map(|order| order["id"].as_str().unwrap().to_owned()).collect()
}

fn create(label: &str, body: &str) -> Request {
    Request::new("POST", "/api/orders").header("content-type", label).body(body)
}

#[test]
fn django_creates_the_id_that_was_checked_under_any_label() {
    for host in [OnEnvoy::Plain, OnEnvoy::HoldHeaders] {
        let orders = Orders::start(host);
        let latin1 = "application/json; charset=iso-8859-1";
        for (label, body, checked, unguarded) in
            [(FORM, r#"{"id":"t1","name":"&id=t2&"}"#, "t1", "t2"), (latin1, r#"{"id":"Müller"}"#, "Müller", "MÃ¼ller")]
        {
            let created = orders.gateway.send(&create(label, body).bearer(&orders.token("clerk")));
            assert_eq!((created.status, &created.json()["id"]), (201, &json!(checked)), "{label}");
            assert!(!orders.stored_ids().contains(&unguarded.to_owned()));
            assert_eq!(create(label, body).send(orders.port).json()["id"], unguarded);
        }
    }
}

#[test]
fn a_form_of_another_site_cannot_use_the_cookie() {
    let orders = Orders::start(OnEnvoy::HoldHeaders);
    let cookie = format!("session={}", orders.token("clerk"));
    let post =
        |label| orders.gateway.send(&create(label, r#"{"id":"t1","name":"="}"#).header("cookie", &cookie)).status;
    assert_eq!([FORM, "text/plain", "text/plain;,application/json"].map(post), [415; 3]);
    assert_eq!(orders.stored_ids(), [""; 0]);
    assert_eq!(post("application/json"), 201);
    assert_eq!(orders.stored_ids(), ["t1"]);
}

#[test]
fn a_format_suffix_gets_round_no_rule() {
    let orders = Orders::start(OnEnvoy::HoldHeaders);
    for id in ["t1", "t2", "secret"] {
        assert_eq!(create("application/json", &json!({ "id": id }).to_string()).send(orders.port).status, 201);
    }
    let get = |role, path: &str| orders.gateway.send(&Request::get(path).bearer(&orders.token(role)));
    for path in ["/api/orders.json", "/api/orders.json/", "/api/orders%2Ejson"] {
        assert_eq!(ids(&Request::get(path).send(orders.port).json()), ["t1", "t2", "secret"], "{path}");
        let response = get("clerk", path);
        assert!(response.status == 403 || ids(&response.json()) == ["t1"], "{path}: {response:?}");
    }
    for (role, id) in [("clerk", "t2"), ("auditor", "secret")] {
        let path = format!("/api/orders/{id}.json");
        assert_eq!(get(role, &path).status, 403, "{path}");
        assert_eq!(Request::get(&path).send(orders.port).json()["id"], id);
        wait_until("Django's log", || orders.service.log().contains(&path));
        assert_eq!(orders.service.log().matches(&path).count(), 1, "Django got the refused {path}");
    }
    assert_eq!(get("auditor", "/api/orders/t2.json").json()["id"], "t2");
}
