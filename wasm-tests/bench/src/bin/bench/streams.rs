//! The cost of filtering a list and a socket's events.

use std::time::Instant;

use postern_bench::meter::cpu_for_each;
use postern_bench::sockets::{self, Hub, Pair, event};
use postern_bench::upstream::Upstream;
use postern_bench::workload::{self, claims, location};
use postern_wasm_tests::{Envoy, Issuer, Request, Site, config};
use serde::de::IgnoredAny;
use serde_json::json;
use tungstenite::Message;

use crate::peers;
use crate::probe::Probe;
use crate::report::{ANY, Report, Series};

pub fn list(report: &mut Report) {
    let (list, envoy, issuer) = (workload::list(30 << 20), Envoy::start(1), Issuer::start());
    let (upstream, token) = (Upstream::start(&list), issuer.token(claims(0, 10)));
    let gateway = envoy.serve(
        Site::new(config(&issuer, "driver: { /v2/providers/locations: [READ_OWN] }", json!({})), upstream.port)
            .hold_headers(),
    );
    let [filtering, skipping] = report.interleave(|side| match side {
        0 => filter_list(&envoy, gateway.port(), &token, list.len()),
        _ => {
            let start = Instant::now();
            serde_json::from_slice::<IgnoredAny>(&list).unwrap();
            start.elapsed().as_secs_f64() * 1e6
        }
    });
    report.add(
        "Filtering a list, in MB for each second of Envoy's CPU",
        Series::of(&filtering, |cpu| list.len() as f64 / cpu),
        ANY,
    );
    report.add(
        "That speed against native `serde_json` skipping",
        Series(skipping).over(&Series(filtering)),
        0.5..=f64::INFINITY,
    );
}

pub fn socket_events(report: &mut Report) {
    let (envoy, issuer, hub) = (Envoy::start(1), Issuer::start(), Hub::start());
    let (bare, gateway) = (
        peers::unguarded(&envoy, hub.server.port()),
        envoy.serve(Site::new(config(&issuer, sockets::POLICY, json!({})), hub.server.port()).hold_headers()),
    );
    let (driver, admin) =
        (issuer.token(claims(0, 10)), issuer.token(json!({ "realm_access": { "roles": ["admin"] } })));
    let probe = Probe::ReadsResponses.listen(&envoy, hub.server.port());
    let mut sides = [(bare.port, &admin), (gateway.port(), &driver), (gateway.port(), &admin), (probe.port, &admin)]
        .map(|(port, token)| [(); 16].map(|()| hub.subscribe(port, token)));
    assert_eq!(
        sides[1][0].deliver(&event(&[location(99), location(1)])),
        event(&[location(1)]),
        "READ_OWN filters nothing"
    );
    let [bare, own, any, reading] = report.interleave(|side| pass_events(&envoy, &mut sides[side])).map(Series);
    report.add("400-byte socket event with no filter, in µs", bare.clone(), ANY);
    report.add("Under `READ_OWN`: CPU against that", own.over(&bare), 0.0..=2.0);
    report.add("Under `READ_ANY`: CPU against that", any.over(&bare), 0.0..=1.3);
    report.add("Profile, against that: a module that only reads each event", reading.over(&bare), ANY);
}

/// Envoy's CPU time for one list of `bytes`.
pub fn filter_list(envoy: &Envoy, port: u16, token: &str, bytes: usize) -> f64 {
    cpu_for_each(&[envoy.process()], || {
        let kept = Request::get("/v2/providers/locations").bearer(token).send(port);
        assert!(kept.whole && (bytes / 110..bytes / 90).contains(&kept.body.len()), "one item in a hundred is owned");
        1.0
    })
}

/// Envoy's CPU time for each event. Each socket has one under way at a time, so that a read holds just one.
pub fn pass_events(envoy: &Envoy, pairs: &mut [Pair]) -> f64 {
    let mut padded = location(1);
    padded["properties"]["name"] = "x".repeat(400 - event(&[location(1)]).to_string().len() + "forklift".len()).into();
    let message = Message::from(event(&[padded]).to_string());
    cpu_for_each(&[envoy.process()], || {
        for _ in 0..2000 {
            pairs.iter_mut().for_each(|pair| pair.hub.send(message.clone()).unwrap());
            pairs.iter_mut().for_each(|pair| assert_eq!(pair.client.read().unwrap().len(), 400));
        }
        2000.0 * pairs.len() as f64
    })
}
