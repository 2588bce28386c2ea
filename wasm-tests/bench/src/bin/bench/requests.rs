//! The cost of a plain request.

use std::time::Instant;

use postern_bench::upstream::Upstream;
use postern_bench::workload::{claims, policy};
use postern_wasm_tests::{Alg, Envoy, Issuer, Key, Mock, Reply, Request, Served, Site, config, wait_until};
use serde_json::{Value, json};

use crate::load::{Side, compare};
use crate::peers;
use crate::probe::Probe;
use crate::report::{ANY, Report, Series};

/// One Envoy with one worker, in front of nginx. Every side is a listener of it.
pub struct Rig {
    pub envoy: Envoy,
    pub upstream: Upstream,
    pub issuer: Issuer,
}

impl Rig {
    pub fn start(alg: Alg) -> Self {
        Self { envoy: Envoy::start(1), upstream: Upstream::start(b"[]"), issuer: Issuer::with_key(Key::new(alg, "k1")) }
    }

    pub fn postern(&self, policy: &str, changes: Value) -> Served {
        self.envoy.serve(Site::new(config(&self.issuer, policy, changes), self.upstream.port).hold_headers())
    }

    /// With one token, spread evenly over up to a thousand of the rules.
    pub fn requests(&self, rules: usize, owned: usize) -> Vec<(String, String)> {
        let token = self.issuer.token(claims(0, owned));
        (0..rules)
            .step_by(rules.div_ceil(1000))
            .map(|rule| (format!("/v2/things{rule}/p{}", rule % owned), token.clone()))
            .collect()
    }

    pub fn side<'a>(&'a self, name: &str, port: u16, requests: &'a [(String, String)]) -> Side<'a> {
        Side { name: name.into(), port, processes: vec![self.envoy.process()], requests }
    }

    pub fn guard<'a>(&'a self, name: &str, port: u16, requests: &'a [(String, String)]) -> Side<'a> {
        self.side(name, port, requests).guarding("/v2/secrets/p0")
    }
}

pub fn known_token(report: &mut Report) {
    let rig = Rig::start(Alg::RS256);
    let (envoy, port) = (&rig.envoy, rig.upstream.port);
    let (bare, (sidecar, opa)) = (peers::unguarded(envoy, port), peers::opa(envoy, port, &rig.issuer, 10));
    let natives = [10, 1000].map(|rules| peers::native_pair(envoy, port, &rig.issuer, rules));
    let posterns = [10, 1000].map(|rules| rig.postern(&policy(rules), json!({})));
    let logging = rig.postern(&policy(10), json!({ "log": { "access_log": true } }));
    let (few, many) = (rig.requests(10, 10), rig.requests(1000, 10));
    let [_, native, postern, logging, opa, native_many, postern_many] = compare(
        report,
        [
            rig.side("No filter", bare.port, &few),
            rig.guard("Native pair, 10 rules", natives[0].port, &few),
            rig.guard("Postern, 10 rules", posterns[0].port(), &few),
            rig.guard("Postern, with the access log", logging.port(), &few),
            Side { processes: vec![envoy.process(), &opa], ..rig.guard("OPA sidecar, 10 rules", sidecar.port, &few) },
            rig.guard("Native pair, 1,000 rules", natives[1].port, &many),
            rig.guard("Postern, 1,000 rules", posterns[1].port(), &many),
        ],
    );
    report.add("Known token, 10 rules: CPU against the native pair", postern.over(&native), 0.0..=1.0);
    report.add("The same with `log.access_log`", logging.over(&native), ANY);
    report.add("Known token, 1,000 rules: CPU against the native pair", postern_many.over(&native_many), 0.0..=0.6);
    report.add("Requests for each CPU second, against OPA", opa.over(&postern), 4.0..=f64::INFINITY);
}

/// Where the time of a request with a known token goes.
pub fn profile(report: &mut Report) {
    let rig = Rig::start(Alg::RS256);
    let (envoy, port, requests) = (&rig.envoy, rig.upstream.port, rig.requests(10, 10));
    let (native, postern) = (peers::native_pair(envoy, port, &rig.issuer, 10), rig.postern(&policy(10), json!({})));
    let [idle, listing, setting] =
        [Probe::Idle, Probe::ListsHeaders, Probe::SetsSubject].map(|probe| probe.listen(envoy, port));
    let bare = peers::unguarded(envoy, port);
    let sides = [
        rig.guard("the native pair", native.port, &requests),
        rig.side("no filter", bare.port, &requests),
        rig.side("a module that does nothing", idle.port, &requests),
        rig.side("one that lists the headers", listing.port, &requests),
        rig.side("one that also sets the subject header", setting.port, &requests),
        rig.guard("Postern", postern.port(), &requests),
    ];
    let [native, others @ ..] = report.interleave::<_, 6>(|side| sides[side].take_turn().cpu).map(Series);
    for (side, cpu) in sides[1..].iter().zip(others) {
        report.add(&format!("Profile, against the native pair: {}", side.name), cpu.over(&native), ANY);
    }
}

