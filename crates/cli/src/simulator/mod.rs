//! Runs one request through the engine without a proxy, for `explain` and `test`.

mod explanation;
mod mock;
mod setup;

use std::rc::Rc;

use anyhow::{Result, bail, ensure};
pub use explanation::{CallerSummary, Explanation, Verdict};
pub use mock::{Content, MockCall, MockResponse};
use postern_engine::authorizer::config::{ClaimRules, IssuerConfig};
use postern_engine::authz::response::ResponseFilter;
use postern_engine::base::http::{Edit, Request, Response, Url};
use postern_engine::base::platform::Offline;
use postern_engine::base::task::{Call, CallError, HostRequest, HostResponse, TaskState};
use postern_engine::base::text::Quoted;
use postern_engine::identity::Caller;
use postern_engine::models::ModelName;
use postern_engine::{Authorizer, Denial, Obligation, RequestContext};
use serde_json::{Map, Value};

use crate::policy::PolicyFile;
use crate::settings::Settings;
use crate::store::transfer::Export;

/// A minute of waiting, in ticks.
const MAX_STEPS: usize = 600;

/// A request, and all that the world around the filter would answer.
#[derive(Default)]
pub struct Scenario {
    /// Taken as the claims of a token with a good signature. `None`: no token.
    pub claims: Option<Map<String, Value>>,
    pub request: Request,
    pub body: Vec<u8>,
    /// From the client, on the socket that the request opens.
    pub message: Option<Vec<u8>>,
    /// What the service answers.
    pub answer: Option<Response>,
    pub calls: Vec<MockCall>,
}

/// A policy under a configuration, always enforced.
pub struct Simulator {
    pub file: PolicyFile,
    settings: Settings,
    stored: Option<Export>,
    platform: Rc<Offline>,
    pub authorizer: Rc<Authorizer>,
}

/// The stand-in for the host during one scenario.
struct Host<'a> {
    simulator: &'a Simulator,
    scenario: &'a Scenario,
    unread_answer: Option<Vec<u8>>,
    calls: Vec<String>,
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

    pub fn set_message(&mut self, message: Vec<u8>) {
        if !self.request.is_upgrade() {
            self.request.headers.push("upgrade", "websocket");
        }
        self.message = Some(message);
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
        let (platform, authorizer) = setup::start(&file, &settings, stored.as_ref())?;
        Ok(Self { file, settings, stored, platform, authorizer })
    }

    pub fn run(&mut self, scenario: &Scenario) -> Result<Explanation> {
        let (caller, token_fault) =
            scenario.claims.clone().map(|claims| self.authorizer.verifier.presume(claims)).unzip();
        let mut host = Host { simulator: self, scenario, unread_answer: None, calls: Vec::new() };
        let mut explanation = host.carry(caller.map(Rc::new))?;
        if self.stored.is_none() && self.settings.config().store.is_some() {
            explanation.steps.push("the stored rules are left out here; `--stored` takes an export of them".into());
        }
        if let Some(denial) = token_fault.flatten() {
            explanation.with_a_good_token = Some(std::mem::replace(&mut explanation.verdict, Verdict::denied(denial)));
        }
        // A model may have kept what it fetched, and the next scenario has other answers.
        if !explanation.calls.is_empty() {
            (self.platform, self.authorizer) = setup::start(&self.file, &self.settings, self.stored.as_ref())?;
        }
        Ok(explanation)
    }

    /// Where tokens of the issuer named in `claims`, or else of the first, keep roles and owned ids.
    pub fn claim_rules(&self, claims: &Map<String, Value>) -> ClaimRules {
        let issuers = &self.authorizer.config.issuers;
        let named = issuers.iter().find(|issuer| claims.get("iss").is_some_and(|name| *name == issuer.issuer));
        named.or(issuers.first()).unwrap_or(&IssuerConfig::default()).claim_rules()
    }
}

