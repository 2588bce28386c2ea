//! Each limit: just under it works, over it is refused at once, and a tenth of the size costs about a tenth.

use std::time::{Duration, Instant};

use postern_bench::meter::{cpu_for_each, median, module_memory};
use postern_bench::sockets::{self, Hub, event};
use postern_bench::workload::{self, claims, location};
use postern_wasm_tests::{Envoy, Gateway, Issuer, Mock, Reply, Request, Served, Site, config, wait_for};
use serde_json::{Value, json};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// Tenfold, and some room for the machine's noise.
const MAX_GROWTH: f64 = 13.0;

const QUICK: Duration = Duration::from_secs(2);

const POLICY: &str = "lister: { /v2/providers/locations: [READ_OWN, UPDATE_OWN], /v2/zones: [READ_ANY] }";

struct Rig {
    gateway: Served,
    service: Mock,
    hub: Hub,
    policies: Mock,
    socket_gateway: Served,
    issuer: Issuer,
    envoy: Envoy,
}

/// Returns whether something of this size was taken.
type Attempt = fn(&Rig, usize) -> bool;

pub fn run() {
    println!("| Limit | Refused in | CPU at ten times the size | Memory |\n| --- | --- | --- | --- |");
    let limits: [(&str, usize, Attempt); 7] = [
        ("token", 32 * KIB, token),
        ("policy", 8 * MIB, policy),
        ("body", MIB, body),
        ("list item", MIB, item),
        ("socket message", MIB, message),
        ("JSON depth", 64, depth),
        ("list, which has none", 100 * MIB, list),
    ];
    for (name, limit, attempt) in limits {
        let rig = Rig::start();
        let cost = |size| {
            let once = |_| cpu_for_each(&[rig.envoy.process()], || f64::from(attempt(&rig, size)));
            let cpu = median((0..5).map(once).collect());
            assert!(cpu.is_finite(), "{name}: {size} is refused");
            (cpu, module_memory(&rig.envoy))
        };
        let (small, large) = (cost(limit / 10), cost(limit - limit / 100));
        let (start, is_bounded) = (Instant::now(), !name.contains("none"));
        assert!(
            !is_bounded || (!attempt(&rig, limit + 1 + limit / 100) && start.elapsed() < QUICK),
            "{name}: no quick refusal"
        );
        let (refusal, cpu, memory) = (start.elapsed(), large.0 / small.0, large.1 / small.1);
        println!(
            "| {name} | {} | {cpu:.1} | {memory:.1} |",
            if is_bounded { format!("{refusal:.0?}") } else { String::new() }
        );
        assert!(cpu <= MAX_GROWTH && memory <= 10.0, "{name} grows faster than its size");
    }
    let (rig, start) = (Rig::start(), Instant::now());
    let mut silent = rig.socket_gateway.connect();
    assert_eq!(silent.send(&Request::upgrade("/v2/ws/socket")).status, 101);
    let mut socket = silent.into_websocket();
    // The filter waits up to a second to write a Close frame, and Envoy delays its close by another.
    while socket.read().is_ok() {}
    assert!((30.0..33.0).contains(&start.elapsed().as_secs_f64()), "{:?}", start.elapsed());
    println!("| silent socket, 30 s | {:.1?} | | |", start.elapsed());
}

impl Rig {
    fn start() -> Self {
        let (envoy, issuer, hub) = (Envoy::start(1), Issuer::start(), Hub::start());
        let (service, policies) = (Mock::replying(Reply::status(200)), Mock::replying(Reply::status(404)));
        let settings =
            config(&issuer, POLICY, json!({ "policy": { "url": policies.url("/policy"), "poll_seconds": 0.2 } }));
        let gateway = envoy.serve(Site::new(settings, service.port()).hold_headers());
        let socket_gateway = envoy.serve(Site::new(config(&issuer, sockets::POLICY, json!({})), hub.server.port()));
        Self { gateway, service, hub, policies, socket_gateway, issuer, envoy }
    }

    fn token(&self, owned: usize) -> String {
        let mut claims = claims(0, owned);
        claims["realm_access"]["roles"][0] = "lister".into();
        self.issuer.token(claims)
    }

    fn puts(&self, body: Vec<u8>) -> bool {
        self.gateway.send(&Request::new("PUT", "/v2/providers/locations").bearer(&self.token(1000)).body(body)).status
            == 200
    }

    /// Whether anything of the list is left.
    fn filters(&self, list: Vec<u8>) -> bool {
        self.service.reply(Reply::status(200).body(list));
        let response = self.gateway.send(&Request::get("/v2/providers/locations").bearer(&self.token(1)));
        assert!(response.status == 200 && response.whole, "{response:?}");
        response.body != b"[]"
    }
}

/// Of about `bytes`, in many small members.
fn large_location(bytes: usize) -> Value {
    let mut large = location(0);
    large["properties"] = (0..(bytes - 500) / 12).map(|number| (format!("k{number:06}"), 1)).collect();
    large
}

fn token(rig: &Rig, bytes: usize) -> bool {
    let mut owned = 1;
    while rig.token(owned + 10).len() < bytes {
        owned += 10;
    }
    // Another one each time, or it would be in the cache.
    rig.gateway.send(&Request::get("/v2/zones").bearer(&rig.token(owned - rig.service.received().len() % 10))).status
        == 200
}

fn policy(rig: &Rig, bytes: usize) -> bool {
    let (mark, refusals) = (rig.policies.received().len(), rig.gateway.log().matches("larger than the limit").count());
    let text = workload::policy(bytes / 40);
    let text = format!("guest: {{ /v{mark}: [READ_ANY] }}\n{}", &text[..=text[..bytes].rfind('\n').unwrap()]);
    let reply = Reply::status(200).header("etag", mark.to_string()).body(text);
    rig.policies.handle(move |poll| {
        if poll.header("if-none-match") == Some(&mark.to_string()) { Reply::status(304) } else { reply.clone() }
    });
    wait_for("a verdict on the policy", || {
        let is_refused = rig.gateway.log().matches("larger than the limit").count() > refusals;
        (is_refused || rig.gateway.send(&Request::get(format!("/v{mark}"))).status == 200).then_some(!is_refused)
    })
}

fn body(rig: &Rig, bytes: usize) -> bool {
    let mut batch = workload::list(bytes - bytes / 50);
    batch.resize(bytes, b' ');
    rig.puts(batch)
}

fn item(rig: &Rig, bytes: usize) -> bool {
    rig.filters(json!([large_location(bytes)]).to_string().into())
}

fn list(rig: &Rig, bytes: usize) -> bool {
    rig.filters(workload::list(bytes))
}

fn depth(rig: &Rig, levels: usize) -> bool {
    rig.puts(format!(r#"[{{"provider_id":"p0","a":{}1{}}}]"#, "[".repeat(levels - 2), "]".repeat(levels - 2)).into())
}

fn message(rig: &Rig, bytes: usize) -> bool {
    let (mut pair, mut published) =
        (rig.hub.subscribe(rig.socket_gateway.port(), &rig.token(1)), event(&[large_location(bytes - 1500)]));
    published["params"] = json!({ "token": rig.token(1) });
    let published = std::thread::spawn(move || (pair.client.send(published.to_string().into()), pair.client));
    let arrived = pair.hub.read().is_ok_and(|message| message.is_text());
    published.join().unwrap().0.is_ok() && arrived
}
