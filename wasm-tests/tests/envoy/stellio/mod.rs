//! The `stellio` model, in front of a stand-in broker.

mod discovery;
mod ids;
mod intents;
mod lists;
mod management;
mod owners;
mod rights;
mod stand_in;

use postern_wasm_tests::broker::API;
use postern_wasm_tests::{
    Broker, Database, Envoy, Gateway, Guarded, Issuer, OnEnvoy, Request, Response, Server, Site, config, free_port,
    merge, models, wait_until,
};
use serde_json::{Value, json};

const PERMISSIONS: &str = "/auth/permissions";

/// A broker behind the filter, with a store. A caller is written `sub+role+role`.
struct City {
    issuer: Issuer,
    broker: Broker,
    config: Value,
    gateway: Guarded,
    server: Server,
    database: Database,
}

impl City {
    fn start(policy: Value) -> Self {
        Self::on(OnEnvoy::HoldHeaders, policy, json!({}))
    }

    fn on(host: OnEnvoy, policy: Value, changes: Value) -> Self {
        let (issuer, broker, database, port) = (Issuer::start(), Broker::default(), Database::sqlite(), free_port());
        let settings = json!({ "policy": { "model": "stellio" }, "store": Server::settings(port), "limits": { "call_seconds": 20 } });
        let mut config = config(&issuer, &policy.to_string(), settings);
        merge(&mut config, changes);
        let gateway = Guarded::behind(|service| {
            broker.serve_on(service);
            config["service_url"] = service.url("").into();
            Envoy::shared().serve(host.apply(Site::new(&config, service.port())))
        });
        let server = Server::start(&config, &database, port);
        wait_until("a first copy", || config["store"].is_null() || gateway.log().contains("a first copy has come"));
        Self { issuer, broker, config, gateway, server, database }
    }

    fn token(&self, caller: &str) -> String {
        let (subject, roles) = caller.split_once('+').unwrap_or((caller, ""));
        let roles: Vec<_> = roles.split('+').collect();
        self.issuer.token(
            json!({ "sub": subject, "preferred_username": subject.to_uppercase(), "realm_access": { "roles": roles } }),
        )
    }

    fn request(&self, caller: &str, line: &str) -> Request {
        let (method, path) = line.split_once(' ').unwrap();
        Request::new(method, format!("{API}{}", path.trim_start_matches(API))).bearer(&self.token(caller))
    }

    /// A 403, and every management request, must stay away from the broker.
    #[track_caller]
    fn expect(&self, request: Request, status: u16) -> Response {
        if status == 403 || request.target.starts_with(format!("{API}/auth").as_bytes()) {
            return self.refuses(request, status);
        }
        let response = self.gateway.send(&request);
        assert!(response.status == status && response.whole, "{request:?}\nshould get {status}, but got {response:?}");
        response
    }

    #[track_caller]
    fn refuses(&self, request: Request, status: u16) -> Response {
        if request.body.is_empty() {
            self.gateway.refuses(request, status)
        } else {
            self.gateway.refuses_body(request, status)
        }
    }

    #[track_caller]
    fn ask(&self, caller: &str, line: &str, status: u16) -> Response {
        self.expect(self.request(caller, line), status)
    }

    #[track_caller]
    fn send(&self, caller: &str, line: &str, body: Value, status: u16) -> Response {
        self.expect(self.request(caller, line).json(&body), status)
    }

    /// The `id` of each item of a list.
    #[track_caller]
    fn ids(&self, caller: &str, path: &str) -> Vec<String> {
        let list = self.ask(caller, &format!("GET {path}"), 200).json();
        list.as_array().unwrap().iter().map(|item| item["id"].as_str().unwrap().to_owned()).collect()
    }

    fn look_ups(&self) -> usize {
        self.gateway.service.received().iter().filter(|request| request.header("x-test-id").is_none()).count()
    }
}

fn sensor(name: &str, more: Value) -> Value {
    let mut entity = json!({ "id": format!("urn:s:{name}"), "type": "Sensor" });
    merge(&mut entity, more);
    entity
}

fn permission(target: Value, assignee: &str, action: &str) -> Value {
    json!({ "type": "Permission", "target": target, "assignee": assignee, "action": action })
}

#[test]
fn the_cases_pass() {
    OnEnvoy::ALL.iter().for_each(|host| models::stellio(host, false).assert_passed());
}

#[test]
fn an_entity_is_created_shared_read_hidden_and_withdrawn() {
    let city = City::start(json!({}));
    city.send("ann+stellio-creator", "POST /entities", sensor("1", json!({})), 201);
    city.send("eve+stellio-creator", "POST /entities", sensor("2", json!({})), 201);
    city.ask("bob+team", "GET /entities/urn:s:1", 403);
    let shared =
        city.send("ann", &format!("POST {PERMISSIONS}"), permission(json!({ "id": "urn:s:1" }), "team", "read"), 201);
    assert_eq!(city.ask("bob+team", "GET /entities/urn:s:1", 200).json()["type"], "Sensor");
    assert_eq!(city.ids("bob+team", "/entities?type=Sensor"), ["urn:s:1"]);
    assert_eq!(city.ids("eve", "/entities?type=Sensor"), ["urn:s:2"]);
    city.ask("ann", &format!("DELETE {}", shared.header("location").unwrap()), 204);
    city.ask("bob+team", "GET /entities/urn:s:1", 403);
}
