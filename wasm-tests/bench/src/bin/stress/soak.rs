//! A million requests and thousands of sockets, while policies and keys change and peers vanish.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use postern_bench::meter::{MIB, module_memory};
use postern_bench::sockets::{self, Hub, Pair, event};
use postern_bench::upstream::Upstream;
use postern_bench::workload::{OWNED, location};
use postern_wasm_tests::{Alg, Connection, Envoy, Issuer, Key, Mock, Reply, Request, Site, config, wait_until};
use serde_json::json;

use crate::vanishing::Vanishing;

const REQUESTS: usize = 1_000_000;
const TOKENS: usize = 100_000;
const SOCKETS: usize = 5000;
const CLIENTS: usize = 8;

/// Both the policy and the keys change this often, and either status is right for the first part of that.
const PHASE: Duration = Duration::from_secs(8);
const GRACE: Duration = Duration::from_secs(4);

const TIME_LIMIT: Duration = Duration::from_secs(900);

/// Token `n` is signed with key `n % 8`. Key 0 is published in even phases and key 1 in odd ones.
struct World {
    tokens: Vec<String>,
    started: Instant,
    sent: AtomicUsize,
    /// The phase that has been published, and when.
    phase: Mutex<(usize, Instant)>,
}

fn policy(phase: usize) -> String {
    let shift = if phase.is_multiple_of(2) { "READ_ANY" } else { "" };
    format!(
        "{}  /v2/*: [READ_ANY, DELETE_ANY]\n  /v2/secrets: []\ncourier:\n  /v2/providers/:provider_id: [READ_OWN]\n  /v2/shift: [{shift}]\n",
        sockets::POLICY
    )
}

/// The right status, worked out without the engine.
fn reference(token: usize, method: &str, path: &str, keys_phase: usize, policy_phase: usize) -> u16 {
    let is_allowed = match (token.is_multiple_of(5), method, path) {
        (true, "GET" | "DELETE", _) => path != "/v2/secrets",
        (false, "GET", "/v2/shift") => policy_phase.is_multiple_of(2),
        (false, "GET", _) => path == format!("/v2/providers/p{}", token % 3),
        _ => false,
    };
    match token % 8 {
        key @ (0 | 1) if key != keys_phase % 2 => 401,
        _ if is_allowed => 200,
        _ => 403,
    }
}

