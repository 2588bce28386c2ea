//! The size of a worker's wasm memory.

use postern_bench::meter::{MIB, module_memory};
use postern_bench::sockets::{self, Hub};
use postern_bench::workload::{claims, policy};
use postern_wasm_tests::{Alg, Envoy, Issuer, Request, Site, config};
use serde_json::json;

use crate::report::{Report, Series};
use crate::requests::Rig;

const SOCKETS: usize = 3000;

pub fn measure(report: &mut Report) {
    let rig = Rig::start(Alg::ES256);
    let gateway = rig.postern(&policy(10), json!({}));
    let mut connection = gateway.connect();
    // The tokens alone are half as large again as the cache.
    for number in 0..25_000 {
        assert_eq!(
            connection.send(&Request::get("/v2/things0/p0").bearer(&rig.issuer.token(claims(number, 10)))).status,
            200
        );
    }
    report.add("A worker with a full token cache, in MiB", Series(vec![module_memory(&rig.envoy) / MIB]), 0.0..=32.0);

    let (envoy, issuer, hub) = (Envoy::start(1), Issuer::start(), Hub::start());
    let gateway = envoy.serve(Site::new(config(&issuer, sockets::POLICY, json!({})), hub.server.port()).hold_headers());
    let token = issuer.token(claims(0, 10));
    let open = |count| (0..count).map(|_| hub.subscribe(gateway.port(), &token)).collect::<Vec<_>>();
    // The first ones fill the memory that was free already.
    let (_first, before) = (open(1000), module_memory(&envoy));
    let (_more, after) = (open(SOCKETS), module_memory(&envoy));
    report.add(
        "An idle socket with one subscription, in KiB",
        Series(vec![(after - before) / SOCKETS as f64 / 1024.0]),
        0.0..=2.0,
    );
}
