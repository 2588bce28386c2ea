//! No entity loses its owner, and none gets a wrong one, whatever fails between a request and its response.

use std::io::Write;
use std::sync::{Mutex, mpsc};
use std::thread::sleep;
use std::time::Duration;

use postern_wasm_tests::{
    CREDENTIAL, Connection, Database, Folder, Gateway, OnEnvoy, Received, Reply, Request, Server, free_port, wait_until,
};
use serde_json::{Value, json};

use super::{City, PERMISSIONS, permission, sensor};

const ANN: &str = "ann+stellio-creator";
const EVE: &str = "eve+stellio-creator";
const ROOT: &str = "root+stellio-admin";

/// Each way to create the entity `name`.
fn creations(name: &str) -> [(&'static str, Value); 4] {
    let entity = sensor(name, json!({}));
    [
        ("POST /entities", entity.clone()),
        ("POST /entityOperations/create", json!([entity])),
        ("POST /entityOperations/upsert", json!([entity])),
        ("POST /temporal/entities", entity),
    ]
}

impl City {
    fn owners(&self, name: &str) -> Vec<String> {
        self.owners_at(self.server.port, name)
    }

    fn owners_at(&self, port: u16, name: &str) -> Vec<String> {
        let list = self.request(ROOT, &format!("GET {PERMISSIONS}?action=own&targetId=urn:s:{name}")).send(port).json();
        list.as_array().unwrap().iter().map(|it| it["assignee"].as_str().unwrap().to_owned()).collect()
    }

    /// Sends `request`, and hangs up once the broker has it. The broker acts on it when the result is dropped.
    fn abandon(&self, request: &Request) -> mpsc::Sender<()> {
        let ((hold, released), broker, id) = (mpsc::channel(), self.broker.clone(), request.id().to_owned());
        let released = Mutex::new(released);
        self.gateway.service.handle(move |it| {
            if it.header("x-test-id") != Some(&id) {
                return broker.respond(it);
            }
            _ = released.lock().unwrap().recv();
            broker.respond(it);
            Reply::stall()
        });
        let mut client = Connection::open(self.gateway.port());
        client.wire.write_all(&[request.head(), request.body.clone()].concat()).unwrap();
        wait_until("the request", || self.gateway.service.seen(request).is_some_and(|it| it.whole));
        hold
    }

    /// How often the filter or the server has asked for the history of `name`.
    fn history_look_ups(&self, name: &str) -> usize {
        let is_look_up =
            |it: &&Received| it.method == "GET" && it.path().ends_with(name) && it.path().contains("/temporal/");
        self.gateway.service.received().iter().filter(is_look_up).count()
    }
}

/// As a filter would that then dies.
fn intent(account: &str, name: &str) -> Request {
    intent_with(account, name, json!({}))
}

fn intent_with(account: &str, name: &str, detail: Value) -> Request {
    let items = json!([{ "id": format!("urn:s:{name}"), "detail": detail }]);
    let realm = "urn:ngsi-ld:tenant:default";
    let intent = json!({ "id": "", "opened": 0, "act": "create", "account": account, "realm": realm, "items": items });
    Request::new("POST", "/store/v1/stellio/default/intents").json(&intent)
}

#[test]
fn nothing_is_created_or_erased_while_the_server_is_down() {
    for host in [OnEnvoy::Plain, OnEnvoy::HoldHeaders] {
        let mut city = City::on(host, json!({}), json!({}));
        city.send(ANN, "POST /entities", sensor("old", json!({})), 201);
        city.server.kill();
        for caller in [ANN, ROOT] {
            for (line, body) in creations("new") {
                city.refuses(city.request(caller, line).json(&body), 503);
            }
            city.refuses(city.request(caller, "DELETE /temporal/entities/urn:s:old"), 503);
            city.send(caller, "POST /entityOperations/upsert", json!([sensor("old", json!({}))]), 204);
        }
        city.server = Server::start(&city.config, &city.database, city.server.port);
        city.send(EVE, "POST /entities", sensor("new", json!({})), 201);
        assert_eq!([city.owners("old"), city.owners("new")], [["ann"], ["eve"]]);
    }
}

#[test]
fn a_creator_who_hangs_up_owns_what_a_slow_broker_creates_later() {
    let city = City::start(json!({}));
    let more = json!({ "scope": "/Late", "specificAccessPolicy": "read" });
    let request = |number: usize| {
        let (line, body) = creations(&format!("late{number}"))[number].clone();
        city.request(ANN, line).json(&if number == 0 { sensor("late0", more.clone()) } else { body })
    };
    let holds: Vec<_> = (0..4).map(|number| city.abandon(&request(number))).collect();
    for (line, body) in creations("late3") {
        city.refuses(city.request(EVE, line).json(&body), 409);
    }
    wait_until("a look-up that finds nothing", || city.history_look_ups("late0") > 1);
    assert_eq!(city.ids(ROOT, PERMISSIONS), [""; 0]);
    drop(holds);
    (0..4).for_each(|number| _ = wait_until("the owner", || city.owners(&format!("late{number}")) == ["ann"]));
    wait_until("the copy", || city.gateway.send(&city.request("bob", "GET /entities/urn:s:late0")).status == 200);
    assert_eq!(city.ids("ann", &format!("{PERMISSIONS}/assigned?targetScopeQ=/Late")).len(), 1);
}

#[test]
fn a_failure_that_the_broker_reports_after_it_has_acted_loses_nothing() {
    let city = City::start(json!({}));
    let broker = city.broker.clone();
    city.gateway.service.handle(move |it| match (broker.respond(it), it.method == "GET") {
        (reply, true) => reply,
        (_, false) => Reply::status(500),
    });
    city.send(ANN, "POST /entities", sensor("1", json!({})), 500);
    wait_until("the owner", || city.gateway.send(&city.request("ann", "GET /entities/urn:s:1")).status == 200);
    city.ask("ann", "DELETE /entities/urn:s:1", 500);
    city.ask("ann", "DELETE /temporal/entities/urn:s:1", 500);
    wait_until("the permissions to go", || city.owners("1").is_empty());
}

#[test]
fn a_refused_creation_frees_its_id_at_once() {
    let city = City::start(json!({}));
    let broker = city.broker.clone();
    city.gateway.service.handle(move |it| if it.method == "GET" { broker.respond(it) } else { Reply::status(400) });
    city.send(EVE, "POST /entities", sensor("1", json!({})), 400);
    city.broker.serve_on(&city.gateway.service);
    city.send(ANN, "POST /entities", sensor("1", json!({})), 201);
    assert_eq!(city.owners("1"), ["ann"]);
}

#[test]
fn an_intent_that_is_left_open_blocks_briefly_and_wins_nothing() {
    let city = City::start(json!({}));
    for (name, caller) in [("1", ANN), ("2", ROOT)] {
        assert_eq!(intent("eve", name).bearer(CREDENTIAL).send(city.server.port).status, 200);
        city.refuses(city.request(caller, "POST /entities").json(&sensor(name, json!({}))), 409);
    }
    for (name, caller) in [("1", ANN), ("2", ROOT)] {
        let create = || city.gateway.send(&city.request(caller, "POST /entities").json(&sensor(name, json!({}))));
        wait_until("the hold to end", || create().status == 201);
    }
    assert_eq!([city.owners("1"), city.owners("2")], [["ann"], ["root"]]);
    let open = "SELECT count(*) FROM postern_records WHERE collection LIKE '%.intents' AND value IS NOT NULL";
    assert_eq!(city.database.run(open), "0");
}

#[test]
fn an_upsert_does_not_overwrite_what_was_created_since_its_look_up() {
    let city = City::start(json!({}));
    let broker = city.broker.clone();
    city.gateway.service.handle(move |it| {
        let reply = broker.respond(it);
        broker.hold(sensor("1", json!({})));
        reply
    });
    city.refuses(city.request(EVE, "POST /entityOperations/upsert").json(&json!([sensor("1", json!({}))])), 409);
}

#[test]
fn an_id_with_a_history_is_not_free_with_or_without_a_store() {
    for changes in [json!({}), json!({ "store": null })] {
        let rights = [permission(json!({ "types": "Sensor" }), "keeper", "admin")];
        let city = City::on(OnEnvoy::HoldHeaders, json!({ "permissions": rights }), changes);
        city.broker.hold(sensor("old", json!({ "secret": 1 })));
        city.ask("keeper", "DELETE /entities/urn:s:old", 204);
        for (line, body) in creations("old") {
            city.send(EVE, line, body, 403);
        }
        let mut many: Vec<_> = (0..30).map(|number| sensor(&number.to_string(), json!({}))).collect();
        many.push(sensor("old", json!({})));
        city.send(EVE, "POST /entityOperations/create", json!(many), 403);
        city.send(EVE, "POST /entityOperations/create", json!(many[..30]), 201);
        city.ask(ROOT, "DELETE /temporal/entities/urn:s:old", 204);
        city.send(EVE, "POST /entities", sensor("old", json!({})), 201);
    }
}

#[test]
fn a_broker_without_a_temporal_api_has_no_history_and_one_that_fails_may_have() {
    let city = City::start(json!({}));
    for (status, want) in [(404, 201), (405, 201), (422, 201), (501, 201), (400, 503), (500, 503)] {
        let broker = city.broker.clone();
        let is_temporal = |it: &Received| it.path().contains("/temporal/");
        city.gateway.service.handle(move |it| if is_temporal(it) { Reply::status(status) } else { broker.respond(it) });
        city.send(ANN, "POST /entities", sensor(&status.to_string(), json!({})), want);
        assert_eq!(city.broker.has(&format!("urn:s:{status}")), want == 201);
    }
}

#[test]
fn an_id_is_free_or_taken_in_each_tenant_by_itself() {
    let city = City::start(json!({ "tenants": { "b": {} } }));
    let in_b = |caller, line| city.request(caller, line).header("ngsild-tenant", "b");
    city.send(ANN, "POST /entities", sensor("1", json!({})), 201);
    drop(city.abandon(&in_b(EVE, "POST /entities").json(&sensor("1", json!({})))));
    wait_until("the owner", || city.gateway.send(&in_b("eve", "GET /entities/urn:s:1")).status == 200);
    city.expect(in_b("ann", "GET /entities/urn:s:1"), 403);
    assert_eq!(city.owners("1"), ["ann"]);
}

#[test]
fn the_first_batch_makes_its_tenant_whatever_the_broker_calls_a_missing_one() {
    for kind in ["NonexistentTenant", "TenantNotFound", "NonExistingTenant"] {
        let city = City::start(json!({ "tenants": { "b": {} } }));
        let missing = Reply::json(404, &json!({ "type": format!("https://uri.etsi.org/ngsi-ld/errors/{kind}") }));
        city.gateway.service.handle(move |it| if it.method == "GET" { missing.clone() } else { Reply::status(201) });
        let in_b = |line: &str| city.request(ANN, line).header("ngsild-tenant", "b");
        let batch = json!([sensor("1", json!({})), sensor("2", json!({}))]);
        city.expect(in_b("POST /entityOperations/create").json(&batch), 201);
        let owned = city.expect(in_b(&format!("GET {PERMISSIONS}/assigned")), 200).json();
        assert_eq!(owned.as_array().unwrap().len(), 2, "{kind}");
    }
}

#[test]
fn a_broker_without_a_temporal_api_erases_no_permission() {
    let city = City::start(json!({}));
    city.send(ANN, "POST /entities", sensor("1", json!({})), 201);
    city.ask("ann", "DELETE /entities/urn:s:1", 204);
    let broker = city.broker.clone();
    let is_temporal = |it: &Received| it.path().contains("/temporal/");
    city.gateway.service.handle(move |it| if is_temporal(it) { Reply::status(501) } else { broker.respond(it) });
    city.ask("ann", "DELETE /temporal/entities/urn:s:1", 501);
    city.send(ANN, "POST /entities", sensor("1", json!({})), 201);
    city.ask("ann", "DELETE /entities/urn:s:1", 204);

    let before = city.history_look_ups("1");
    drop(city.abandon(&city.request("ann", "DELETE /temporal/entities/urn:s:1")));
    city.gateway.service.handle(move |it| Reply::status(if is_temporal(it) { 501 } else { 404 }));
    wait_until("a second look-up", || city.history_look_ups("1") > before + 1 || city.owners("1").is_empty());
    assert_eq!(city.owners("1"), ["ann"]);
}

#[test]
fn a_late_response_does_not_share_what_has_become_somebody_elses() {
    let (city, shared) = (City::start(json!({})), json!({ "specificAccessPolicy": "read" }));
    city.send(EVE, "POST /entities", sensor("1", shared.clone()), 201);
    city.ask("eve", "DELETE /entities/urn:s:1", 204);
    let again = intent_with("eve", "1", json!({ "access": "read", "is_administered": true }));
    let mut stored = again.bearer(CREDENTIAL).send(city.server.port).json();
    stored["items"][0]["effect"] = "done".into();
    let tell = || Request::new("POST", "/store/v1/stellio/default/effects").bearer(CREDENTIAL).json(&stored);
    assert_eq!(tell().send(city.server.port).status, 200);
    city.ask("eve", "DELETE /temporal/entities/urn:s:1", 204);
    city.send(ANN, "POST /entities", sensor("1", json!({})), 201);
    assert_eq!(tell().send(city.server.port).status, 200);
    assert_eq!(city.ids("bob", &format!("{PERMISSIONS}/assigned")), [""; 0]);

    // An admin who brings another's entity back may still share it.
    city.ask("ann", "DELETE /entities/urn:s:1", 204);
    city.send(ROOT, "POST /entities", sensor("1", shared), 201);
    city.ask("bob", "GET /entities/urn:s:1", 200);
    assert_eq!(city.owners("1"), ["ann"]);
}

/// As when a proxy dies under load. One look-up at each tick of the server would take 30 s.
#[test]
fn many_open_intents_of_one_caller_are_settled_together() {
    let city = City::start(json!({}));
    let names = || (0..300).map(|number| number.to_string());
    names().for_each(|name| assert_eq!(intent("ann", &name).bearer(CREDENTIAL).send(city.server.port).status, 200));
    names().for_each(|name| city.broker.hold(sensor(&name, json!({}))));
    let count = || city.database.run("SELECT count(*) FROM postern_records WHERE key LIKE 'permission %'");
    let taken = wait_until("the owners", || count() == "300");
    assert!(taken.as_secs() < 28, "{taken:?}");
}

#[test]
fn a_batch_that_takes_too_long_to_look_up_is_told_so() {
    let city = City::on(OnEnvoy::HoldHeaders, json!({}), json!({ "limits": { "call_seconds": 3 } }));
    let broker = city.broker.clone();
    city.gateway.service.handle(move |it| {
        sleep(Duration::from_millis(100));
        broker.respond(it)
    });
    let many: Vec<_> = (0..999).map(|number| sensor(&number.to_string(), json!({}))).collect();
    let refusal = city.refuses(city.request(ANN, "POST /entityOperations/create").json(&json!(many)), 503);
    assert!(refusal.text().contains("send smaller batches"), "{refusal:?}");
}

#[test]
fn an_admins_creation_that_cannot_be_recorded_is_refused() {
    let city = City::on(OnEnvoy::HoldHeaders, json!({}), json!({ "limits": { "body_bytes": 100 } }));
    city.refuses(city.request(ROOT, "POST /entities").json(&sensor("1", json!({ "a": "x".repeat(100) }))), 413);
}

#[test]
fn only_a_filter_stores_an_intent_and_a_repeated_effect_brings_nothing_back() {
    let city = City::start(json!({}));
    assert_eq!(intent("eve", "1").bearer(&city.token(ROOT)).send(city.server.port).status, 401);
    city.gateway.refuses(intent("eve", "1").bearer(&city.token(ROOT)), 403);
    let mut stored = intent("eve", "1").bearer(CREDENTIAL).send(city.server.port).json();
    stored["items"][0] = json!({ "id": "urn:s:1", "detail": { "access": "read" }, "effect": "done" });
    let tell = || Request::new("POST", "/store/v1/stellio/default/effects").bearer(CREDENTIAL).json(&stored);
    assert_eq!(tell().send(city.server.port).status, 200);
    let open = city.ids("bob", &format!("{PERMISSIONS}/assigned"));
    city.ask("eve", &format!("DELETE {PERMISSIONS}/{}", open[0]), 204);
    assert_eq!(tell().send(city.server.port).status, 200);
    assert_eq!(city.ids(ROOT, PERMISSIONS).len(), 1);
}

#[test]
fn any_server_settles_an_open_intent_also_after_an_export() {
    let (city, folder) = (City::start(json!({})), Folder::new());
    Database::each(|database| {
        let name = &format!("{}", free_port());
        let [first, second] = [0; 2].map(|_| Server::start(&city.config, database, free_port()));
        assert_eq!(intent("ann", name).bearer(CREDENTIAL).send(first.port).status, 200);
        assert_eq!(intent("eve", name).bearer(CREDENTIAL).send(second.port).status, 409);
        first.kill();
        let copy = Database::sqlite();
        folder.run(&format!("serve export {name}.json --store {}", database.location()), 0);
        folder.run(&format!("serve import {name}.json --store {}", copy.location()), 0);
        city.broker.hold(sensor(name, json!({})));
        for server in [
            Server::start(&city.config, database, free_port()),
            second,
            Server::start(&city.config, &copy, free_port()),
        ] {
            wait_until("the owner", || city.owners_at(server.port, name) == ["ann"]);
        }
    });
}
