//! What passes from one configuration to the next, and what must not.

use super::*;
use crate::testing::merged;

const URL: &str = "http://p/hub.yaml";

/// A proxy whose configurations come and go, and one server that they all call.
pub struct Site {
    pub platform: Rc<Offline>,
    response: RefCell<Response>,
}

impl Site {
    pub fn new() -> Self {
        Self { platform: Rc::new(Offline::at(NOON)), response: RefCell::new(Response::new(503, "text/plain", "")) }
    }

    /// `policy` has further settings of the policy, and `rest` those of the top level.
    pub fn load(&self, policy: Value, rest: Value) -> Fixture {
        Fixture::on(self.platform.clone(), merged(json!({ "policy": merged(json!({ "url": URL }), policy) }), rest))
    }

    fn serve(&self, body: impl ToString) {
        self.response.replace(Response::new(200, "application/json", body.to_string()));
    }

    pub fn stop(&self) {
        self.response.replace(Response::new(503, "text/plain", ""));
    }

    pub fn run(&self, rigs: &[&Fixture], seconds: usize) {
        for _ in 0..seconds * 10 {
            self.platform.time.set(self.platform.time.get() + 0.1);
            rigs.iter().for_each(|fixture| fixture.tick(&|_| self.response.borrow().clone()));
        }
    }

    pub fn status(&self, fixture: &Fixture, signer: Option<u8>) -> u16 {
        let token = signer.map(|seed| token(seed, json!({})));
        fixture.status(request("GET", "/a", token.as_deref()), &|_| self.response.borrow().clone())
    }

    /// A configuration that has fetched `body`.
    pub fn following(&self, body: impl ToString, policy: Value, rest: Value) -> Fixture {
        self.serve(body);
        let fixture = self.load(policy, rest);
        self.run(&[&fixture], 1);
        fixture
    }
}

pub fn none() -> Value {
    json!({})
}

fn bundle(signer: u8, name: Option<&str>, revision: u64, policy: &str) -> String {
    let bundle = Bundle { name: name.map(Into::into), ..Bundle::new("deephub", revision, policy.into()) };
    bundle.encode(Some(&key(signer))).unwrap()
}

pub fn signed_by(seeds: &[u8]) -> Value {
    json!({ "signing_keys": jwks(seeds) })
}

#[test]
fn a_policy_carries_over_to_every_configuration_that_would_have_fetched_it() {
    for (policy, rest, want) in [
        (none(), json!({ "mode": "enforce" }), 200),
        (json!({ "poll_seconds": 60 }), json!({ "limits": { "call_seconds": 9, "policy_bytes": 9999 } }), 200),
        (json!({ "inline": CLOSED }), json!({ "clusters": { "other:80": "c" } }), 200),
        (signed_by(&[8, 9]), none(), 200),
        (signed_by(&[8]), none(), 503),
        (json!({ "name": "other" }), none(), 503),
        (json!({ "model": "webtsm" }), none(), 503),
        (json!({ "headers": { "x-key": "k" } }), none(), 503),
        (json!({ "url": format!("{URL}?tenant=2") }), none(), 503),
        (none(), json!({ "clusters": { "p:80": "c" } }), 503),
        (none(), json!({ "limits": { "policy_bytes": 100 } }), 503),
    ] {
        let site = Site::new();
        let first = site.following(bundle(9, Some("hub"), 1, OPEN), none(), none());
        site.stop();
        let second = site.load(policy.clone(), rest.clone());
        assert_eq!(second.authorizer.env.policy().is_some(), want == 200, "{policy} {rest}");
        site.run(&[&first, &second], 10);
        assert_eq!(site.status(&first, None), 200, "{policy} {rest}");
        assert_eq!(second.authorizer.env.policy().is_some(), want == 200, "{policy} {rest}");
    }
}

#[test]
fn a_copy_is_handed_on_through_many_configurations_while_its_source_is_down() {
    let site = Site::new();
    let mut current = site.following(OPEN, none(), none());
    site.stop();
    for number in 0..5 {
        current = site.load(json!({ "inline": CLOSED }), json!({ "clock_skew_seconds": number % 3 }));
        assert_eq!(site.status(&current, None), 200);
        site.run(&[&current], 40);
    }
    assert_eq!(site.status(&current, None), 200);
}

