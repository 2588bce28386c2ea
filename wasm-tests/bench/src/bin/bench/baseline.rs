//! This module against the earlier one in `BASELINE`, in one Envoy.

use std::env;
use std::path::PathBuf;

use postern_bench::sockets::{self, Hub};
use postern_bench::upstream::Upstream;
use postern_bench::workload::{self, claims, policy};
use postern_wasm_tests::{Alg, Served, Site, config, module_path};
use serde_json::json;

use crate::report::{ANY, Report, Series};
use crate::requests::Rig;
use crate::streams::{filter_list, pass_events};

pub fn compare(report: &mut Report) {
    let Some(baseline) = env::var_os("BASELINE").map(PathBuf::from) else { return };
    let (rig, hub, list) = (Rig::start(Alg::RS256), Hub::start(), workload::list(30 << 20));
    let serve = |policy: &str, port| -> [Served; 2] {
        let config = config(&rig.issuer, policy, json!({ "limits": { "token_cache_bytes": 32 << 10 } }));
        [module_path(), baseline.clone()]
            .map(|path| rig.envoy.serve(Site::new(&config, port).hold_headers().module(&path)))
    };
    let mut add = |name: &str, turn: &mut dyn FnMut(usize) -> f64| {
        let [now, before] = report.interleave(turn).map(Series);
        report.add(&format!("{name}: CPU against the baseline"), now.over(&before), ANY);
    };

    let gateways = serve(&policy(10), rig.upstream.port);
    let new_tokens = (0..2000).map(|number| ("/v2/things0/p0".into(), rig.issuer.token(claims(number, 10)))).collect();
    for (name, requests) in [("Known token", rig.requests(10, 10)), ("New RS256 token", new_tokens)] {
        let sides = gateways.each_ref().map(|gateway| rig.guard(name, gateway.port(), &requests));
        add(name, &mut |side| sides[side].take_turn().cpu);
    }

    let (upstream, driver) = (Upstream::start(&list), rig.issuer.token(claims(0, 10)));
    let gateways = serve("driver: { /v2/providers/locations: [READ_OWN] }", upstream.port);
    add("A filtered list", &mut |side| filter_list(&rig.envoy, gateways[side].port(), &driver, list.len()));

    let gateways = serve(sockets::POLICY, hub.server.port());
    let admin = rig.issuer.token(json!({ "realm_access": { "roles": ["admin"] } }));
    for (name, token) in [("An event under `READ_OWN`", driver), ("An event under `READ_ANY`", admin)] {
        // Each turn has new sockets, since those that were opened first cost less.
        let open = |side: usize| [(); 16].map(|()| hub.subscribe(gateways[side].port(), &token));
        add(name, &mut |side| pass_events(&rig.envoy, &mut open(side)));
    }
}
