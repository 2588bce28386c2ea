//! Copies that must not be in force: those that are too old, past their end, or perhaps half written.

use super::configurations::{Site, none, signed_by};
use super::*;
use crate::testing::merged;

const HOUR: f64 = 3600.0;

impl Proxy {
    fn skip(&self, seconds: f64) {
        self.workers[0].pass_time(seconds);
        self.run(1);
    }

    fn tag(&self) {
        self.response.borrow_mut().headers.push("etag", "\"1\"");
    }
}

fn ending(revision: u64, hours: f64, policy: &str) -> String {
    Bundle::new("deephub", revision, policy.into()).ending_at(NOON + hours * HOUR).encode(Some(&key(9))).unwrap()
}

#[test]
fn a_policy_holds_for_72_hours_after_its_last_good_fetch_and_returns_with_its_source() {
    for (status, body, want) in [(503, "", 503), (200, "guest: 1", 503), (304, "", 200), (200, OPEN, 200)] {
        let proxy = Proxy::new(json!({ "policy": { "url": "http://p/a", "inline": OPEN } }));
        proxy.serve(200, OPEN);
        proxy.tag();
        proxy.run(1);
        proxy.serve(status, body);
        proxy.skip(72.0 * HOUR - 10.0);
        assert_eq!(proxy.statuses(None), [200; 2], "{status} {body}");
        proxy.run(15);
        assert_eq!(proxy.statuses(None), [want; 2], "{status} {body}");
        assert_eq!(proxy.workers[0].logged("is too old"), usize::from(want == 503));
        proxy.serve(304, "");
        proxy.run(4);
        assert_eq!(proxy.statuses(None), [200; 2], "{status} {body}");
    }
}

#[test]
fn old_keys_vouch_for_no_token_whether_it_is_cached_or_not() {
    let issuer = json!({ "issuer": ISSUER, "audiences": ["hub"], "jwks_url": "https://id.example/keys" });
    let own = merged(issuer.clone(), json!({ "max_age_seconds": 30 }));
    for (issuer, max_age) in [(issuer, 30), (own, 9999)] {
        let proxy = Proxy::new(json!({ "issuers": [issuer], "max_age_seconds": max_age }));
        proxy.serve(200, jwks(&[1, 2]));
        for _ in 0..40 {
            proxy.run(1);
            assert_eq!(proxy.statuses(Some(1)), [200; 2], "the keys are fetched sooner than `refresh_seconds` says");
        }
        proxy.serve(500, "");
        proxy.run(31);
        let got = [Some(1), Some(2), Some(3), None].map(|signer| proxy.statuses(signer));
        assert_eq!(got, [[503; 2], [503; 2], [503; 2], [200; 2]]);
        proxy.serve(200, jwks(&[1]));
        proxy.run(3);
        assert_eq!([proxy.statuses(Some(1)), proxy.statuses(Some(2))], [[200; 2], [401; 2]]);
    }
}

#[test]
fn a_change_of_configuration_makes_no_copy_younger_and_brings_no_inline_policy_back() {
    let site = Site::new();
    let mut current = site.following(OPEN, json!({ "inline": OPEN }), none());
    site.stop();
    for (number, want) in [200, 200, 503, 503].into_iter().enumerate() {
        site.run(&[&current], 40);
        current = site.load(json!({ "inline": OPEN, "max_age_seconds": 100 }), json!({ "clock_skew_seconds": number }));
        assert_eq!(site.status(&current, None), want, "{number}");
    }
    assert_eq!(site.status(&site.load(none(), json!({ "max_age_seconds": 1000 })), None), 200);
}

#[test]
fn a_copy_ages_after_the_shared_one_is_gone() {
    let site = Site::new();
    let stalled = site.following(OPEN, json!({ "max_age_seconds": 100 }), none());
    site.run(&[&Fixture::on(site.platform.clone(), none())], 60);
    site.stop();
    site.run(&[&stalled], 45);
    assert_eq!(site.status(&stalled, None), 503);
}

#[test]
fn what_is_in_the_configuration_has_no_age() {
    let proxy = Proxy::new(json!({ "max_age_seconds": 1 }));
    proxy.run(5);
    assert_eq!(proxy.statuses(Some(1)), [200; 2]);
}

#[test]
fn no_bundle_is_taken_up_after_its_end() {
    let proxy = Proxy::new(json!({ "policy": { "url": "http://p/a", "signing_keys": jwks(&[9]) } }));
    for (bundle, want) in [(ending(1, 0.0, OPEN), 503), (ending(2, 1.0, CLOSED), 401), (ending(3, -1.0, OPEN), 401)] {
        proxy.serve(200, bundle);
        proxy.run(6);
        assert_eq!(proxy.statuses(None), [want; 2]);
    }
    assert_eq!(proxy.workers[0].logged("ended at"), 2);
}