#[test]
fn keys_carry_over_unless_they_are_reached_another_way() {
    let issuers = |changes| {
        let issuer = json!({ "issuer": ISSUER, "audiences": ["hub"], "jwks_url": "https://id.example/keys" });
        json!({ "issuers": [merged(issuer, changes)], "policy": { "inline": OPEN } })
    };
    for (config, want) in [
        (issuers(json!({ "refresh_seconds": 5, "audiences": ["hub", "other"] })), 200),
        (issuers(json!({ "jwks_url": "https://id.example/other" })), 503),
        (merged(issuers(none()), json!({ "clusters": { "id.example:443": "c" } })), 503),
    ] {
        let site = Site::new();
        let _first = site.following(jwks(&[1]), none(), issuers(none()));
        site.stop();
        assert_eq!(site.status(&site.load(none(), config.clone()), Some(1)), want, "{config}");
    }
}

#[test]
fn going_back_to_a_configuration_does_not_bring_its_copy_back() {
    let other_credential = json!({ "headers": { "x-key": "k" } });
    for (change, want) in [(json!({ "poll_seconds": 1 }), 401), (other_credential, 503)] {
        for pause in [0, 5, 60] {
            let site = Site::new();
            let inline = || json!({ "inline": OPEN });
            let a = site.following(OPEN, inline(), none());
            let b = site.load(merged(inline(), change.clone()), none());
            drop(a);
            site.serve(CLOSED);
            site.run(&[&b], 1);
            site.stop();
            site.run(&[&b], pause);
            assert_eq!(site.status(&site.load(inline(), none()), None), want, "{change} {pause}");
        }
    }
}

#[test]
fn a_configuration_that_drains_keeps_up_with_the_next() {
    let site = Site::new();
    let a = site.following(OPEN, json!({ "poll_seconds": 3600 }), none());
    let b = site.load(none(), none());
    site.serve(CLOSED);
    site.run(&[&a, &b], 1);
    assert_eq!([site.status(&a, None), site.status(&b, None)], [401; 2]);
}

#[test]
fn a_configuration_that_drains_fetches_anew_when_another_source_has_seen_a_change() {
    let site = Site::new();
    let a = site.following(OPEN, json!({ "poll_seconds": 3600 }), none());
    let b = site.following(OPEN, json!({ "poll_seconds": 1, "headers": { "x-key": "k" } }), none());
    site.serve(CLOSED);
    site.run(&[&a, &b], 2);
    assert_eq!([site.status(&a, None), site.status(&b, None)], [401; 2]);

    let keys = |path: &str, seconds: u32| {
        let url = format!("https://id.example/{path}");
        let issuer = json!({ "issuer": ISSUER, "audiences": ["hub"], "jwks_url": url, "refresh_seconds": seconds });
        json!({ "issuers": [issuer], "policy": { "inline": OPEN } })
    };
    let [a, b] = [keys("old", 3600), keys("new", 1)].map(|config| site.following(jwks(&[1, 2]), none(), config));
    site.serve(jwks(&[2]));
    site.run(&[&a, &b], 2);
    assert_eq!([site.status(&a, Some(1)), site.status(&a, Some(2))], [401, 200]);
}

#[test]
fn what_one_configuration_refuses_or_accepts_changes_nothing_for_another() {
    let site = Site::new();
    let strict = site.following(bundle(9, None, 1, CLOSED), signed_by(&[9]), none());
    let (lax, small) = (site.load(none(), none()), site.load(none(), json!({ "limits": { "policy_bytes": 10 } })));
    site.serve(OPEN);
    site.run(&[&small, &strict, &lax], 10);
    assert_eq!([&strict, &lax, &small].map(|fixture| site.status(fixture, None)), [401, 200, 503]);
    site.stop();
    assert_eq!(site.status(&site.load(signed_by(&[9]), json!({ "mode": "enforce" })), None), 401);
}

#[test]
fn no_change_of_configuration_lets_an_older_signed_bundle_in() {
    for (policy, rest, want) in [
        (none(), json!({ "mode": "enforce" }), 401),
        (signed_by(&[8, 9]), none(), 401),
        (json!({ "headers": { "x-key": "k" } }), none(), 503),
        (json!({ "url": format!("{URL}?signature=2") }), none(), 503),
        (none(), json!({ "clusters": { "p:80": "c" } }), 503),
    ] {
        for (pause, want) in [(0, want), (60, 503)] {
            let site = Site::new();
            drop(site.following(bundle(9, None, 5, CLOSED), signed_by(&[9]), none()));
            site.run(&[&Fixture::on(site.platform.clone(), none())], pause);
            let next = site.following(bundle(9, None, 4, OPEN), merged(signed_by(&[9]), policy.clone()), rest.clone());
            assert_eq!((site.status(&next, None), next.logged("older than 5")), (want, 1), "{policy} {rest} {pause}");
        }
    }
}

