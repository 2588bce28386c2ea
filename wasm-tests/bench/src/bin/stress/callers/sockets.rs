//! Callers on sockets.

use std::io::{Cursor, Write};
use std::net::Shutdown;
use std::{iter, thread};

use postern_bench::sockets::{Hub, POLICY, Pair, event};
use postern_bench::workload::{OWNED, claims, location};
use postern_wasm_tests::{Alg, Key, Request, Served, Site, Wire, config, merge, now};
use serde_json::{Value, json};
use tungstenite::protocol::Role;
use tungstenite::{Message, WebSocket};

use super::{Figures, Scene, unfilterable_items};

/// The ping by which the client tells the hub that it has all its responses.
const END: &str = "end";

struct GuardedHub {
    gateway: Served,
    hub: Hub,
}

impl GuardedHub {
    fn start(scene: &Scene, policy: &str) -> Self {
        let hub = Hub::start();
        let site = Site::new(config(&scene.issuer, policy, json!({})), hub.server.port()).hold_headers();
        Self { gateway: scene.envoy.serve(site), hub }
    }

    fn open(&self) -> Pair {
        self.hub.open(self.gateway.port())
    }

    /// Writes each burst at once, to a hub that confirms every subscription, and waits for `responses` to it. Returns
    /// the socket if it has stayed open.
    fn flood(&self, bursts: &[Vec<u8>], responses: usize) -> Option<Pair> {
        let Pair { mut client, mut hub } = self.open();
        let hubs_end = hub.get_ref().stream().try_clone().unwrap();
        let is_open = thread::scope(|scope| {
            scope.spawn(|| confirm_subscriptions(&mut hub));
            let is_open = bursts.iter().all(|burst| {
                _ = client.get_mut().write_all(burst);
                let messages = iter::from_fn(|| client.read().ok()).filter(Message::is_text);
                messages.take(responses).count() == responses
            });
            _ = if is_open {
                client.send(Message::Ping(END.into())).is_ok()
            } else {
                hubs_end.shutdown(Shutdown::Both).is_ok()
            };
            is_open
        });
        is_open.then_some(Pair { client, hub })
    }
}

fn confirm_subscriptions(hub: &mut WebSocket<Wire>) {
    let mut ids = 1..;
    while let Some(message) = hub.read().ok().filter(|message| *message != Message::Ping(END.into())) {
        if message.is_text() && message.into_text().unwrap().starts_with(r#"{"event":"subscribe""#) {
            let response = json!({ "event": "subscribed", "topic": "location_updates", "subscription_id": ids.next() });
            _ = hub.send(response.to_string().into());
        }
    }
}

fn subscribe(token: &str) -> Value {
    json!({ "event": "subscribe", "topic": "location_updates", "params": { "token": token } })
}

/// As a client writes them.
fn frames(messages: impl IntoIterator<Item = Value>) -> Vec<u8> {
    let mut socket = WebSocket::from_raw_socket(Cursor::new(Vec::new()), Role::Client, None);
    messages.into_iter().for_each(|message| socket.send(message.to_string().into()).unwrap());
    std::mem::take(socket.get_mut()).into_inner()
}

pub fn many_large_tokens(scene: &Scene) -> Figures {
    let hub = GuardedHub::start(scene, POLICY);
    // Each expires before the last, so that none renews another.
    let token = |number: i64| {
        let mut claims = claims(0, 2600);
        claims["exp"] = (now() + 7200 - number).into();
        scene.issuer.token(claims)
    };
    assert!((26_000..28_000).contains(&token(0).len()), "{}", token(0).len());
    let one_by_one: Vec<_> = (0..1024).map(|number| frames([subscribe(&token(number))])).collect();
    let at_once = [one_by_one.concat()];
    scene.measure(|| {
        drop(hub.flood(&at_once, 1024));
        drop((0..20).map(|_| hub.flood(&one_by_one, 1)).collect::<Vec<_>>());
    })
}

pub fn wrong_signatures(scene: &Scene) -> Figures {
    let (hub, forger) = (GuardedHub::start(scene, POLICY), Key::new(Alg::ES256, "k1"));
    let bursts = [frames((0..1000).map(|number| subscribe(&forger.sign(&scene.issuer.claims(claims(number, 1))))))];
    scene.measure(|| assert!(hub.flood(&bursts, 1000).is_none(), "the socket has stayed open"))
}

