use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use serde_json::{Value, json};

use crate::base::http::Response;
use crate::base::platform::Offline;
use crate::base::task::Call;
use crate::testing::{ISSUER, NOON, Rig, merged, request, token};

/// Responds to each call with the next of its responses, and with 503 after the last.
#[derive(Default)]
struct Server(RefCell<VecDeque<Response>>);

impl Server {
    fn will_send(&self, fresh: bool, complete: bool, changes: Value) {
        let cursor = format!("{}", self.0.borrow().len() + changes.to_string().len());
        let page = json!({ "fresh": fresh, "complete": complete, "sequence": 1, "cursor": cursor, "changes": changes });
        self.0.borrow_mut().push_back(Response::json(200, &page));
    }

    fn poll(&self, rig: &Rig) {
        rig.pass_time(6.0);
        rig.tick(&|_: &Call| self.0.borrow_mut().pop_front().unwrap_or(Response::new(503, "text/plain", "")));
    }
}

fn worker(platform: &Rc<Offline>) -> Rig {
    worker_with(platform, json!({}))
}

fn worker_with(platform: &Rc<Offline>, changes: Value) -> Rig {
    let store = merged(json!({ "url": "http://store", "credential": "0123456789abcdef" }), changes);
    Rig::on(
        platform.clone(),
        json!({ "policy": { "model": "webtsm", "inline": "when_no_rules: read_write" }, "store": store }),
    )
}

fn reader(subject: &str) -> Value {
    let claim = json!({ "iss": ISSUER, "type": "sub", "value": subject });
    json!([format!("r/{subject}"), { "repository": "r", "entry": { "ID": subject, "Owner": claim, "Claim": claim, "Read": true } }])
}

fn statuses(rig: &Rig) -> [u16; 2] {
    ["ann", "bob"]
        .map(|subject| request("GET", "/repositories/r", Some(&token(1, json!({ "sub": subject })))))
        .map(|request| rig.status(request, &|_| Response::new(503, "text/plain", "")))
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
    let version = || other.authorizer.store.as_ref().unwrap().version();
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
    let (rig, server) = (worker(&Rc::new(Offline::at(NOON))), Server::default());
    server.will_send(true, true, json!([reader("ann")]));
    server.poll(&rig);
    server.0.borrow_mut().push_back(Response::new(200, "text/html", "<html>"));
    server.poll(&rig);
    server.will_send(true, false, json!([]));
    server.poll(&rig);
    assert_eq!((statuses(&rig), rig.logged("something other than a page")), ([200, 403], 1));
    server.will_send(false, true, json!([reader("bob")]));
    server.poll(&rig);
    assert_eq!(statuses(&rig), [403, 200]);
}

#[test]
fn reports_are_retried_in_order_and_a_loss_is_logged_and_counted() {
    let (rig, taken) = (worker(&Rc::new(Offline::at(NOON))), RefCell::new(Vec::new()));
    let store = rig.authorizer.store.as_ref().unwrap();
    [b"first".to_vec(), b"bad".to_vec(), vec![b'x'; 9 << 20], b"last".to_vec()]
        .into_iter()
        .for_each(|report| store.report_later(report));
    Server::default().poll(&rig);
    rig.pass_time(2.0);
    rig.tick(&|call: &Call| {
        taken.borrow_mut().extend((call.method == "POST").then(|| String::from_utf8(call.body.clone()).unwrap()));
        Response::json(if call.body == b"bad" { 400 } else { 200 }, &json!({}))
    });
    assert_eq!(taken.into_inner(), ["first", "bad", "last"]);
    assert_eq!((rig.logged("a report is lost"), rig.platform.metrics.borrow()["store.lost_reports"]), (2, 2));
}

#[test]
fn a_worker_without_a_timer_retries_a_report_with_a_later_request() {
    let (platform, server) = (Rc::new(Offline::at(NOON)), Server::default());
    let (fetcher, rig) = (worker(&platform), worker(&platform));
    server.will_send(true, true, json!([reader("ann")]));
    server.poll(&fetcher);
    rig.authorizer.store.as_ref().unwrap().report_later(b"report".to_vec());
    for failures in 1..3 {
        rig.pass_time(2.0);
        rig.authorizer.adopt();
        assert_eq!((statuses(&rig), platform.metrics.borrow()["store.failed_reports"]), ([200, 403], failures));
    }
}

#[test]
fn a_request_waits_for_all_pages_of_a_first_copy() {
    let (rig, server) = (worker(&Rc::new(Offline::at(NOON))), Server::default());
    server.will_send(true, false, json!([]));
    server.will_send(false, true, json!([reader("ann")]));
    let request = request("GET", "/repositories/r", Some(&token(1, json!({ "sub": "ann" }))));
    assert_eq!(rig.status(request, &|_| server.0.borrow_mut().pop_front().unwrap()), 200);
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
fn a_limit_that_is_reached_or_raised_is_news_without_any_change() {
    let (rig, server) = (worker(&Rc::new(Offline::at(NOON))), Server::default());
    for (fresh, is_full) in [(true, false), (false, true), (false, false)] {
        let full = json!({ "store": is_full, "accounts": [] });
        let page =
            json!({ "fresh": fresh, "complete": true, "sequence": 1, "cursor": "1", "changes": [], "full": full });
        server.0.borrow_mut().push_back(Response::json(200, &page));
        server.poll(&rig);
        assert_eq!(rig.authorizer.store.as_ref().unwrap().check_room("ann").is_err(), is_full);
    }
}

#[test]
fn waiting_reports_pass_to_the_next_configuration() {
    let (platform, taken) = (Rc::new(Offline::at(NOON)), RefCell::new(Vec::new()));
    let [old, new] = [1, 2].map(|seconds| worker_with(&platform, json!({ "poll_seconds": seconds })));
    old.authorizer.store.as_ref().unwrap().report_later(b"earlier".to_vec());
    new.authorizer.store.as_ref().unwrap().report_later(b"later".to_vec());
    drop(old);
    new.tick(&|call: &Call| {
        taken.borrow_mut().extend((call.method == "POST").then(|| String::from_utf8(call.body.clone()).unwrap()));
        Response::json(200, &json!({}))
    });
    assert_eq!(taken.into_inner(), ["earlier", "later"]);
}

#[test]
fn a_store_that_no_configuration_has_is_freed_and_its_reports_count_as_lost() {
    let (platform, server) = (Rc::new(Offline::at(NOON)), Server::default());
    let (old, other) = (worker(&platform), Rig::on(platform.clone(), json!({})));
    server.will_send(true, true, json!([reader(&"a".repeat(50_000))]));
    server.poll(&old);
    old.authorizer.store.as_ref().unwrap().report_later(b"unsent".to_vec());
    drop(old);
    (0..35).for_each(|_| server.poll(&other));
    assert!(platform.stored_bytes() < 2000, "{}", platform.stored_bytes());
    assert_eq!(platform.metrics.borrow()["store.lost_reports"], 1);
}