impl Host<'_> {
    fn carry(&mut self, caller: Option<Rc<Caller>>) -> Result<Explanation> {
        // The other models read their own claims, and say so in the steps.
        let rules = |caller: &Caller| match self.simulator.file.model {
            ModelName::DeepHub => self.simulator.claim_rules(&caller.claims),
            _ => ClaimRules::default(),
        };
        let view = caller.as_ref().map(|caller| CallerSummary::of(caller, &rules(caller)));
        let mut explanation = Explanation { caller: view, ..Explanation::default() };
        let cx = RequestContext::presuming(&self.simulator.authorizer, self.scenario.request.clone(), caller);
        match self.finish(cx.decide())? {
            Err(denial) => explanation.verdict = Verdict::denied(denial),
            Ok(permit) => {
                explanation.verdict = Verdict::allowed(permit.rule);
                note_edits(cx.take_edits().to_vec(), &mut explanation);
                self.follow(&cx, permit.then, &mut explanation)?;
            }
        }
        Ok(Explanation { steps: cx.notes(), calls: std::mem::take(&mut self.calls), ..explanation })
    }

    fn follow(&mut self, cx: &Rc<RequestContext>, then: Obligation, explanation: &mut Explanation) -> Result<()> {
        explanation.filtered = matches!(then, Obligation::Filter(_));
        let answer = match (then, self.scenario.answer.clone()) {
            (Obligation::Socket(mut socket), _) => {
                match self.scenario.message.as_ref().and_then(|message| socket.explain(message, cx)) {
                    Some(Ok(rule)) => explanation.verdict.rule = rule,
                    Some(Err(denial)) => explanation.verdict = Verdict::denied(denial),
                    None => {}
                }
                None
            }
            (Obligation::Reply(reply), _) => Some(Ok(reply)),
            (Obligation::Filter(guard), Some(answer)) => Some(self.guard(cx, guard, answer)?),
            (Obligation::Observe(guard), Some(answer)) => Some(self.guard(cx, guard, answer)?),
            (_, answer) => answer.map(Ok),
        };
        match answer {
            Some(Ok(answer)) => {
                explanation.verdict.status = Some(answer.status);
                explanation.client_gets = Some(Content::of(&answer.body).0);
            }
            Some(Err(denial)) => {
                explanation.verdict = Verdict::denied(Denial { rule: explanation.verdict.rule.take(), ..denial })
            }
            None => {}
        }
        Ok(())
    }

    fn guard(
        &mut self,
        cx: &Rc<RequestContext>,
        guard: Box<dyn ResponseFilter>,
        answer: Response,
    ) -> Result<Result<Response, Denial>> {
        self.unread_answer = Some(answer.body.clone()).filter(|body| !body.is_empty());
        let (passing, task) = cx.filter_response(guard, answer.status, answer.headers.clone());
        let guarded = self.finish(task)?;
        let body = [passing.take_sent(), self.unread_answer.take().unwrap_or_default()].concat();
        Ok(guarded.map(|()| Response { body, ..answer }))
    }

    fn finish<T>(&mut self, mut step: TaskState<T>) -> Result<T> {
        for _ in 0..MAX_STEPS {
            let (want, task) = match step {
                TaskState::Done(result) => return Ok(result),
                TaskState::Wants(want, task) => (want, task),
            };
            step = task.resume(match want {
                HostRequest::Call(call) => HostResponse::Call(self.answer(&call)),
                HostRequest::Route(_) => HostResponse::Route(false),
                HostRequest::Body => HostResponse::Body(Ok(self.scenario.body.clone())),
                HostRequest::Chunk => HostResponse::Chunk(self.unread_answer.take()),
                HostRequest::Tick => {
                    self.simulator.platform.time.set(self.simulator.platform.time.get() + 0.1);
                    HostResponse::Tick
                }
            });
        }
        bail!("the decision does not end without a proxy")
    }

    fn answer(&mut self, call: &Call) -> Result<Response, CallError> {
        let answer = self.scenario.calls.iter().find_map(|mock| mock.answer(call));
        let outcome = answer.as_ref().map_or("no answer is given for it".into(), |answer| answer.status.to_string());
        let url = &call.url;
        self.calls.push(format!("{} {}://{}{}: {outcome}", call.method, url.scheme(), url.authority(), url.target));
        answer.ok_or(CallError::NoResponse)
    }
}

fn note_edits(edits: Vec<Edit>, explanation: &mut Explanation) {
    for edit in edits {
        let (name, value) = match edit {
            Edit::Set(name, value) => (name, Some(value)),
            Edit::Remove(name) => (name, None),
            Edit::Target(target) => (":path".into(), Some(String::from_utf8_lossy(&target).into_owned())),
        };
        explanation.service_gets.insert(name, value);
    }
}
