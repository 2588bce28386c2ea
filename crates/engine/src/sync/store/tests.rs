use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use serde_json::{Value, json};

use super::{Act, Intent, IntentItem};
use crate::authorizer::{Authorizer, Config};
use crate::base::{Call, Capabilities, HostIo, Offline, Response, Task};
use crate::testing::{Fixture, ISSUER, NOON, merged, request, token};

/// Responds to each call with the next of its responses, and with 503 after the last.
#[derive(Default)]
struct Server(RefCell<VecDeque<Response>>);

impl Server {
    fn will_send(&self, fresh: bool, complete: bool, changes: Value) {
        let cursor = format!("{}", self.0.borrow().len() + changes.to_string().len());
        let page = json!({ "fresh": fresh, "complete": complete, "sequence": 1, "cursor": cursor, "changes": changes });
        self.0.borrow_mut().push_back(Response::json(200, &page));
    }

    fn poll(&self, fixture: &Fixture) {
        fixture.pass_time(6.0);
        fixture.tick(&|_: &Call| self.0.borrow_mut().pop_front().unwrap_or(Response::new(503, "text/plain", "")));
    }
}

fn worker(platform: &Rc<Offline>) -> Fixture {
    worker_with(platform, json!({}))
}

fn worker_with(platform: &Rc<Offline>, changes: Value) -> Fixture {
    let store = merged(json!({ "url": "http://store", "credential": "0123456789abcdef" }), changes);
    Fixture::on(
        platform.clone(),
        json!({ "policy": { "model": "webtsm", "inline": "when_no_rules: read_write" }, "store": store }),
    )
}

fn reader(subject: &str) -> Value {
    let claim = json!({ "iss": ISSUER, "type": "sub", "value": subject });
    json!([format!("r/{subject}"), { "repository": "r", "entry": { "ID": subject, "Owner": claim, "Claim": claim, "Read": true } }])
}

fn statuses(fixture: &Fixture) -> [u16; 2] {
    ["ann", "bob"]
        .map(|subject| request("GET", "/repositories/r", Some(&token(1, json!({ "sub": subject })))))
        .map(|request| fixture.status(request, &|_| Response::new(503, "text/plain", "")))
}

#[test]
fn only_a_whole_copy_decides_and_every_worker_gets_it_from_one_fetch() {
    let (platform, server) = (Rc::new(Offline::at(NOON)), Server::default());
    let (fetcher, other) = (worker(&platform), worker(&platform));
    server.will_send(true, false, json!([reader("ann")]));
    server.poll(&fetcher);
    assert_eq!(statuses(&other), [503, 503]);
    server.will_send(false, true, json!([]));
    server.poll(&fetcher);
    assert_eq!([statuses(&other), statuses(&worker(&platform))], [[200, 403]; 2]);

    // The removal alone would open the repository to all.
    let version = || other.authorizer.env.store.as_ref().unwrap().version();
    let before = version();
    server.will_send(false, false, json!([["r/ann", null]]));
    server.poll(&fetcher);
    assert_eq!((statuses(&other), version()), ([200, 403], before));
    server.will_send(false, true, json!([reader("bob")]));
    server.poll(&fetcher);
    assert_eq!(statuses(&other), [403, 200]);
    assert_ne!(version(), before);
}

#[test]
fn the_last_copy_stays_until_a_fresh_one_is_whole() {
    let (fixture, server) = (worker(&Rc::new(Offline::at(NOON))), Server::default());
    server.will_send(true, true, json!([reader("ann")]));
    server.poll(&fixture);
    server.0.borrow_mut().push_back(Response::new(200, "text/html", "<html>"));
    server.poll(&fixture);
    server.will_send(true, false, json!([]));
    server.poll(&fixture);
    assert_eq!((statuses(&fixture), fixture.logged("something other than a page")), ([200, 403], 1));
    server.will_send(false, true, json!([reader("bob")]));
    server.poll(&fixture);
    assert_eq!(statuses(&fixture), [403, 200]);
}

fn intent() -> Intent {
    Intent::new(Act::Create, "ann", "realm", vec![IntentItem { id: "x".into(), detail: None, effect: None }])
}

#[test]
fn an_intent_that_the_server_does_not_store_refuses_its_request() {
    let fixture = worker(&Rc::new(Offline::at(NOON)));
    let refusal = |status| Response::json(status, &json!({ "detail": "why" }));
    for (response, want) in [
        (Response::json(200, &json!(intent())), 200),
        (Response::json(200, &json!({})), 503),
        (Response::new(403, "text/html", "<html>"), 503),
        (refusal(401), 503),
        (refusal(404), 503),
        (refusal(403), 403),
        (refusal(409), 409),
        (refusal(507), 507),
    ] {
        let (store, io) = (fixture.authorizer.env.store.clone().unwrap(), HostIo::default());
        let task = Task::start(io.clone(), async move { store.open_intent(intent(), &io).await });
        assert_eq!(fixture.finish(task, &[], &|_| response.clone()).map_or_else(|it| it.status(), |_| 200), want);
    }
}