#[test]
fn a_key_that_is_no_longer_trusted_blocks_no_revision() {
    let site = Site::new();
    let _stolen = site.following(bundle(9, None, u64::MAX, CLOSED), signed_by(&[9]), none());
    let next = site.following(bundle(8, None, 1, OPEN), signed_by(&[8]), none());
    assert_eq!(site.status(&next, None), 200);
}

#[test]
fn two_tenants_at_one_url_keep_their_own_revisions() {
    let site = Site::new();
    let tenant = |name, rest| site.load(merged(signed_by(&[9]), json!({ "headers": { "x-tenant": name } })), rest);
    let (one, two) = (tenant("1", none()), tenant("2", none()));
    for (fixture, revision, policy) in [(&one, 100, CLOSED), (&two, 1, OPEN)] {
        site.serve(bundle(9, None, revision, policy));
        site.run(&[fixture], 1);
    }
    site.stop();
    assert_eq!(site.status(&tenant("2", json!({ "mode": "enforce" })), None), 200);
}

#[test]
fn shared_memory_stays_flat_however_the_configuration_changes() {
    let large = format!("{OPEN}\n#{}", "x".repeat(100_000));
    let changes: [fn(usize) -> Value; 3] = [
        |number| json!({ "poll_seconds": 1 + number }),
        |number| json!({ "headers": { "x-key": number.to_string() } }),
        |number| json!({ "url": format!("http://p/{number}") }),
    ];
    for change in changes {
        let site = Site::new();
        let mut current = site.following(&large, none(), none());
        for number in 0..15 {
            current = site.following(format!("{large}{number}"), change(number), none());
        }
        site.run(&[&current], 35);
        assert!((100_000..120_000).contains(&site.platform.stored_bytes()), "{}", site.platform.stored_bytes());
    }
}

#[test]
fn a_feed_that_was_taken_for_ended_goes_on() {
    let site = Site::new();
    let stalled = site.following(OPEN, none(), none());
    site.run(&[&Fixture::on(site.platform.clone(), none())], 60);
    site.stop();
    site.run(&[&stalled], 1);
    assert_eq!(site.status(&stalled, None), 200);
    site.serve(CLOSED);
    site.run(&[&stalled], 5);
    site.stop();
    assert_eq!(site.status(&site.load(none(), json!({ "mode": "enforce" })), None), 401);
}

#[test]
fn a_named_bundle_must_have_the_configured_name() {
    let site = Site::new();
    let fixture = site.following(bundle(9, Some("hub"), 1, CLOSED), signed_by(&[9]), none());
    for (name, revision, policy, want) in
        [(Some("other"), 9, OPEN, 401), (Some("hub"), 2, OPEN, 200), (None, 3, CLOSED, 200)]
    {
        site.serve(bundle(9, name, revision, policy));
        site.run(&[&fixture], 6);
        assert_eq!(site.status(&fixture, None), want, "{name:?}");
    }
    assert_eq!(fixture.logged("is named `other`, and `policy.name` is `hub`"), 1);
    assert_eq!(fixture.logged("`--name hub`"), 1);
    let (other, named) = (Site::new(), merged(signed_by(&[9]), json!({ "name": "hub" })));
    assert_eq!(other.status(&other.following(bundle(9, None, 1, OPEN), named, none()), None), 503);
    for policy in [json!({ "url": "http://p/x/my%20hub.json?a=b.c" }), json!({ "name": "my hub" })] {
        assert_eq!(site.status(&site.following(bundle(9, Some("my hub"), 1, OPEN), policy, none()), None), 200);
    }
}

#[test]
fn two_servers_that_sign_the_same_policy_are_no_failure() {
    let site = Site::new();
    let fixture = site.following(bundle(9, None, 8, CLOSED), signed_by(&[9]), none());
    for revision in [10, 8, 10, 8] {
        site.serve(bundle(9, None, revision, CLOSED));
        site.run(&[&fixture], 6);
    }
    assert_eq!(
        (fixture.logged("failed"), fixture.logged("is in force"), &*fixture.authorizer.env.policy().unwrap().revision),
        (0, 2, "10")
    );
    site.serve(bundle(9, None, 9, OPEN));
    site.run(&[&fixture], 6);
    assert_eq!(site.status(&fixture, None), 401);
}
