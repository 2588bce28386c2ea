//! `kill -9` of the proxy or the server during creations and erasures. Each entity must end up with its own creator.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};
use std::time::Duration;
use std::{mem, thread};

use postern_wasm_tests::broker::API;
use postern_wasm_tests::{
    Broker, Connection, Database, Envoy, Issuer, Mock, Received, Reply, Request, Served, Server, Site, config,
    free_port, wait_until,
};
use serde_json::{Value, json};

/// Where a request can be held, in the order in which it comes there. An id names its step.
const STEPS: [&str; 8] =
    ["to-server", "look-up", "stored", "to-broker", "lost", "acted", "effects-to-server", "effects-stored"];

const CREATIONS: [&str; 4] = ["entities", "entityOperations/create", "entityOperations/upsert", "temporal/entities"];

const RANDOM_ROUNDS: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Proxy,
    Server,
    Both,
}

/// Holds each request at the step that its id names, while `closed` is locked.
#[derive(Default)]
struct Gate {
    closed: RwLock<()>,
    held: Mutex<BTreeSet<String>>,
}

struct Scene {
    issuer: Issuer,
    broker: Broker,
    gate: Arc<Gate>,
    settings: Value,
    database: Database,
    /// The broker's server, and a relay between the filter and `postern serve`.
    mocks: (Mock, Mock),
    server: Server,
    proxy: Served,
}

pub fn run() {
    let mut scene = Scene::start();
    for victim in [Victim::Proxy, Victim::Server, Victim::Both] {
        let (sent, entities) = scene.kill_at_each_step(victim);
        println!("kill -9 of {victim:?} at each step: {sent} requests, {entities} entities, each with its owner");
        let rounds = (0..RANDOM_ROUNDS).map(|round| scene.kill_at_random(victim, round));
        let entities: usize = rounds.sum();
        assert!(entities > 0, "nothing was created before any kill");
        println!("kill -9 of {victim:?} at {RANDOM_ROUNDS} random moments: {entities} entities, each with its owner");
    }
}

impl Gate {
    /// Returns whether the request is one for this step.
    fn hold(&self, step: &str, request: &Received) -> bool {
        let text = format!("{} {}", request.target.replace("%3A", ":"), String::from_utf8_lossy(&request.body));
        let Some((_, rest)) = text.split_once(&format!("urn:{step}:")) else { return false };
        let name: String = rest.chars().take_while(char::is_ascii_alphanumeric).collect();
        self.held.lock().unwrap().insert(format!("urn:{step}:{name}"));
        drop(self.closed.read());
        true
    }
}

impl Scene {
    fn start() -> Self {
        let (issuer, broker, gate, port) = (Issuer::start(), Broker::default(), Arc::<Gate>::default(), free_port());
        let mocks = (serve_broker(broker.clone(), gate.clone()), relay(port, gate.clone()));
        let changes = json!({
            "policy": { "model": "stellio" }, "service_url": mocks.0.url(""), "store": Server::settings(mocks.1.port()),
            "limits": { "call_seconds": 30 }, "log": { "decisions": "none" },
        });
        let (settings, database) = (config(&issuer, "{}", changes), Database::sqlite());
        let (server, proxy) = (Server::start(&settings, &database, port), start_proxy(&settings, &mocks.0));
        Self { issuer, broker, gate, settings, database, mocks, server, proxy }
    }

    /// Returns how many requests were held, and how many entities there are of them.
    fn kill_at_each_step(&mut self, victim: Victim) -> (usize, usize) {
        let mut requests = Vec::new();
        for step in STEPS {
            for (number, path) in CREATIONS.iter().enumerate() {
                let id = format!("urn:{step}:{victim:?}{number}");
                requests.push((self.creation(&format!("by-{step}"), path, &id), id));
            }
        }
        // An erasure has no look-up before it.
        for step in STEPS.iter().filter(|step| **step != "look-up") {
            let id = format!("urn:{step}:{victim:?}Erased");
            let creation = self.creation("ann", "temporal/entities", &id).header("x-unheld", "1");
            assert_eq!(creation.send(self.proxy.port()).status, 201);
            requests.push((self.request("ann", "DELETE", &format!("temporal/entities/{id}")), id));
        }
        let (gate, port) = (self.gate.clone(), self.proxy.port());
        gate.held.lock().unwrap().clear();
        thread::scope(|scope| {
            let _closed = gate.closed.write();
            for (request, _) in &requests {
                scope.spawn(move || request.send(port));
            }
            wait_until("each request at its step", || {
                requests.iter().all(|(_, id)| gate.held.lock().unwrap().contains(id))
            });
            self.kill(victim);
        });
        self.restart(victim);
        (requests.len(), self.check(&Vec::from_iter(requests.into_iter().map(|(_, id)| id))))
    }

