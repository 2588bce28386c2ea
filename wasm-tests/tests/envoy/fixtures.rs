//! A policy and callers that many topics use.

use postern_wasm_tests::{Connection, Guarded, Issuer, OnEnvoy, Request, Site, config, wait_until};
use serde_json::{Value, json};

pub const POLICY: &str = "
admin:
  '/*': [CREATE_ANY, READ_ANY, UPDATE_ANY, DELETE_ANY]
reader:
  '/v2/zones': [READ_ANY]
driver:
  '/v2/providers': [READ_OWN, CREATE_OWN]
  '/v2/providers/summary': [READ_OWN]
  '/v2/providers/locations': [READ_OWN, UPDATE_OWN]
  '/v2/providers/:provider_id': [READ_OWN, UPDATE_OWN]
guest:
  '/health': [READ_ANY]
  '/public/*': [READ_ANY, CREATE_ANY]
";

/// A new issuer, and a hub that is guarded by [`POLICY`] with these settings.
pub fn hub(settings: Value) -> (Issuer, Guarded) {
    let issuer = Issuer::start();
    let hub = Guarded::new(&config(&issuer, POLICY, settings));
    (issuer, hub)
}

/// A configuration with [`POLICY`] that trusts these entries of `issuers`, with every role unless they list some.
pub fn trusting(issuers: &[Value]) -> Value {
    let mut issuers = issuers.to_vec();
    for issuer in issuers.iter_mut().filter(|issuer| issuer.get("allowed_roles").is_none()) {
        issuer["allowed_roles"] = json!(["*"]);
    }
    json!({ "issuers": issuers, "policy": { "inline": POLICY } })
}

/// Runs `test` with signatures checked by Envoy, and again with them checked inside the module.
pub fn on_both_verifiers(issuers: &[Value], test: impl Fn(&Guarded)) {
    for native_crypto in [true, false] {
        println!("native_crypto: {native_crypto}");
        let mut config = trusting(issuers);
        config["native_crypto"] = native_crypto.into();
        test(&Guarded::new(&config));
    }
}

/// Runs `test` with each way of pausing in the headers, over HTTP/1.1 and over HTTP/2.
pub fn on_each_listener(config: &Value, test: impl Fn(&Guarded)) {
    on_each_listener_with(config, |site| site, test);
}

pub fn on_each_listener_with(config: &Value, change: impl Fn(Site) -> Site, test: impl Fn(&Guarded)) {
    for host in OnEnvoy::ALL {
        println!("{host:?}, HTTP/1.1");
        test(&Guarded::with(config, |site| host.apply(change(site))));
        println!("{host:?}, HTTP/2");
        test(&Guarded::with(config, |site| host.apply(change(site)).http2()));
    }
}

pub fn holder_of(role: &str) -> Value {
    json!({ "sub": "u1", "realm_access": { "roles": [role] } })
}

pub fn reader() -> Value {
    holder_of("reader")
}

pub fn driver_of(providers: &[&str]) -> Value {
    let mut claims = holder_of("driver");
    claims["https://deephub.io/owned_resources"] = json!({ "provider_ids": providers });
    claims
}

/// A request that a [`reader`] may make, and a guest may not.
pub fn zones(token: &str) -> Request {
    Request::get("/v2/zones").bearer(token)
}

/// Waits until every one of `workers` responds with `status`.
#[track_caller]
pub fn until_all_respond(workers: &mut [Connection], status: u16, request: impl Fn() -> Request) {
    let what = format!("every worker to respond with {status} to {:?}", request());
    let took = wait_until(&what, || workers.iter_mut().all(|worker| worker.send(&request()).status == status));
    println!("every worker responded with {status} after {took:?}");
}

#[track_caller]
pub fn assert_all_respond(workers: &mut [Connection], status: u16, request: impl Fn() -> Request) {
    for worker in workers {
        let (request, response) = (request(), worker.send(&request()));
        assert_eq!(response.status, status, "{request:?}\ngot {response:?}");
    }
}
