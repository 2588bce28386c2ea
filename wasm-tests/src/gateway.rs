//! The seam between tests and the proxy that runs the module, and the checks that hold on any proxy.

use std::ops::Deref;
use std::sync::Mutex;

use serde_json::{Value, json};

use crate::process::tail;
use crate::{Issuer, Mock, Received, Reply, Request, Response, wait_for};

/// A proxy that can run the module.
pub trait Host {
    type Gateway: Gateway;

    /// Puts the filter, with this configuration text, in front of the service on a loopback port.
    /// If the filter refuses the configuration, the error is what it logged.
    fn serve(&self, config: &str, service_port: u16) -> Result<Self::Gateway, String>;
}

/// One configuration of the filter, running.
pub trait Gateway {
    /// The loopback port that takes plain HTTP/1.1.
    fn port(&self) -> u16;

    fn send(&self, request: &Request) -> Response {
        request.send(self.port())
    }

    /// What the filter has logged.
    fn log(&self) -> String;

    /// Whether a request's headers are kept from the service until its body has been judged.
    fn holds_request_headers(&self) -> bool;

    /// Whether a response's headers are kept from the client until the start of its body has been judged.
    fn holds_response_headers(&self) -> bool;

    /// Where this is false, a response that is withheld after its headers just ends, with no error.
    fn cuts_responses_off(&self) -> bool {
        true
    }

    /// Waits for a log line that contains all of `words`, and returns it.
    #[track_caller]
    fn logged(&self, words: &[&str]) -> String {
        let find = || self.log().lines().find(|line| words.iter().all(|word| line.contains(word))).map(String::from);
        wait_for(&format!("a log line with {words:?}"), find)
    }
}

/// A mock service behind the filter. It responds with 200 until it is told otherwise.
pub struct Guarded<G: Gateway = crate::Served> {
    pub gateway: G,
    pub service: Mock,
    /// Looked for again on drop, since a leaked request can arrive after its refusal.
    refused: Mutex<Vec<Request>>,
}

impl<G: Gateway> Guarded<G> {
    #[track_caller]
    pub fn on(host: &impl Host<Gateway = G>, config: &Value) -> Self {
        Self::behind(|service| match host.serve(&config.to_string(), service.port()) {
            Ok(gateway) => gateway,
            Err(log) => panic!("the configuration was refused:\n{log}"),
        })
    }

    pub fn behind(gateway: impl FnOnce(&Mock) -> G) -> Self {
        let service = Mock::replying(Reply::status(200));
        Self { gateway: gateway(&service), service, refused: Mutex::default() }
    }

    /// Asserts that the service gets `request` whole and that its 200 comes back. Returns what the service got.
    #[track_caller]
    pub fn passes(&self, request: Request) -> Received {
        let response = self.gateway.send(&request);
        assert!(response.status == 200 && response.whole, "{request:?}\nshould pass, but got {response:?}");
        let received = self.service.seen(&request).expect("the 200 did not come from the service");
        assert!(received.whole && received.body == request.body, "{request:?}\narrived as {received:?}");
        received
    }

    /// Asserts that `request` gets `status`, and that the service sees nothing of it, not even its headers.
    #[track_caller]
    pub fn refuses(&self, request: Request, status: u16) -> Response {
        let response = self.gateway.send(&request);
        assert!(response.status == status && response.whole, "{request:?}\nshould get {status}, but got {response:?}");
        assert!(self.service.seen(&request).is_none(), "the service saw the refused {request:?}");
        self.refused.lock().unwrap().push(request);
        response
    }

    /// As [`Guarded::refuses`], for a refusal that rests on the body.
    #[track_caller]
    pub fn refuses_body(&self, request: Request, status: u16) -> Response {
        if self.gateway.holds_request_headers() {
            return self.refuses(request, status);
        }
        let response = self.gateway.send(&request);
        assert!(response.status == status && response.whole, "{request:?}\nshould get {status}, but got {response:?}");
        assert_eq!(self.leak(&request), None);
        response
    }

    /// Describes what the service got of a refused request, if that is more than this gateway may let through.
    pub fn leak(&self, request: &Request) -> Option<String> {
        let received = self.service.seen(request)?;
        let headers_only = !received.whole && received.body.is_empty();
        (self.gateway.holds_request_headers() || !headers_only).then(|| format!("the service got {received:?}"))
    }
}

impl<G: Gateway> Deref for Guarded<G> {
    type Target = G;

    fn deref(&self) -> &G {
        &self.gateway
    }
}

impl<G: Gateway> Drop for Guarded<G> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the filter's log ends:\n{}", tail(&self.gateway.log()));
            return;
        }
        for request in self.refused.lock().unwrap().iter() {
            assert!(self.service.seen(request).is_none(), "the service saw the refused {request:?}");
        }
    }
}

/// A filter configuration with one issuer's key and an inline policy, and `changes` merged into it.
pub fn config(issuer: &Issuer, policy: &str, changes: Value) -> Value {
    let mut config = json!({ "issuers": [issuer.inline()], "policy": { "inline": policy } });
    merge(&mut config, changes);
    config
}

/// Applies a JSON merge patch: objects are merged, `null` removes a member, and anything else replaces.
pub fn merge(target: &mut Value, patch: Value) {
    match (target, patch) {
        (Value::Object(members), Value::Object(changes)) => {
            for (name, change) in changes {
                if change.is_null() {
                    members.remove(&name);
                } else {
                    merge(members.entry(name).or_insert(Value::Null), change);
                }
            }
        }
        (target, patch) => *target = patch,
    }
}