pub fn new_tokens(scene: &Scene) -> Figures {
    let hub = GuardedHub::start(scene, POLICY);
    let bursts = [frames((0..1000).map(|number| subscribe(&scene.issuer.token(claims(number, 1)))))];
    scene.measure(|| drop(hub.flood(&bursts, 1000)))
}

pub fn tiny_messages(scene: &Scene) -> Figures {
    let hub = GuardedHub::start(scene, POLICY);
    let bursts = [json!({ "event": "unsubscribe" }), json!(0)].map(|message| {
        let frame = frames([message]);
        [frame.repeat(1_000_000 / frame.len())]
    });
    scene.measure(|| drop(bursts.iter().cycle().take(10).map(|burst| hub.flood(burst, 0)).collect::<Vec<_>>()))
}

pub fn repeated_ids(scene: &Scene) -> Figures {
    let roles: Vec<_> = (0..10).map(|number| format!("role{number}")).collect();
    let rules = roles.iter().map(|role| format!("{role}:\n  /v2/ws/socket/location_updates/{role}: [READ_ANY]\n"));
    let hub = GuardedHub::start(scene, &format!("{POLICY}{}", rules.collect::<String>()));
    let roles = [roles, vec!["driver".into()]].concat();
    let token = scene
        .issuer
        .token(json!({ "sub": "u1", "realm_access": { "roles": roles }, OWNED: { "provider_ids": ["p0"] } }));
    let mut message = subscribe(&token);
    merge(&mut message, json!({ "params": { "provider_id": vec!["p0"; 200_000] } }));
    let bursts = [frames([message])];
    scene.measure(|| (0..10).for_each(|_| drop(hub.flood(&bursts, 1))))
}

pub fn equal_subscriptions(scene: &Scene) -> Figures {
    let hub = GuardedHub::start(scene, POLICY);
    let bursts = [frames(vec![subscribe(&scene.issuer.token(claims(0, 1))); 1000])];
    let mut for_all = event(&(0..201).rev().map(location).collect::<Vec<_>>());
    merge(&mut for_all, json!({ "subscription_id": null }));
    scene.measure(|| {
        let mut pair = hub.flood(&bursts, 1000).expect("the socket was closed");
        (0..20).for_each(|_| assert_eq!(pair.deliver(&for_all)["payload"], json!([location(0)])));
    })
}

pub fn unfinished_frames(scene: &Scene) -> Figures {
    let hub = GuardedHub::start(scene, POLICY);
    let (large, honest) =
        (frames([json!("x".repeat(1_000_000))]), frames([subscribe(&scene.issuer.token(claims(0, 1)))]));
    let begin = |bytes: &[u8]| {
        let mut pair = hub.open();
        _ = pair.client.get_mut().write_all(bytes);
        pair
    };
    scene.measure(|| {
        // Ever smaller ones fill whatever room the large ones leave.
        let sizes = (0..244).map(|number: u32| 990_000 >> (number.saturating_sub(124) / 8));
        let strangers: Vec<_> = sizes.map(|bytes: usize| begin(&large[..bytes])).collect();
        let (first, second) = honest.split_at(honest.len() / 2);
        let mut pair = begin(first);
        thread::sleep(std::time::Duration::from_millis(300));
        pair.client.get_mut().write_all(second).unwrap();
        assert!(pair.hub.read().is_ok_and(|message| message.is_text()), "the honest socket was closed");
        drop(strangers);
    })
}

pub fn idle_sockets(scene: &Scene) -> Figures {
    let hub = GuardedHub::start(scene, POLICY);
    // They stay open to the end, since closing a thousand connections at once is Envoy's own work.
    let mut strangers = Vec::new();
    scene.measure(|| {
        strangers.extend((0..1024).map(|_| hub.open()));
        hub.hub.subscribe(hub.gateway.port(), &scene.issuer.token(claims(0, 1)));
        assert_eq!(Request::get("/v2/zones").send(hub.gateway.port()).status, 401);
    })
}

pub fn huge_events(scene: &Scene) -> Figures {
    let hub = GuardedHub::start(scene, POLICY);
    let mut pair = hub.hub.subscribe(hub.gateway.port(), &scene.issuer.token(claims(0, 1)));
    let items = format!("[{},{}]", [(); 3].map(|()| unfilterable_items()).join(","), location(0));
    let message = event(&[]).to_string().replace("[]", &items);
    scene.measure(|| {
        for _ in 0..20 {
            pair.hub.send(message.as_str().into()).unwrap();
            assert_eq!(pair.receive()["payload"], json!([location(0)]));
        }
    })
}