#[test]
fn nothing_confirms_a_bundle_after_its_end_but_a_new_signature() {
    let endless = Bundle::new("deephub", 4, OPEN.into()).encode(Some(&key(9))).unwrap();
    for (status, replayed) in [(304, String::new()), (200, ending(5, 1.0, OPEN)), (200, endless)] {
        // A second server has signed the same policy under an older revision.
        for revision in [5, 4] {
            let policy = json!({ "url": "http://p/a", "signing_keys": jwks(&[9]), "max_age_seconds": HOUR });
            let proxy = Proxy::new(json!({ "policy": policy }));
            proxy.serve(200, ending(5, 1.0, OPEN));
            proxy.tag();
            proxy.run(1);
            proxy.serve(status, &replayed);
            for want in [200, 200, 503] {
                proxy.skip(0.6 * HOUR);
                assert_eq!(proxy.statuses(None), [want; 2], "{status}");
            }
            proxy.serve(200, ending(revision, 9.0, OPEN));
            proxy.run(4);
            assert_eq!((proxy.statuses(None), proxy.workers[0].logged("is in force")), ([200; 2], 1));
        }
    }
}

#[test]
fn a_server_that_has_stopped_signing_still_confirms_its_policy() {
    let proxy = Proxy::new(json!({ "policy": { "url": "http://p/a", "max_age_seconds": HOUR } }));
    proxy.serve(200, ending(5, 1.0, OPEN));
    proxy.run(1);
    proxy.serve(200, Bundle::new("deephub", 5, OPEN.into()).encode(None).unwrap());
    (0..4).for_each(|_| proxy.skip(0.6 * HOUR));
    assert_eq!((proxy.statuses(None), proxy.workers[0].logged("failed")), ([200; 2], 0));
}

#[test]
fn a_server_that_wants_a_credential_has_the_setting_named() {
    let proxy = Proxy::new(json!({ "policy": { "url": "http://p/a" } }));
    proxy.serve(401, "");
    proxy.run(3);
    assert_eq!((proxy.statuses(None), proxy.workers[0].logged("status 401; `policy.headers`")), ([503; 2], 1));
}

#[test]
fn a_bundle_in_force_passes_to_the_next_configuration_with_its_end() {
    let site = Site::new();
    let first = site.following(ending(1, 0.001, OPEN), signed_by(&[9]), none());
    site.run(&[&first], 10);
    let second = site.load(signed_by(&[9]), json!({ "max_age_seconds": 30 }));
    assert_eq!(site.status(&second, None), 200);
    site.run(&[&second], 30);
    assert_eq!(site.status(&second, None), 503);
}

#[test]
fn a_plain_file_that_one_poll_meets_half_written_never_holds() {
    let whole = "guest:\n  '/*': [READ_ANY]\n  /a: []\n";
    let cut = whole.strip_suffix("  /a: []\n").unwrap();
    let proxy = Proxy::new(json!({ "policy": { "url": "http://p/a" } }));
    let [worker, _] = &proxy.workers;
    let is_open = || worker.authorizer.env.policy().is_some() && worker.plain_status(request("GET", "/a", None)) == 200;
    for _ in 0..3 {
        proxy.serve(200, cut);
        proxy.fetches();
        while proxy.calls.borrow().is_empty() {
            proxy.step();
        }
        for tenth in 0..10 {
            assert!(!is_open());
            (tenth == 4).then(|| proxy.serve(200, whole));
            proxy.step();
        }
        proxy.run(1);
        assert_eq!((proxy.statuses(None), worker.logged("failed")), ([401; 2], 0));
    }
}

#[test]
fn a_plain_file_holds_half_a_second_after_a_bundle_would() {
    let bundle = Bundle::new("deephub", 1, OPEN.into()).encode(None).unwrap();
    for (body, fetches, tenths) in [(&*bundle, 1, 1..=1), (OPEN, 2, 6..=7)] {
        let proxy = Proxy::new(json!({ "policy": { "url": "http://p/a" } }));
        proxy.serve(200, body);
        let holds = |_: &u32| {
            proxy.step();
            proxy.workers[1].authorizer.env.policy().is_some()
        };
        assert!(tenths.contains(&(1..50).find(holds).unwrap()));
        assert_eq!(proxy.fetches(), fetches);
    }
}

#[test]
fn a_file_that_differs_at_every_fetch_is_a_failure() {
    let proxy = Proxy::new(json!({ "policy": { "url": "http://p/a", "inline": CLOSED } }));
    for number in 0..300 {
        proxy.serve(200, format!("{OPEN} # {number}"));
        proxy.step();
    }
    assert_eq!((proxy.statuses(None), proxy.workers[0].logged("differs at every fetch")), ([401; 2], 1));
    assert!(proxy.fetches() < 20);
    proxy.run(7);
    assert_eq!(proxy.statuses(None), [200; 2]);
}