    /// Two callers at a time race for each id. Returns how many entities there are.
    fn kill_at_random(&mut self, victim: Victim, round: u64) -> usize {
        let (is_over, ids, port) = (AtomicBool::new(false), Mutex::new(BTreeSet::new()), self.proxy.port());
        let create = |caller: usize| {
            for number in (0..).take_while(|_| !is_over.load(SeqCst)) {
                let id = format!("urn:random:{victim:?}-{round}-{}-{number}", caller / 2);
                let request = self.creation(&format!("u{caller}"), CREATIONS[(caller + number) % CREATIONS.len()], &id);
                ids.lock().unwrap().insert(id);
                _ = Connection::try_open(port).map(|mut proxy| proxy.send(&request));
            }
        };
        thread::scope(|scope| {
            (0..8).for_each(|caller| _ = scope.spawn(move || create(caller)));
            wait_until("some creations", || ids.lock().unwrap().len() > 16);
            thread::sleep(Duration::from_millis(fastrand::u64(..300)));
            self.kill(victim);
            is_over.store(true, SeqCst);
        });
        self.restart(victim);
        self.check(&Vec::from_iter(ids.into_inner().unwrap()))
    }

    fn kill(&self, victim: Victim) {
        if victim != Victim::Server {
            self.proxy.envoy().process().signal("KILL");
        }
        if victim != Victim::Proxy {
            self.server.kill();
        }
    }

    fn restart(&mut self, victim: Victim) {
        if victim != Victim::Proxy {
            self.server = Server::start(&self.settings, &self.database, self.server.port);
        }
        if victim != Victim::Server {
            // To drop it would be to check that it still runs.
            mem::forget(mem::replace(&mut self.proxy, start_proxy(&self.settings, &self.mocks.0)));
        }
    }

    /// Waits until each id that the broker has is owned, and no other. Returns how many the broker has.
    fn check(&self, ids: &[String]) -> usize {
        let creator = |id: &str| Some(self.broker.history(id)?["creator"]["value"].as_str()?.to_owned());
        for id in ids {
            wait_until(&format!("the owner of {id}"), || {
                let request = self.request("root", "GET", &format!("auth/permissions?action=own&targetId={id}"));
                let owned = request.send(self.server.port).json();
                let owners: Vec<_> =
                    owned.as_array().unwrap().iter().map(|it| it["assignee"].as_str().unwrap()).collect();
                let creator = creator(id);
                let is_wrong = !owners.is_empty() && creator.as_ref().is_some_and(|creator| owners != [creator]);
                assert!(!is_wrong, "{id} was created by {creator:?}, and is owned by {owners:?}");
                owners.is_empty() == creator.is_none()
            });
        }
        ids.iter().filter_map(|id| creator(id)).count()
    }

    fn creation(&self, caller: &str, path: &str, id: &str) -> Request {
        let entity = json!({ "id": id, "type": "Sensor", "creator": { "type": "Property", "value": caller } });
        self.request(caller, "POST", path).json(&if path.contains("Operations") { json!([entity]) } else { entity })
    }

    fn request(&self, caller: &str, method: &str, path: &str) -> Request {
        let role = if caller == "root" { "stellio-admin" } else { "stellio-creator" };
        let token = self.issuer.token(json!({ "sub": caller, "realm_access": { "roles": [role] } }));
        Request::new(method, format!("{API}/{path}")).bearer(&token)
    }
}

fn start_proxy(settings: &Value, broker: &Mock) -> Served {
    Envoy::start(2).serve(Site::new(settings, broker.port()).hold_headers())
}

fn serve_broker(broker: Broker, gate: Arc<Gate>) -> Mock {
    Mock::start(move |request| {
        if request.method == "GET" {
            _ = request.path().contains("/temporal/") && gate.hold("look-up", request);
            return broker.respond(request);
        }
        if request.header("x-unheld").is_none() && gate.hold("lost", request) {
            return hang_up();
        }
        gate.hold("to-broker", request);
        let reply = broker.respond(request);
        gate.hold("acted", request);
        reply
    })
}

fn relay(server: u16, gate: Arc<Gate>) -> Mock {
    Mock::start(move |request| {
        let (before, after) = match request.path().rsplit('/').next() {
            Some("effects") => ("effects-to-server", "effects-stored"),
            _ => ("to-server", "stored"),
        };
        gate.hold(before, request);
        let call = Request::new(&request.method, &request.target).body(request.body.clone());
        let call = call.header("authorization", request.header("authorization").unwrap());
        let response = Connection::try_open(server).ok().map(|mut server| server.send(&call));
        gate.hold(after, request);
        response.filter(|it| it.whole).map_or_else(hang_up, |it| Reply::status(it.status).body(it.body))
    })
}

fn hang_up() -> Reply {
    Reply::raw(|_| Ok(()))
}
