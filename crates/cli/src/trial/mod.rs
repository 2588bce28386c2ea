//! Runs one request through the engine without a proxy, for `explain` and `test`.

mod account;
mod canned;
mod setup;

use std::rc::Rc;

pub use account::{CallerView, Explanation, Verdict};
use anyhow::{Result, bail, ensure};
pub use canned::{CannedAnswer, CannedCall, Content};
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
    pub calls: Vec<CannedCall>,
}

/// A policy under a configuration, always enforced.
pub struct Simulator {
    pub file: PolicyFile,
    settings: Settings,
    stored: Option<Export>,
    platform: Rc<Offline>,
    pub authorizer: Rc<Authorizer>,
}

/// The stand-in for the host during one trial.
struct Host<'a> {
    bench: &'a Simulator,
    trial: &'a Scenario,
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

    pub fn run(&mut self, trial: &Scenario) -> Result<Explanation> {
        let (caller, token_fault) = trial.claims.clone().map(|claims| self.authorizer.verifier.presume(claims)).unzip();
        let mut host = Host { bench: self, trial, unread_answer: None, calls: Vec::new() };
        let mut account = host.carry(caller.map(Rc::new))?;
        if self.stored.is_none() && self.settings.config().store.is_some() {
            account.steps.push("the stored rules are left out here; `--stored` takes an export of them".into());
        }
        if let Some(denial) = token_fault.flatten() {
            account.with_a_good_token = Some(std::mem::replace(&mut account.verdict, Verdict::denied(denial)));
        }
        // A model may have kept what it fetched, and the next trial has other answers.
        if !account.calls.is_empty() {
            (self.platform, self.authorizer) = setup::start(&self.file, &self.settings, self.stored.as_ref())?;
        }
        Ok(account)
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
        let rules = |caller: &Caller| match self.bench.file.model {
            ModelName::DeepHub => self.bench.claim_rules(&caller.claims),
            _ => ClaimRules::default(),
        };
        let view = caller.as_ref().map(|caller| CallerView::of(caller, &rules(caller)));
        let mut account = Explanation { caller: view, ..Explanation::default() };
        let cx = RequestContext::presuming(&self.bench.authorizer, self.trial.request.clone(), caller);
        match self.finish(cx.decide())? {
            Err(denial) => account.verdict = Verdict::denied(denial),
            Ok(permit) => {
                account.verdict = Verdict::allowed(permit.rule);
                note_edits(cx.take_edits().to_vec(), &mut account);
                self.follow(&cx, permit.then, &mut account)?;
            }
        }
        Ok(Explanation { steps: cx.notes(), calls: std::mem::take(&mut self.calls), ..account })
    }

    fn follow(&mut self, cx: &Rc<RequestContext>, then: Obligation, account: &mut Explanation) -> Result<()> {
        account.filtered = matches!(then, Obligation::Filter(_));
        let answer = match (then, self.trial.answer.clone()) {
            (Obligation::Socket(mut socket), _) => {
                match self.trial.message.as_ref().and_then(|message| socket.explain(message, cx)) {
                    Some(Ok(rule)) => account.verdict.rule = rule,
                    Some(Err(denial)) => account.verdict = Verdict::denied(denial),
                    None => {}
                }
                None
            }
            (Obligation::Reply(reply), _) => Some(Ok(reply)),
            (Obligation::Filter(guard) | Obligation::Observe(guard), Some(answer)) => {
                Some(self.guard(cx, guard, answer)?)
            }
            (_, answer) => answer.map(Ok),
        };
        match answer {
            Some(Ok(answer)) => {
                account.verdict.status = Some(answer.status);
                account.client_gets = Some(Content::of(&answer.body).0);
            }
            Some(Err(denial)) => {
                account.verdict = Verdict::denied(Denial { rule: account.verdict.rule.take(), ..denial })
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
                HostRequest::Body => HostResponse::Body(Ok(self.trial.body.clone())),
                HostRequest::Chunk => HostResponse::Chunk(self.unread_answer.take()),
                HostRequest::Tick => {
                    self.bench.platform.time.set(self.bench.platform.time.get() + 0.1);
                    HostResponse::Tick
                }
            });
        }
        bail!("the decision does not end without a proxy")
    }

    fn answer(&mut self, call: &Call) -> Result<Response, CallError> {
        let answer = self.trial.calls.iter().find_map(|canned| canned.answer(call));
        let outcome = answer.as_ref().map_or("no answer is given for it".into(), |answer| answer.status.to_string());
        let url = &call.url;
        self.calls.push(format!("{} {}://{}{}: {outcome}", call.method, url.scheme(), url.authority(), url.target));
        answer.ok_or(CallError::NoResponse)
    }
}

fn note_edits(edits: Vec<Edit>, account: &mut Explanation) {
    for edit in edits {
        let (name, value) = match edit {
            Edit::Set(name, value) => (name, Some(value)),
            Edit::Remove(name) => (name, None),
            Edit::Target(target) => (":path".into(), Some(String::from_utf8_lossy(&target).into_owned())),
        };
        account.service_gets.insert(name, value);
    }
}
