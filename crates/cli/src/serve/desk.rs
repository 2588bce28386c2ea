//! Answers what needs the store: management requests, and filters' polls and reports.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use postern_engine::authorizer::config::{Config, Mode};
use postern_engine::base::http::{Request, Response};
use postern_engine::base::task::{HostIo, Task, TaskState};
use postern_engine::base::text::uuid_of;
use postern_engine::sync::store::{self, AdminApi, AdminContext, Calls, Handled, Managed, Write};
use postern_engine::{Authorizer, Denial, Reason, RequestContext};
use serde_json::json;
use tokio::sync::oneshot;

use super::budget::Buffer;
use super::health::StoreHealth;
use super::keeper::RuleRepository;
use super::log::Log;
use super::platform::ServerPlatform;
use super::quota::{Admission, Limits, Quota, REPORT_SLACK_BYTES};
use crate::store::origin::Replaced;
use crate::store::{Full, Store, describe, random_hex};

/// Each round follows calls that the last one needed.
const MAX_ROUNDS: usize = 200;

/// How much of the time that a filter waits may go into calls for its report. Past its wait, it would retry for ever.
const REPORT_SHARE: f64 = 0.5;

pub enum StoreRequest {
    Manage { request: Request, body: Buffer },
    Changes { cursor: String },
    Report(Buffer),
}

pub struct StoreService {
    pub authorizer: Rc<Authorizer>,
    keeper: RefCell<RuleRepository>,
    log: Log,
}

impl StoreService {
    pub fn open(mut config: Config, location: &str, health: Arc<StoreHealth>, log: Log) -> Result<Rc<Self>> {
        let (model, settings) = (config.policy.model, config.store.take().context("the configuration has no `store`")?);
        // The gateway has seen to TLS, and the server never only audits.
        (config.force_https, config.mode) = (false, Mode::Enforce);
        let authorizer = Authorizer::new(config, Rc::new(ServerPlatform::new(log)))?;
        let (database, is_new) = Store::open(location, true)?;
        let state = if is_new { "a new, empty store" } else { "an existing store" };
        log.event("store", format_args!("opened {}: {state}", describe(location)), &[("new", is_new.into())]);
        let (collection, limits) = (store::collection(model, settings.name()), Limits::of(&settings, model));
        let mut keeper = RuleRepository::new(database, model, collection, limits, health, log)?;
        keeper.refresh()?;
        Ok(Rc::new(Self { authorizer, keeper: RefCell::new(keeper), log }))
    }

    /// Lets the log and `/health` tell of a failure that no request has met yet.
    pub fn probe(&self) {
        _ = self.keeper.borrow_mut().refresh();
    }

