//! Runs one request through an [`Exchange`] without a proxy, for `explain` and `test`.

mod explanation;
mod host;
mod items;
mod mock;
mod setup;
mod websocket;

use std::mem;
use std::rc::Rc;

use anyhow::{Result, bail, ensure};
pub use explanation::Explanation;
use explanation::{CallerSummary, Verdict};
use host::Host;
pub use mock::{Content, MockCall, MockResponse};
use postern_engine::tools::{Caller, ClaimRules, IssuerConfig, ModelTools, Offline, Quoted};
use postern_engine::{Authorizer, Exchange, Request, Response, Side, Url};
use serde_json::{Map, Value};

use crate::policy::PolicyFile;
use crate::settings::Settings;
use crate::store::transfer::Export;

/// A request, and all that the client, the service and other servers send after it.
#[derive(Default)]
pub struct Scenario {
    /// Taken as the claims of a token with a good signature. `None`: no token.
    pub claims: Option<Map<String, Value>>,
    pub request: Request,
    body: Vec<u8>,
    /// On the socket that the request opens.
    messages: Vec<(Side, Vec<u8>)>,
    /// The service's response.
    pub response: Option<Response>,
    /// Sent one by one in place of the response's body, each after the client has got what came of the last.
    pub chunks: Option<Vec<Vec<u8>>>,
    pub calls: Vec<MockCall>,
}

/// A policy under a configuration, always enforced.
pub struct Simulator {
    pub file: PolicyFile,
    settings: Settings,
    stored: Option<Export>,
    platform: Rc<Offline>,
    pub authorizer: Rc<Authorizer>,
    pub tools: Rc<dyn ModelTools>,
}

impl Scenario {
    /// `target` is a path or a whole URL. Only an `http://` URL counts as unencrypted.
    pub fn new(method: &str, target: &str) -> Result<Self> {
        ensure!(
            !method.is_empty() && method.bytes().all(|byte| byte.is_ascii_alphabetic()),
            "{} is no method",
            Quoted(method)
        );
        let (target, tls) = match target.parse::<Url>() {
            _ if target.starts_with('/') => (target.to_owned(), true),
            Ok(url) => (url.target, url.tls),
            Err(_) => bail!("expected a path that starts with `/`, or a URL"),
        };
        Ok(Self { request: Request { tls, ..Request::new(&method.to_ascii_uppercase(), &target) }, ..Self::default() })
    }

    pub fn add_header(&mut self, name: &str, value: &str) -> Result<()> {
        ensure!(!name.eq_ignore_ascii_case("authorization"), "give the caller's claims in place of `Authorization`");
        self.request.headers.push(name, value);
        Ok(())
    }

    /// Makes the request an upgrade. [`Side::Request`] is the client's.
    pub fn set_messages(&mut self, messages: Vec<(Side, Vec<u8>)>) {
        if !self.request.is_upgrade() {
            self.request.headers.push("upgrade", "websocket");
        }
        self.messages = messages;
    }

    pub fn set_body(&mut self, body: Vec<u8>) {
        if self.request.headers.first("content-type").is_none() {
            self.request.headers.push("content-type", "application/json");
        }
        (self.request.has_body, self.body) = (true, body);
    }
}

impl Simulator {
    pub fn new(file: PolicyFile, settings: Settings, stored: Option<Export>) -> Result<Self> {
        let (platform, authorizer, tools) = setup::start(&file, &settings, stored.as_ref())?;
        Ok(Self { file, settings, stored, platform, authorizer, tools })
    }

    pub fn run(&mut self, scenario: &Scenario) -> Result<Explanation> {
        let (caller, bad_token) = scenario.claims.clone().map(|claims| self.authorizer.presume(claims)).unzip();
        let summary = caller.as_ref().map(|caller| self.summary_of(caller));
        let exchange = Exchange::explaining(&self.authorizer, caller.map(Rc::new));
        let mut explanation = Explanation { caller: summary, ..Host::run(exchange, &self.platform, scenario)? };
        if self.stored.is_none() && self.settings.config().store.is_some() {
            explanation.steps.push("the stored rules are left out here; `--stored` takes an export of them".into());
        }
        if let Some(denial) = bad_token.flatten() {
            explanation.reached.clear();
            explanation.with_a_good_token = Some(mem::replace(&mut explanation.verdict, Verdict::from(Err(denial))));
        }
        // A model may have cached what it fetched, and the next scenario has other responses.
        if !explanation.calls.is_empty() {
            (self.platform, self.authorizer, self.tools) =
                setup::start(&self.file, &self.settings, self.stored.as_ref())?;
        }
        Ok(explanation)
    }

    /// Where tokens of the issuer named in `claims`, or else of the first, keep roles and owned ids.
    pub fn claim_rules(&self, claims: &Map<String, Value>) -> ClaimRules {
        let issuers = &self.authorizer.config.issuers;
        let named = issuers.iter().find(|issuer| claims.get("iss").is_some_and(|name| *name == issuer.issuer));
        named.or(issuers.first()).unwrap_or(&IssuerConfig::default()).claim_rules()
    }

    fn summary_of(&self, caller: &Caller) -> CallerSummary {
        let rules = self.tools.has_roles().then(|| self.claim_rules(&caller.claims));
        CallerSummary::of(caller, &rules.unwrap_or_default())
    }
}
