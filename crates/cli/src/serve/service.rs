//! Handles what needs the store: management requests, and filters' polls and reports.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use postern_engine::tools::{
    AdminApi, AdminContext, AdminHost, AdminRequest, Caller, CleanPath, HostIo, Logged, Mode, ModelTools, Pending,
    Plan, collection,
};
use postern_engine::{
    Authorizer, Call, CallError, Command, Config, Denial, Event, Exchange, Reason, Request, Response, Side, Url,
};
use serde_json::json;
use uuid::Uuid;

use super::budget::Buffer;
use super::health::StoreHealth;
use super::mirror::Mirror;
use super::platform::ServerPlatform;
use super::quota::{Quota, REPORT_SLACK_BYTES};
use crate::console::log;
use crate::store::{self, Store, StoreError, Transaction};

/// How long a client waits for its response. No call is made for it after that.
pub const RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);

/// How much of the time that a filter waits may go into calls for its report. Past its wait, it would retry for ever.
const REPORT_SHARE: f64 = 0.5;

pub enum StoreRequest {
    Manage { head: Request, body: Buffer },
    Changes { cursor: String },
    Report(Buffer),
}

pub struct StoreService {
    pub authorizer: Rc<Authorizer>,
    /// This server, as filters know it.
    pub url: Url,
    api: Rc<dyn AdminApi>,
    store: RefCell<Store>,
    mirror: RefCell<Mirror>,
    health: Arc<StoreHealth>,
}

/// The [`AdminHost`] of one request.
struct Host<'a> {
    service: &'a StoreService,
    io: &'a HostIo,
    start: Instant,
    is_report: bool,
}

impl StoreService {
    pub fn open(mut config: Config, location: &str, health: Arc<StoreHealth>) -> Result<Self> {
        let (model, settings) = (config.policy.model, config.store.take().context("the configuration has no `store`")?);
        let tools = Rc::<dyn ModelTools>::from(config.tools(model));
        let api = tools.clone().admin_api().with_context(|| format!("the model `{model}` stores no rules"))?;
        // The gateway has seen to TLS and has logged its decision, and the server never only audits.
        (config.force_https, config.log.decisions, config.mode) = (false, Logged::None, Mode::Enforce);
        let authorizer = Authorizer::with_tools(tools, config, Rc::new(ServerPlatform::default()))?;
        let (store, _) = Store::open(location, false)?;
        let (url, name) = (settings.url.clone(), collection(model, settings.name()));
        let mirror = Mirror::new(name, api.clone(), settings).into();
        let service = Self { authorizer, url, api, store: store.into(), mirror, health };
        match service.read(Mirror::catch_up) {
            // The operator can mend this while the server runs.
            Ok(()) | Err(StoreError::Replaced) => Ok(service),
            Err(error) => Err(error.into()),
        }
    }

    /// Lets the log and `/health` tell of the outcome.
    pub fn read<T>(&self, work: impl FnOnce(&mut Mirror, &mut Transaction) -> store::Result<T>) -> store::Result<T> {
        let mirror = &mut self.mirror.borrow_mut();
        let outcome = self.store.borrow_mut().read(|transaction| work(mirror, transaction));
        self.health.after_read(outcome, mirror.origin.clone())
    }

    /// A management request gets its error as a response, in its model's form.
    pub async fn handle(&self, request: StoreRequest, io: &HostIo) -> Result<Response, Denial> {
        let is_report = matches!(request, StoreRequest::Report(_));
        let host = &Host { service: self, io, start: Instant::now(), is_report };
        Ok(match request {
            StoreRequest::Manage { head, body } => {
                self.manage(head, body.as_ref(), host).await.unwrap_or_else(|denial| self.authorizer.reply(&denial))
            }
            StoreRequest::Report(report) => {
                host.run(async |cx| self.api.receive(report.as_ref(), cx).await).await?;
                Response::json(200, &json!({}))
            }
            StoreRequest::Changes { cursor } => {
                let page = self.read(|mirror, transaction| mirror.page(&cursor, transaction))?;
                Response::new(200, "application/json", serde_json::to_vec(&page).map_err(StoreError::other)?)
            }
        })
    }

    async fn manage(&self, head: Request, body: &[u8], host: &Host<'_>) -> Result<Response, Denial> {
        let (path, caller) = match self.authorize(&head, host.io).await {
            Ok(authorized) => authorized,
            Err(local_reply) => return Ok(local_reply),
        };
        let request = AdminRequest { head: &head, path: &path, caller: &caller, body };
        let mut response = host.run(async |cx| self.api.handle(&request, cx).await).await?;
        if request.head.method != "GET" && response.status < 300 {
            let (method, subject) = (&request.head.method, caller.subject().unwrap_or_default());
            let place = response.headers.text("location").map_or_else(|| path.to_string(), str::to_owned);
            log("changed", format_args!("{method} {place} by {subject}"), &[("subject", subject.into())]);
        }
        response.headers.push("cache-control", "no-store");
        Ok(response)
    }