    pub fn start(self: &Rc<Self>, errand: StoreRequest, reply: oneshot::Sender<Response>) -> TaskState<()> {
        let (desk, io) = (self.clone(), HostIo::default());
        match errand {
            StoreRequest::Manage { request, body } => {
                let cx = RequestContext::at_store(&self.authorizer, request);
                Task::start(cx.io.clone(), async move {
                    _ = reply.send(
                        desk.manage(&cx, body.as_ref()).await.unwrap_or_else(|denial| desk.authorizer.reply(&denial)),
                    );
                })
            }
            StoreRequest::Report(report) => Task::start(io.clone(), async move {
                let seconds = REPORT_SHARE * desk.authorizer.config.limits.call_seconds.0;
                let work = |manager: &dyn AdminApi, quota: &Quota, office: &AdminContext<'_>| {
                    let mut handled = manager.receive(report.as_ref(), office);
                    if let Ok(Handled { writes, .. }) = &mut handled {
                        keep_admitted(writes, quota.admission(manager, REPORT_SLACK_BYTES), office);
                    }
                    (handled, Vec::new())
                };
                let handled = desk.settle(&io, seconds, work).await;
                _ = reply.send(handled.map_or_else(|denial| problem(&denial), |_| Response::json(200, &json!({}))));
            }),
            StoreRequest::Changes { cursor } => {
                let page = self.keeper.borrow_mut().page(&cursor).and_then(|page| Ok(serde_json::to_vec(&page)?));
                let page = page.map_err(unavailable).map(|page| Response::new(200, "application/json", page));
                TaskState::Done(_ = reply.send(page.unwrap_or_else(|denial| problem(&denial))))
            }
        }
    }

    async fn manage(&self, cx: &RequestContext, body: &[u8]) -> Result<Response, Denial> {
        if !cx.is_managed() {
            return Err(Reason::NotFound.because("this server has no such path"));
        }
        let (path, caller) = cx.admit_to_store().await?;
        cx.check_body_length(body.len() as u64)?;
        let managed = Managed { request: &cx.request, path: &path, caller: &caller, body };
        let work = |manager: &dyn AdminApi, quota: &Quota, office: &AdminContext<'_>| {
            let mut admission = quota.admission(manager, 0);
            let handled = manager.handle(&managed, office).and_then(|handled| {
                handled.writes.iter().try_for_each(|write| admission.check(write)).map(|()| handled)
            });
            let mut remembered = manager.remember(&managed, office);
            remembered.retain(|write| admission.check(write).is_ok());
            (handled, remembered)
        };
        let mut response = self.settle(&cx.io, f64::INFINITY, work).await?;
        if cx.request.method != "GET" && response.status < 300 {
            let (method, subject) = (&cx.request.method, caller.subject().unwrap_or_default());
            let place = response.headers.text("location").map_or_else(|| path.to_string(), str::to_owned);
            self.log.event("changed", format_args!("{method} {place} by {subject}"), &[("subject", subject.into())]);
        }
        response.headers.push("cache-control", "no-store");
        Ok(response)
    }

    /// Runs `work` until it lacks no call's answer, and makes its writes. Those beside its verdict hold in any case.
    async fn settle(
        &self,
        io: &HostIo,
        seconds_for_calls: f64,
        work: impl Fn(&dyn AdminApi, &Quota, &AdminContext<'_>) -> (Result<Handled, Denial>, Vec<Write>),
    ) -> Result<Response, Denial> {
        let policy = self
            .authorizer
            .policy()
            .ok_or_else(|| Reason::PolicyUnavailable.because("no policy has been loaded yet"))?;
        let (calls, fresh_id) = (Calls::default(), uuid_of(&random_hex().map_err(unavailable)?));
        let start = Instant::now();
        // The calls of the last round but one fail, so that `work` can finish without them.
        for rounds_left in (0..MAX_ROUNDS).rev() {
            let consulted = self.keeper.borrow_mut().consult(|manager, quota| {
                let (config, now, fresh_id) =
                    (&self.authorizer.config, self.authorizer.platform.now(), fresh_id.clone());
                let office = AdminContext {
                    config,
                    policy: &*policy.policy,
                    now,
                    fresh_id,
                    calls: &calls,
                    warnings: RefCell::default(),
                };
                let (handled, mut writes) = work(manager, quota, &office);
                let response = handled.map(|handled| {
                    writes.extend(handled.writes);
                    handled.response
                });
                ((response, office.warnings.take()), if calls.are_wanted() { Vec::new() } else { writes })
            });
            let (response, warnings) = consulted.map_err(unavailable)?;
            if !calls.are_wanted() {
                warnings.iter().for_each(|warning| self.log.event("warning", warning, &[]));
                return response.inspect_err(|denial| self.log_outage(denial));
            }
            let seconds = if rounds_left > 1 { seconds_for_calls } else { 0.0 };
            calls.make(io, || seconds - start.elapsed().as_secs_f64()).await;
        }
        Err(Reason::BrokerUnavailable.because("the request needs too many calls to the broker"))
    }

    fn log_outage(&self, denial: &Denial) {
        if let Some(hint) = denial.hint.as_ref().filter(|_| denial.status() >= 500) {
            self.log.event("warning", format_args!("{}: {hint}", denial.message), &[]);
        }
    }
}

/// An error for a filter, which logs the `detail`.
pub fn problem(denial: &Denial) -> Response {
    Response::json(denial.status(), &json!({ "status": denial.status(), "detail": denial.message }))
}

/// The cause goes only to the log.
fn unavailable(error: anyhow::Error) -> Denial {
    match error.downcast_ref::<Full>() {
        Some(Full) => Reason::StoreFull.because("the rule store's disk is full, so nothing was changed"),
        None if error.is::<Replaced>() => Reason::StoreUnavailable.because(Replaced.to_string()),
        None => Reason::StoreUnavailable.because("the rule store's database cannot be read or written"),
    }
}

/// What is past a limit is left out, since a filter that is refused loses its whole report.
fn keep_admitted(writes: &mut Vec<Write>, mut admission: Admission<'_>, office: &AdminContext<'_>) {
    let (count, mut cause) = (writes.len(), None);
    writes.retain(|write| admission.check(write).map_err(|denial| cause = Some(denial.message)).is_ok());
    if let Some(cause) = cause {
        office.warn(format!("{} of a report's {count} changes are left out: {cause}", count - writes.len()));
    }
}
