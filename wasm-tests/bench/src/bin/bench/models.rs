//! Stellio with many stored permissions, and iSHARE with warm caches.

use std::fs;
use std::process::Command;

use postern_bench::meter::{MIB, cpu_for_each, module_memory};
use postern_bench::workload::{claims, policy};
use postern_wasm_tests::ishare::{self, DataSpace, PROVIDER};
use postern_wasm_tests::{Alg, Database, Request, Served, Server, Site, cli_path, config, free_port};
use serde_json::{Value, json};

use crate::load::compare;
use crate::report::{Report, Series};
use crate::requests::Rig;

/// A broker with an Envoy and a store of its own, in which one user owns every entity.
struct City {
    gateway: Served,
    server: Server,
    rig: Rig,
    requests: Vec<(String, String)>,
    _database: Database,
}

impl City {
    fn start(permissions: usize) -> Self {
        let (rig, database, port) = (Rig::start(Alg::RS256), Database::sqlite(), free_port());
        let mut owner = claims(0, 10);
        owner["realm_access"]["roles"][0] = "stellio-creator".into();
        let entity = |number| format!("urn:ngsi-ld:Sensor:9a55c2a1-7d43-4b0e-9a55-{number:012}");
        let record = |number| {
            let id = format!("urn:ngsi-ld:Permission:0b7e6c1d-22aa-4f63-8c1e-{number:012}");
            let (subject, time) = (&owner["sub"], "2026-01-01T00:00:00.000Z");
            let record = json!({ "id": id, "target": { "id": entity(number) }, "assignee": subject, "action": "own", "assigner": subject, "createdAt": time, "modifiedAt": time });
            (format!("permission urn:ngsi-ld:tenant:default {id}"), record)
        };
        let export = format!("{}.json", database.location());
        fs::write(&export, json!({ "postern_export": 1, "collections": { "stellio/default": (0..permissions).map(record).collect::<Value>() } }).to_string()).unwrap();
        assert!(
            Command::new(cli_path())
                .args(["serve", "import", &export, "--store", &database.location()])
                .output()
                .unwrap()
                .status
                .success()
        );
        let mut store = Server::settings(port);
        store["poll_seconds"] = 5.into();
        let broker = format!("http://127.0.0.1:{}", rig.upstream.port);
        let settings = json!({ "policy": { "model": "stellio" }, "store": store, "service_url": broker });
        let config = config(&rig.issuer, "{}", settings);
        let server = Server::start(&config, &database, port);
        let (gateway, token) =
            (rig.envoy.serve(Site::new(config, rig.upstream.port).hold_headers()), rig.issuer.token(owner.clone()));
        let requests = (0..permissions)
            .step_by(permissions.div_ceil(1000))
            .map(|number| (format!("/ngsi-ld/v1/entities/{}", entity(number)), token.clone()));
        Self { gateway, server, rig, requests: requests.collect(), _database: database }
    }

    /// Envoy's and the server's CPU time for a creation whose owner holds at once.
    fn spread(&self, serial: &mut usize) -> f64 {
        let (mut connection, token) = (self.gateway.connect(), &self.requests[0].1);
        cpu_for_each(&[self.rig.envoy.process(), &self.server.process], || {
            for _ in 0..20 {
                *serial += 1;
                let id = format!("urn:ngsi-ld:New:{serial}");
                assert_eq!(
                    connection
                        .send(
                            &Request::new("POST", "/ngsi-ld/v1/entities")
                                .bearer(token)
                                .json(&json!({ "id": id, "type": "New" }))
                        )
                        .status,
                    201
                );
                assert_eq!(
                    connection.send(&Request::get(format!("/ngsi-ld/v1/entities/{id}")).bearer(token)).status,
                    200
                );
            }
            20.0
        })
    }
}

pub fn stellio(report: &mut Report) {
    let cities = [10, 100_000].map(City::start);
    let sides = [("10", &cities[0]), ("100,000", &cities[1])].map(|(count, city)| {
        city.rig
            .side(&format!("Postern, Stellio, {count} permissions"), city.gateway.port(), &city.requests)
            .guarding("/ngsi-ld/v1/entities/urn:x:y")
    });
    let [few, many] = compare(report, sides);
    report.add("Stellio, decision by id: CPU with 100,000 permissions against 10", many.over(&few), 0.0..=1.2);
    let mut serial = 0;
    let [few, many] = report.interleave(|side| cities[side].spread(&mut serial)).map(Series);
    report.add("Stellio, spreading a new permission: the same", many.over(&few), 0.0..=1.1);
    report.add(
        "Stellio, a worker with 100,000 permissions, in MiB",
        Series(vec![module_memory(&cities[1].rig.envoy) / MIB]),
        0.0..=64.0,
    );
}

pub fn ishare(report: &mut Report) {
    let (rig, space) = (Rig::start(Alg::RS256), DataSpace::start());
    space.registry.follow(json!({ "holds": ishare::reading(PROVIDER, "C") }));
    let (hub, provider) = (
        rig.postern(&policy(10), json!({})),
        rig.envoy.serve(Site::new(space.config(json!({})), rig.upstream.port).hold_headers()),
    );
    let token = ishare::token(PROVIDER, "", json!({ "sub": "C" }));
    let (orders, things): (Vec<_>, _) = (
        (0..10).map(|number| (format!("/ngsi-ld/v1/entities/urn:ngsi-ld:Order:{number}"), token.clone())).collect(),
        rig.requests(10, 10),
    );
    let side =
        rig.side("Postern, iSHARE", provider.port(), &orders).guarding("/ngsi-ld/v1/entities/urn:ngsi-ld:Invoice:1");
    let [deephub, ishare] = compare(report, [rig.guard("Postern, DeepHub", hub.port(), &things), side]);
    report.add("iSHARE with warm caches: CPU against DeepHub", ishare.over(&deephub), 0.0..=1.3);
}