#[test]
fn without_calls_during_responses_the_next_request_tells_the_effects_once() {
    let (fixture, server) = (worker(&Rc::new(Offline::at(NOON))), Server::default());
    server.will_send(true, true, json!([reader("ann")]));
    server.poll(&fixture);
    fixture.platform.capabilities.update(|all| Capabilities { calls_during_responses: false, ..all });
    let (store, io) = (fixture.authorizer.env.store.clone().unwrap(), HostIo::default());
    let task = Task::start(io.clone(), async move { store.close_intent(intent(), &io).await });
    fixture.finish(task, &[], &|call| panic!("unexpected {call:?}"));
    assert_eq!((statuses(&fixture), fixture.logged("left to the server's look-up")), ([200, 403], 1));
}

#[test]
fn a_request_waits_for_all_pages_of_a_first_copy() {
    let (fixture, server) = (worker(&Rc::new(Offline::at(NOON))), Server::default());
    server.will_send(true, false, json!([]));
    server.will_send(false, true, json!([reader("ann")]));
    let request = request("GET", "/repositories/r", Some(&token(1, json!({ "sub": "ann" }))));
    assert_eq!(fixture.status(request, &|_| server.0.borrow_mut().pop_front().unwrap()), 200);
}

#[test]
fn the_copy_carries_over_to_the_same_store_alone_and_never_goes_back() {
    let (platform, server) = (Rc::new(Offline::at(NOON)), Server::default());
    let first = worker(&platform);
    server.will_send(true, true, json!([reader("ann")]));
    server.poll(&first);
    assert_eq!(statuses(&worker_with(&platform, json!({ "poll_seconds": 9 }))), [200, 403]);
    assert_eq!(statuses(&worker_with(&platform, json!({ "name": "other" }))), [503, 503]);
    let second = worker_with(&platform, json!({ "credential": "fedcba9876543210" }));
    assert_eq!(statuses(&second), [503, 503]);
    drop(first);
    server.will_send(true, true, json!([reader("bob")]));
    server.poll(&second);
    assert_eq!([statuses(&second), statuses(&worker(&platform))], [[403, 200], [503, 503]]);
}

#[test]
fn a_store_that_no_configuration_has_is_freed() {
    let (platform, server) = (Rc::new(Offline::at(NOON)), Server::default());
    let (old, other) = (worker(&platform), Fixture::on(platform.clone(), json!({})));
    server.will_send(true, true, json!([reader(&"a".repeat(50_000))]));
    server.poll(&old);
    drop(old);
    (0..35).for_each(|_| server.poll(&other));
    assert!(platform.stored_bytes() < 2000, "{}", platform.stored_bytes());
}

#[test]
fn the_credential_goes_to_the_stores_origin_alone_and_its_id_to_the_store_alone() {
    let (store, own) = (Some("Bearer 0123456789abcdef"), json!({ "Authorization": "Basic own" }));
    for (url, headers, expected) in [
        ("http://STORE:80/policies/p.yaml", json!({}), store),
        ("http://store/p.yaml", json!({ "x-site": "1" }), store),
        ("http://store/p.yaml", own, Some("Basic own")),
        ("https://store/p.yaml", json!({}), None),
        ("https://store:80/p.yaml", json!({}), None),
        ("http://store:81/p.yaml", json!({}), None),
        ("http://store.example/p.yaml", json!({}), None),
    ] {
        let fixture = Fixture::new(json!({
            "policy": { "model": "webtsm", "url": url, "headers": headers },
            "store": { "url": "http://store/rules", "credential": "0123456789abcdef", "id": "s1" },
        }));
        let calls = RefCell::new(Vec::new());
        fixture.tick(&|call: &Call| {
            calls.borrow_mut().push(call.clone());
            Response::new(503, "text/plain", "")
        });
        let calls = calls.into_inner();
        let sent = |path: &str| {
            let headers = &calls.iter().find(|call| call.url.target.contains(path)).unwrap().headers;
            ["authorization", "x-postern-store-id"].map(|name| headers.text(name))
        };
        assert_eq!((sent("/p.yaml"), sent("/changes")), ([expected, None], [store, Some("s1")]), "{url}");
    }
}

#[test]
fn a_store_without_a_credential_or_with_a_blank_id_is_refused() {
    let start = |store: &str| {
        let text = format!(
            "issuers: [{{ issuer: '{ISSUER}', audiences: [a] }}]\npolicy: {{ model: webtsm, inline: '{{}}' }}\n\
             store: {{ url: 'http://store', {store} }}"
        );
        let (config, _) = Config::parse(text.as_bytes()).map_err(|found| found.to_string())?;
        Authorizer::new(config, Rc::new(Offline::at(NOON))).map(drop).map_err(|error| error.to_string())
    };
    assert_eq!(start("credential: 0123456789abcdef, id: 1234e5"), Ok(()));
    for (store, cause) in [
        ("", "sees no variable POSTERN_CREDENTIAL"),
        ("credential: ''", "16 or more"),
        ("credential: 0123456789abcdef, id: null", "`id` needs"),
        ("credential: 0123456789abcdef, id: 'a b'", "`id` needs"),
    ] {
        assert!(start(store).is_err_and(|error| error.contains(cause)), "{store}");
    }
}