    /// Puts a request through the filter's checks, as a proxy would whose route leads to the store.
    async fn authorize(&self, head: &Request, io: &HostIo) -> Result<(CleanPath, Rc<Caller>), Response> {
        let not_found = || self.authorizer.reply(&Reason::NotFound.because("this server has no such path"));
        if !self.authorizer.manages(head) {
            return Err(not_found());
        }
        let (mut exchange, mut is_routed_here) = (Exchange::new(&self.authorizer), false);
        exchange.handle(Event::Request { head: head.clone(), headers_unreadable: false });
        loop {
            match exchange.next_command() {
                Some(Command::EditHeaders(..)) => {}
                Some(Command::Call(call)) => exchange.handle(Event::CallResult(io.call(*call).await)),
                Some(Command::CheckRoute(_)) => {
                    is_routed_here = true;
                    exchange.handle(Event::Route(true));
                }
                Some(Command::Respond(local_reply)) => return Err(local_reply),
                Some(Command::Pass(Side::Request)) if is_routed_here => {
                    return exchange.decision().and_then(|it| it.path.zip(it.caller)).ok_or_else(not_found);
                }
                None if exchange.wake_at().is_some() => {
                    io.next_tick().await;
                    exchange.handle(Event::Wake);
                }
                // The first policy has come meanwhile, and has its management API elsewhere.
                _ => return Err(not_found()),
            }
        }
    }
}

impl Host<'_> {
    async fn run<T>(&self, work: impl AsyncFnOnce(&AdminContext<'_>) -> Result<T, Denial>) -> Result<T, Denial> {
        let cx = self.service.authorizer.admin_context(Uuid::new_v4().to_string(), self)?;
        self.refresh()?;
        work(&cx).await.inspect_err(|denial| {
            if let Some(hint) = denial.hint.as_ref().filter(|_| denial.status() >= 500) {
                self.warn(&format!("{}: {hint}", denial.message));
            }
        })
    }

    fn admit(&self, mut plan: Plan, quota: &Quota) -> Result<Plan, Denial> {
        let (slack, mut added) = (if self.is_report { REPORT_SLACK_BYTES } else { 0 }, HashMap::new());
        let (count, mut refusal) = (plan.writes.len(), None);
        plan.writes.retain(|write| quota.admit(write, slack, &mut added).map_err(|it| refusal = Some(it)).is_ok());
        let Some(denial) = refusal else { return Ok(plan) };
        if !self.is_report {
            return Err(denial);
        }
        // A filter that is refused loses its whole report.
        let left_out = count - plan.writes.len();
        self.warn(&format!("{left_out} of a report's {count} changes are left out: {}", denial.message));
        Ok(plan)
    }
}

impl AdminHost for Host<'_> {
    fn call(&self, call: Call) -> Pending<'_, Result<Response, CallError>> {
        let seconds = match self.is_report {
            true => REPORT_SHARE * self.service.authorizer.config.limits.call_seconds.0,
            false => RESPONSE_TIMEOUT.as_secs_f64(),
        };
        let timeout_seconds = call.timeout_seconds.min(seconds - self.start.elapsed().as_secs_f64());
        Box::pin(async move {
            if timeout_seconds <= 0.0 {
                return Err(CallError::NotSent("the calls before it took too long".into()));
            }
            self.io.call(Call { timeout_seconds, ..call }).await
        })
    }

    fn refresh(&self) -> Result<(), Denial> {
        Ok(self.service.read(Mirror::catch_up)?)
    }

    fn commit(&self, plan: &dyn Fn() -> Result<Plan, Denial>) -> Result<Response, Denial> {
        let mut mirror = self.service.mirror.borrow_mut();
        let outcome = self.service.store.borrow_mut().write(|transaction| {
            mirror.catch_up(transaction)?;
            let plan = plan().and_then(|plan| self.admit(plan, &mirror.quota));
            plan.iter().try_for_each(|plan| transaction.apply(&mirror.collection, &plan.writes))?;
            Ok(plan)
        });
        // A transaction without writes does not show that the store takes them again.
        let wrote_nothing = outcome.as_ref().is_ok_and(|plan| plan.iter().all(|plan| plan.writes.is_empty()));
        let plan = if wrote_nothing { outcome } else { self.service.health.after_write(outcome) }?;
        plan.map(|plan| plan.response)
    }

    fn warn(&self, message: &str) {
        log("warning", message, &[]);
    }
}

/// The cause goes only to the log.
impl From<StoreError> for Denial {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Full(_) => Reason::StoreFull.because("the rule store's disk is full, so nothing was changed"),
            StoreError::Replaced => Reason::StoreUnavailable.because(error.to_string()),
            StoreError::Other(_) => {
                Reason::StoreUnavailable.because("the rule store's database cannot be read or written")
            }
        }
    }
}