/// Far more tokens take turns than either cache holds, so each is verified, stored and dropped again.
pub fn new_tokens(report: &mut Report) {
    for alg in [Alg::RS256, Alg::ES256] {
        let rig = Rig::start(alg);
        let requests: Vec<_> = (0..2000)
            .map(|number| (format!("/v2/things{}/p0", number % 10), rig.issuer.token(claims(number, 10))))
            .collect();
        let pair = peers::native_pair(&rig.envoy, rig.upstream.port, &rig.issuer, 10);
        let postern = |native_crypto| {
            rig.postern(
                &policy(10),
                json!({ "native_crypto": native_crypto, "limits": { "token_cache_bytes": 32 << 10 } }),
            )
        };
        let (hosted, alone) = (postern(true), postern(false));
        let sides = [("Native pair", pair.port), ("Postern", hosted.port()), ("Postern's own crypto", alone.port())];
        let [native, hosted, alone] = compare(
            report,
            sides.map(|(name, port)| rig.guard(&format!("{name}, new {alg:?} token"), port, &requests)),
        );
        report.add(&format!("New {alg:?} token: CPU against the native pair"), hosted.over(&native), 0.0..=1.0);
        report.add(
            &format!("New {alg:?} token without `verify_signature`"),
            alone.over(&native),
            if alg == Alg::RS256 { 0.0..=2.5 } else { ANY },
        );
    }
}

pub fn scale(report: &mut Report) {
    let rig = Rig::start(Alg::RS256);
    let (bare, small, large) = (
        peers::unguarded(&rig.envoy, rig.upstream.port),
        rig.postern(&policy(10), json!({})),
        rig.postern(&policy(100_000), json!({})),
    );
    let (few, many_rules, many_ids) = (rig.requests(10, 10), rig.requests(100_000, 10), rig.requests(10, 500));
    let [base, rules, ids, bare_base, bare_ids] = compare(
        report,
        [
            rig.guard("Postern, 10 rules and 10 ids", small.port(), &few),
            rig.guard("Postern, 100,000 rules", large.port(), &many_rules),
            rig.guard("Postern, 500 owned ids", small.port(), &many_ids),
            rig.side("No filter, 10 ids", bare.port, &few),
            rig.side("No filter, 500 ids", bare.port, &many_ids),
        ],
    );
    report.add("100,000 rules: CPU against 10", rules.over(&base), 0.0..=1.1);
    report.add("500 owned ids: CPU against 10", ids.over(&base), 0.0..=1.1);
    report.add("The same longer token with no filter", bare_ids.over(&bare_base), ANY);
}

/// The longest that a request on the one worker waits while a new policy is taken up.
pub fn reload_pause(report: &mut Report) {
    let rig = Rig::start(Alg::ES256);
    let token = rig.issuer.token(claims(0, 10));
    for (rules, shown) in [(1000, "1,000"), (100_000, "100,000")] {
        let (text, server, mut version) = (policy(rules), Mock::replying(Reply::status(404)), 0);
        let gateway = rig.postern(
            "{}",
            json!({ "policy": { "url": server.url("/policy"), "poll_seconds": 0.2 }, "log": { "decisions": "none" } }),
        );
        let mut connection = gateway.connect();
        let [pauses] = report.interleave(|_| {
            version += 1;
            let (etag, body) =
                (format!("\"{version}\""), Reply::status(200).body(format!("{text}  /v{version}: [READ_ANY]\n")));
            server.handle(move |poll| {
                if poll.header("if-none-match") == Some(&etag) {
                    Reply::status(304)
                } else {
                    body.clone().header("etag", &etag)
                }
            });
            let mut longest = 0.0_f64;
            wait_until("the new policy", || {
                (0..200).any(|_| {
                    let start = Instant::now();
                    let status = connection.send(&Request::get(format!("/v{version}")).bearer(&token)).status;
                    longest = longest.max(start.elapsed().as_secs_f64() * 1e3);
                    status == 200
                })
            });
            longest
        });
        report.add(&format!("A worker's pause for a reload of {shown} rules, in ms"), Series(pauses), ANY);
    }
}
