//! Callers of `postern serve` and its management API.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use postern_wasm_tests::{
    Connection, Database, Gateway, Guarded, Request, Server, Site, config, free_port, wait_until,
};
use serde_json::{Value, json};

use super::{Figures, Scene};

const RULES: &str = "/authorization/repositories/Plant";

struct Plant {
    gateway: Guarded,
    server: Server,
    owner: String,
    _database: Database,
}

impl Plant {
    fn start(scene: &Scene) -> Self {
        let (database, port) = (Database::sqlite(), free_port());
        let first = json!({ "Owner": claim(scene, "boss"), "Claim": claim(scene, "boss"), "Read": true });
        let policy = json!({ "repositories": { "Plant": [first] } }).to_string();
        let settings =
            config(&scene.issuer, &policy, json!({ "policy": { "model": "webtsm" }, "store": Server::settings(port) }));
        let server = Server::start(&settings, &database, port);
        let gateway = Guarded::behind(|service| scene.envoy.serve(Site::new(settings, service.port()).hold_headers()));
        let plant = Self { gateway, server, owner: scene.issuer.token(json!({ "sub": "boss" })), _database: database };
        wait_until("the store", || plant.grant(scene, "first") == 201);
        plant
    }

    fn grant(&self, scene: &Scene, subject: &str) -> u16 {
        let entry = json!({ "Claim": claim(scene, subject), "Read": true });
        self.gateway.send(&Request::new("POST", RULES).bearer(&self.owner).json(&entry)).status
    }
}

fn claim(scene: &Scene, subject: &str) -> Value {
    json!({ "iss": scene.issuer.url(), "type": "sub", "value": subject })
}

pub fn large_entries(scene: &Scene) -> Figures {
    let (plant, padding) = (Plant::start(scene), "x".repeat(1_000_000));
    scene.measure(|| {
        (0..150).for_each(|number| assert_eq!(plant.grant(scene, &format!("{number}{padding}")) / 100, 4));
        let mut statuses = (0..1000).map(|number| plant.grant(scene, &format!("{number}{}", &padding[..60_000])));
        assert_eq!(statuses.find(|status| *status != 201), Some(507));
    })
}

pub fn unfinished_headers(scene: &Scene) -> Figures {
    let plant = Plant::start(scene);
    scene.measure(|| {
        let start = Instant::now();
        let mut strangers: Vec<_> = (0..260).map(|_| Connection::open(plant.server.port)).collect();
        strangers.iter_mut().for_each(|stranger| _ = stranger.wire.write_all(b"GET /health HTTP/1.1\r\nhost: a"));
        assert_eq!(Request::get("/health").send(plant.server.port).status, 200);
        strangers.iter_mut().for_each(|stranger| _ = stranger.wire.read_to_end(&mut Vec::new()));
        assert!(start.elapsed() < Duration::from_secs(31), "they were dropped after {:?}", start.elapsed());
    })
}
