//! Runs the files in `cases/` on any [`Host`].

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::rc::Rc;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::{Gateway, Guarded, Host, Issuer, Mock, Reply, Request, Response, config, repository};

#[derive(Deserialize)]
pub struct CaseFile {
    pub model: String,
    #[serde(default)]
    pub policies: BTreeMap<String, String>,
    pub cases: Vec<Case>,
    /// A server that may get an allowed request in place of the service.
    #[serde(skip)]
    pub stand_in: Option<Rc<Mock>>,
    /// The model's own top-level fields.
    #[serde(flatten)]
    pub extra: Map<String, Value>,
}

#[derive(Deserialize)]
pub struct Case {
    pub name: String,
    pub policy: Option<String>,
    pub claims: Option<Value>,
    pub request: CaseRequest,
    pub upstream: Option<Upstream>,
    pub expect: Expect,
    /// The model's own fields.
    #[serde(flatten)]
    pub extra: Map<String, Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CaseRequest {
    pub method: String,
    pub path: String,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    pub body: Option<Value>,
    /// A body to send byte for byte.
    pub text: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Upstream {
    pub status: u16,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    pub body: Option<Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Expect {
    pub forwarded: bool,
    /// Any 4xx when absent.
    pub status: Option<u16>,
    pub body: Option<Value>,
    #[serde(default)]
    pub body_includes: Map<String, Value>,
    #[serde(default)]
    pub absent_headers: Vec<String>,
}

/// The outcome of many cases, so that one run shows every failure.
#[derive(Default)]
#[must_use]
pub struct Report {
    pub passed: usize,
    /// The reason for each failed case, by name.
    pub failures: BTreeMap<String, String>,
}

impl CaseFile {
    /// Reads `cases/{name}.json`, with the issuer's URL in place of `$ISSUER`.
    pub fn load(name: &str, issuer: &Issuer) -> Self {
        serde_json::from_str(&text(name).replace("$ISSUER", &issuer.url())).unwrap()
    }

    pub fn run(&self, host: &impl Host, issuer: &Issuer) -> Report {
        self.run_with(host, issuer, |_, _| {})
    }

    /// `prepare` is called before each case, to set up stubs and to change the filter's configuration.
    /// Cases with equal configurations share a gateway.
    pub fn run_with(&self, host: &impl Host, issuer: &Issuer, mut prepare: impl FnMut(&Case, &mut Value)) -> Report {
        let mut gateways = HashMap::new();
        let mut report = Report::default();
        let mut refused = Vec::new();
        for case in &self.cases {
            let policy = &self.policies[case.policy.as_ref().expect("the case names a policy")];
            let mut config = config(issuer, policy, json!({ "policy": { "model": self.model } }));
            prepare(case, &mut config);
            let guarded = gateways.entry(config.to_string()).or_insert_with(|| Guarded::on(host, &config));
            let mut request = case.request.build();
            if let Some(claims) = &case.claims {
                request = request.bearer(&issuer.token(claims.clone()));
            }
            match case.check(guarded, &request, self.stand_in.as_deref()) {
                Ok(()) if !case.expect.forwarded => refused.push((case, config.to_string(), request)),
                outcome => report.record(&case.name, outcome),
            }
        }
        // A leaked request can arrive after its refusal.
        for (case, config, request) in refused {
            report.record(&case.name, gateways[&config].leak(&request).map_or(Ok(()), Err));
        }
        report
    }
}

impl Case {
    /// The service's response.
    pub fn reply(&self) -> Reply {
        self.upstream.as_ref().map_or(Reply::status(200), Upstream::reply)
    }

    /// Sends `request`, and compares what the client and the service saw with `expect`.
    pub fn check(
        &self,
        guarded: &Guarded<impl Gateway>,
        request: &Request,
        stand_in: Option<&Mock>,
    ) -> Result<(), String> {
        guarded.service.reply(self.reply());
        let response = guarded.send(request);
        let detoured = stand_in.and_then(|server| server.seen(request));
        let fault = match guarded.service.seen(request).or(detoured.clone()) {
            _ if !self.expect.forwarded => {
                guarded.leak(request).or(detoured.map(|got| format!("the stand-in got {got:?}")))
            }
            None => Some("the service did not get the request".into()),
            Some(got) if got.whole && got.body == request.body && got.method == request.method => None,
            Some(got) => Some(format!("the request arrived as {got:?}")),
        };
        let fault = fault.or_else(|| self.expect.fault(&response, &guarded.gateway));
        fault.map_or(Ok(()), |fault| Err(format!("{fault}; the client got {response:?}")))
    }
}

impl CaseRequest {
    /// The request, without a token.
    pub fn build(&self) -> Request {
        let request = Request::new(&self.method, &self.path);
        let request = self.headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        match (&self.text, &self.body) {
            (Some(text), _) if request.headers.get("content-type").is_some() => request.body(text.as_str()),
            (Some(text), _) => request.header("content-type", "application/json").body(text.as_str()),
            (None, Some(body)) => request.json(body),
            (None, None) => request,
        }
    }
}

impl Upstream {
    fn reply(&self) -> Reply {
        let reply = self.body.as_ref().map_or(Reply::status(self.status), |body| Reply::json(self.status, body));
        self.headers.iter().fold(reply, |reply, (name, value)| reply.header(name, value))
    }
}

impl Expect {
    fn fault(&self, response: &Response, gateway: &impl Gateway) -> Option<String> {
        let is_cut_off = match gateway.cuts_responses_off() {
            true => !response.whole && response.body.is_empty(),
            false => response.text().trim() == "! the gateway has cut off this response",
        };
        if self.status == Some(502) && !gateway.holds_response_headers() && is_cut_off {
            return None;
        }
        if !response.whole {
            return Some("the response was cut off".into());
        }
        if !self.status.map_or((400..500).contains(&response.status), |status| status == response.status) {
            return Some(format!("expected status {}", self.status.map_or("4xx".into(), |code| code.to_string())));
        }
        let body: Value = serde_json::from_slice(&response.body).unwrap_or_default();
        if let Some(expected) = self.body.as_ref().filter(|expected| **expected != body) {
            return Some(format!("expected the body {expected}"));
        }
        if let Some((name, value)) = self.body_includes.iter().find(|(name, value)| body.get(name) != Some(value)) {
            return Some(format!("expected {name}: {value} in the body"));
        }
        let present = self.absent_headers.iter().find(|name| response.header(name).is_some());
        present.map(|name| format!("expected no {name} header"))
    }
}

impl Report {
    pub fn record(&mut self, name: &str, outcome: Result<(), String>) {
        match outcome {
            Ok(()) => self.passed += 1,
            Err(reason) => drop(self.failures.insert(name.into(), reason)),
        }
    }

    #[track_caller]
    pub fn assert_passed(&self) {
        let list: String = self.failures.iter().map(|(name, reason)| format!("\n- {name}: {reason}")).collect();
        assert!(self.failures.is_empty(), "{} cases passed and {} failed:{list}", self.passed, self.failures.len());
        assert!(self.passed > 0, "no case ran");
        println!("{} cases passed", self.passed);
    }
}

/// The text of `cases/{name}.json`.
pub fn text(name: &str) -> String {
    fs::read_to_string(repository().join(format!("wasm-tests/cases/{name}.json"))).unwrap()
}
