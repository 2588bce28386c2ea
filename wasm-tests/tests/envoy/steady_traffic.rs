//! Reloads under steady traffic on every worker.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, RwLock};
use std::thread;
use std::time::Duration;

use postern_wasm_tests::{Alg, Guarded, Issuer, Key, Mock, Request, wait_until};
use serde_json::json;

use crate::fixtures::until_all_respond;
use crate::polling::{file, opening, polling};

/// Every generation opens `/always` and shuts `/never`, but even and odd ones do it by different rules.
/// A decision that mixed the two could find `/always` in neither role, or `/never` without its exception.
fn generation(number: usize) -> String {
    let roles = match number % 2 {
        0 => "a:\n  /:page: [READ_ANY]\n  /never: []\nb: {}\n",
        _ => "a: {}\nb:\n  /always: [READ_ANY]\n",
    };
    format!("{roles}{}", opening(&format!("/generation/{number}")))
}

#[test]
fn a_hundred_swaps_and_a_key_rotation_fail_no_request() {
    const SWAPS: usize = 100;
    let issuer = Issuer::start();
    let current = Arc::new(AtomicUsize::new(0));
    let served = current.clone();
    let server = Mock::start(move |_| file(generation(served.load(SeqCst))));
    let discovered =
        json!({ "issuers": [issuer.entry(json!({ "refresh_seconds": 1 }))], "log": { "decisions": "none" } });
    let hub = Guarded::new(&polling(&issuer, &server.url("/policy"), discovered));
    let claims = issuer.claims(json!({ "realm_access": { "roles": ["a", "b"] } }));
    let (old_token, new_key) = (issuer.key.sign(&claims), Key::new(Alg::RS256, "k2"));
    let token = RwLock::new(old_token.clone());
    let mut probes = hub.connect_to_each_worker();
    until_all_respond(&mut probes, 200, || Request::get("/always").bearer(&old_token));

    let (done, requests) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        for mut worker in hub.connect_to_each_worker() {
            let (done, requests, token) = (&done, &requests, &token);
            scope.spawn(move || {
                while !done.load(SeqCst) {
                    let token = token.read().unwrap();
                    for (path, status) in [("/always", 200), ("/never", 403)] {
                        let response = worker.send(&Request::get(path).bearer(&token));
                        assert_eq!(response.status, status, "{path}: {response:?}");
                    }
                    drop(token);
                    requests.fetch_add(2, SeqCst);
                    // This only sets the rate of the traffic, which would else take every core.
                    thread::sleep(Duration::from_millis(5));
                }
            });
        }
        let swaps = scope.spawn(|| {
            for number in 1..=SWAPS {
                current.store(number, SeqCst);
                let probe = Request::get(format!("/generation/{number}"));
                wait_until("a swap", || probes.iter_mut().all(|worker| worker.send(&probe).status == 200));
                if number == SWAPS / 3 {
                    issuer.publish(&[&issuer.key, &new_key]);
                    *token.write().unwrap() = new_key.sign(&claims);
                } else if number == 2 * SWAPS / 3 {
                    issuer.publish(&[&new_key]);
                }
            }
            until_all_respond(&mut probes, 401, || Request::get("/always").bearer(&old_token));
        });
        let outcome = swaps.join();
        done.store(true, SeqCst);
        outcome.unwrap();
    });
    println!("{} requests during {SWAPS} swaps", requests.load(SeqCst));
    assert!(requests.load(SeqCst) > SWAPS);
    assert_eq!(hub.service.count("/never"), 0);
}