pub fn run() {
    let (envoy, issuer, upstream, hub) = (Envoy::start(2), Issuer::start(), Upstream::start(b"[]"), Hub::start());
    let keys: Vec<_> =
        (0..8).map(|key| Key::new(if key < 4 { Alg::ES256 } else { Alg::EdDSA }, &key.to_string())).collect();
    let policies = Mock::replying(Reply::status(404));
    let publish = |phase: usize| {
        issuer.publish(&keys.iter().skip(2).chain([&keys[phase % 2]]).collect::<Vec<_>>());
        policies.reply(Reply::status(200).body(policy(phase)));
    };
    publish(0);
    let source = json!({ "inline": null, "url": policies.url("/policy"), "poll_seconds": 0.5 });
    let settings = config(
        &issuer,
        "",
        json!({ "issuers": [issuer.entry(json!({ "refresh_seconds": 0.5 }))], "policy": source, "log": { "decisions": "none" } }),
    );
    let [gateway, socket_gateway] =
        [upstream.port, hub.server.port()].map(|port| envoy.serve(Site::new(&settings, port).hold_headers()));
    let sign = |number: usize, key: usize, role: &str| {
        let owned = json!({ "provider_ids": [format!("p{}", number % 3)] });
        keys[key].sign(
            &issuer.claims(json!({ "sub": format!("u{number}"), "realm_access": { "roles": [role] }, OWNED: owned })),
        )
    };
    let tokens = (0..TOKENS)
        .map(|number| sign(number, number % 8, if number.is_multiple_of(5) { "admin" } else { "courier" }))
        .collect();
    let mut pairs: Vec<_> =
        (0..SOCKETS).map(|number| hub.subscribe(socket_gateway.port(), &sign(number, 2, "driver"))).collect();
    wait_until("keys and a policy", || {
        Request::get("/v2/zones").bearer(&sign(0, 2, "admin")).send(gateway.port()).status == 200
    });
    let vanishing = Vanishing::start(&envoy);

    let world = World { tokens, started: Instant::now(), sent: 0.into(), phase: Mutex::new((0, Instant::now())) };
    let (mut halfway_memory, mut events) = (None, 0);
    let (exact, vanished) = thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS)
            .map(|seed| (gateway.connect(), &world, seed))
            .map(|(connection, world, seed)| scope.spawn(move || world.ask(connection, seed)))
            .collect();
        let vanished =
            scope.spawn(|| (0..).take_while(|_| world.goes_on()).inspect(|seed| vanishing.once(*seed)).count());
        while world.goes_on() && !clients.iter().any(|client| client.is_finished()) {
            let phase = (world.started.elapsed().as_secs() / PHASE.as_secs()) as usize;
            let mut published = world.phase.lock().unwrap();
            if phase > published.0 {
                publish(phase);
                *published = (phase, Instant::now());
            }
            drop(published);
            (events..events + 100).for_each(|number| check_stream(&mut pairs[number % SOCKETS], number % SOCKETS));
            events += 100;
            halfway_memory =
                halfway_memory.or_else(|| (world.sent.load(Relaxed) > REQUESTS / 2).then(|| module_memory(&envoy)));
            thread::sleep(Duration::from_millis(200));
        }
        world.sent.fetch_max(REQUESTS, Relaxed);
        (clients.into_iter().map(|client| client.join().unwrap()).sum::<usize>(), vanished.join().unwrap())
    });
    let (seconds, phases) = (world.started.elapsed(), world.phase.lock().unwrap().0);
    assert!(seconds < TIME_LIMIT, "the requests did not end in time");
    pairs.iter_mut().enumerate().for_each(|(number, pair)| check_stream(pair, number));
    envoy.assert_healthy();
    let (halfway, last) = (halfway_memory.unwrap() / MIB, module_memory(&envoy) / MIB);
    println!(
        "{REQUESTS} requests with {TOKENS} tokens in {seconds:.0?}, {exact} of them with one right status and the rest with two"
    );
    println!(
        "{phases} reloads and key rotations, {} events on {SOCKETS} sockets, {vanished} peers that vanished",
        events + SOCKETS
    );
    println!("no wrong verdict and no trap; a worker had {halfway:.1} MiB halfway and {last:.1} MiB at the end");
    assert!(last <= 1.1 * halfway, "memory does not level off");
}

impl World {
    fn goes_on(&self) -> bool {
        self.sent.load(Relaxed) < REQUESTS && self.started.elapsed() < TIME_LIMIT
    }

    /// Returns for how many requests only one status was right.
    fn ask(&self, mut connection: Connection, seed: usize) -> usize {
        let (mut random, mut exact) = (fastrand::Rng::with_seed(seed as u64), 0);
        while self.goes_on() {
            // Every token is used, and most requests bring one that the cache should hold.
            let serial = self.sent.fetch_add(1, Relaxed);
            let token = if serial.is_multiple_of(5) { serial / 5 % TOKENS } else { random.usize(..2000) };
            let method = ["GET", "GET", "GET", "DELETE", "PUT"][random.usize(..5)];
            let path = ["/v2/providers/p0", "/v2/providers/p1", "/v2/providers/p10", "/v2/shift", "/v2/secrets"]
                [random.usize(..5)];
            let (first, since) = *self.phase.lock().unwrap();
            let is_settled = since.elapsed() > GRACE;
            let response = connection.send(&Request::new(method, path).bearer(&self.tokens[token]));
            let is_settled = is_settled && self.phase.lock().unwrap().0 == first;
            // While a change spreads, the keys and the policy may be of different phases.
            let phases = first..=first + usize::from(!is_settled);
            let right: Vec<_> = phases
                .clone()
                .flat_map(|keys| phases.clone().map(move |rules| reference(token, method, path, keys, rules)))
                .collect();
            assert!(
                right.contains(&response.status),
                "token {token}: {method} {path} in phase {first} got {response:?}"
            );
            assert!(
                response.status != 200 || response.text() == format!("\"u{token}\""),
                "token {token} became {response:?}"
            );
            exact += usize::from(right.iter().all(|status| *status == right[0]));
        }
        exact
    }
}

fn check_stream(pair: &mut Pair, number: usize) {
    assert_eq!(pair.deliver(&event(&[0, 1, 2].map(location))), event(&[location(number % 3)]));
}
