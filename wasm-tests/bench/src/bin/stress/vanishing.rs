//! Clients and services that hang up at every stage.

use std::io::{Read, Write};
use std::thread::sleep;
use std::time::Duration;

use postern_bench::sockets;
use postern_bench::workload::{self, claims};
use postern_wasm_tests::{Alg, Envoy, Issuer, Key, Mock, OnEnvoy, Received, Reply, Request, Served, Site, config};
use serde_json::json;

const LISTS: &str = "lister: { /v2/providers/locations: [READ_OWN, UPDATE_OWN] }";

/// The start of a text frame of 100 bytes, from a client and from a service.
const HALF_FRAMES: [&[u8]; 2] = [b"\x81\xe4\0\0\0\0{\"event\":", b"\x81\x64{\"event\":"];

pub struct Vanishing {
    gateways: [Served; 3],
    /// A good one, and one whose key must be asked for.
    tokens: [String; 2],
    _servers: (Mock, Issuer),
}

impl Vanishing {
    pub fn start(envoy: &Envoy) -> Self {
        let (issuer, list) = (Issuer::start(), workload::list(100_000));
        let service = Mock::start(move |request| misbehave(request, &list));
        let changes = json!({ "issuers": [issuer.entry(json!({}))], "log": { "decisions": "none" } });
        let settings = config(&issuer, &format!("{}{LISTS}", sockets::POLICY), changes);
        let mut claims = issuer.claims(claims(0, 10));
        claims["realm_access"]["roles"][0] = "lister".into();
        let tokens = [issuer.key.sign(&claims), Key::new(Alg::ES256, "unknown").sign(&claims)];
        let gateways = OnEnvoy::ALL.map(|host| envoy.serve(host.apply(Site::new(&settings, service.port()))));
        Self { gateways, tokens, _servers: (service, issuer) }
    }

    pub fn once(&self, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let path = "/v2/providers/locations";
        let (request, tail) = match random.usize(..3) {
            0 => (Request::get(path), Vec::new()),
            1 => (Request::new("PUT", path).body(workload::list(3000)), workload::list(3000)),
            _ => (Request::upgrade("/v2/ws/socket"), HALF_FRAMES[0].to_vec()),
        };
        let request = request
            .bearer(&self.tokens[usize::from(random.usize(..10) == 0)])
            .header("x-fault", random.usize(..5).to_string());
        let bytes = [request.head(), tail].concat();
        let sent = if random.bool() { bytes.len() } else { random.usize(..bytes.len()) };
        let (mut client, mut response) = (self.gateways[random.usize(..3)].connect(), vec![0; random.usize(..4000)]);
        client.wire.stream().set_read_timeout(Some(Duration::from_millis(random.u64(1..10)))).unwrap();
        _ = client.wire.write_all(&bytes[..sent]);
        _ = client.wire.read_exact(&mut response);
        // The service responds to a write with its list too, and only a read is filtered.
        let has_leaked = request.method == "GET" && String::from_utf8_lossy(&response).contains("\"p10\"");
        assert!(!has_leaked, "seed {seed}: a foreign item has leaked");
        sleep(Duration::from_millis(5));
    }
}

fn misbehave(request: &Received, list: &[u8]) -> Reply {
    match (request.header("x-fault"), request.header("upgrade")) {
        (Some("0"), _) => Reply::raw(|_| Ok(())),
        (Some("1"), _) => Reply::raw(|mut wire| wire.write_all(b"HTTP/1.1 200 OK\r\ncontent-le")),
        (Some("2"), _) => Reply::stall(),
        (_, Some(_)) => Reply::upgrade(|mut wire| wire.write_all(HALF_FRAMES[1])),
        (Some("3"), None) => Reply::status(200).body(list).broken_off(list.len() / 2),
        _ => Reply::status(200).body(list).chunked(5000),
    }
}
