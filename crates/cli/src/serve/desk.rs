//! Answers what needs the store: management requests, and filters' polls and reports.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use postern_engine::config::{Config, Mode};
use postern_engine::http::{Request, Response};
use postern_engine::job::{Job, Port, Step};
use postern_engine::store::{self, Calls, Handled, Managed, Manager, Office, Write};
use postern_engine::text::uuid_of;
use postern_engine::{Denial, Gate, Inquiry, Reason};
use serde_json::json;
use tokio::sync::oneshot;

use super::budget::Buffer;
use super::health::StoreHealth;
use super::keeper::Keeper;
use super::log::Log;
use super::platform::ServerPlatform;
use super::quota::{Admission, Limits, Quota, REPORT_SLACK_BYTES};
use crate::store::origin::Replaced;
use crate::store::{Full, Store, describe, random_hex};

/// Each round follows calls that the last one needed.
const MOST_ROUNDS: usize = 200;

/// How much of the time that a filter waits may go into calls for its report. Past its wait, it would retry for ever.
const REPORT_SHARE: f64 = 0.5;

pub enum Errand {
    Manage { request: Request, body: Buffer },
    Changes { cursor: String },
    Report(Buffer),
}

pub struct Desk {
    pub gate: Rc<Gate>,
    keeper: RefCell<Keeper>,
    log: Log,
}

impl Desk {
    pub fn open(mut config: Config, location: &str, health: Arc<StoreHealth>, log: Log) -> Result<Rc<Self>> {
        let (model, settings) = (config.policy.model, config.store.take().context("the configuration has no `store`")?);
        // The gateway has seen to TLS, and the server never only audits.
        (config.force_https, config.mode) = (false, Mode::Enforce);
        let gate = Gate::new(config, Rc::new(ServerPlatform::new(log)))?;
        let (database, is_new) = Store::open(location, true)?;
        let state = if is_new { "a new, empty store" } else { "an existing store" };
        log.event("store", format_args!("opened {}: {state}", describe(location)), &[("new", is_new.into())]);
        let (collection, limits) = (store::collection(model, settings.name()), Limits::of(&settings, model));
        let mut keeper = Keeper::new(database, model, collection, limits, health, log)?;
        keeper.refresh()?;
        Ok(Rc::new(Self { gate, keeper: RefCell::new(keeper), log }))
    }

    /// Lets the log and `/health` tell of a failure that no request has met yet.
    pub fn probe(&self) {
        _ = self.keeper.borrow_mut().refresh();
    }

    pub fn start(self: &Rc<Self>, errand: Errand, reply: oneshot::Sender<Response>) -> Step<()> {
        let (desk, port) = (self.clone(), Port::default());
        match errand {
            Errand::Manage { request, body } => {
                let inquiry = Inquiry::at_store(&self.gate, request);
                Job::start(inquiry.port.clone(), async move {
                    _ = reply.send(
                        desk.manage(&inquiry, body.as_ref()).await.unwrap_or_else(|denial| desk.gate.reply(&denial)),
                    );
                })
            }
            Errand::Report(report) => Job::start(port.clone(), async move {
                let seconds = REPORT_SHARE * desk.gate.config.limits.call_seconds.0;
                let work = |manager: &dyn Manager, quota: &Quota, office: &Office<'_>| {
                    let mut handled = manager.receive(report.as_ref(), office);
                    if let Ok(Handled { writes, .. }) = &mut handled {
                        keep_admitted(writes, quota.admission(manager, REPORT_SLACK_BYTES), office);
                    }
                    (handled, Vec::new())
                };
                let handled = desk.settle(&port, seconds, work).await;
                _ = reply.send(handled.map_or_else(|denial| problem(&denial), |_| Response::json(200, &json!({}))));
            }),
            Errand::Changes { cursor } => {
                let page = self.keeper.borrow_mut().page(&cursor).and_then(|page| Ok(serde_json::to_vec(&page)?));
                let page = page.map_err(unavailable).map(|page| Response::new(200, "application/json", page));
                Step::Done(_ = reply.send(page.unwrap_or_else(|denial| problem(&denial))))
            }
        }
    }

    async fn manage(&self, inquiry: &Inquiry, body: &[u8]) -> Result<Response, Denial> {
        if !inquiry.is_managed() {
            return Err(Reason::NotFound.because("this server has no such path"));
        }
        let (path, caller) = inquiry.admit_to_store().await?;
        inquiry.check_body_length(body.len() as u64)?;
        let managed = Managed { request: &inquiry.request, path: &path, caller: &caller, body };
        let work = |manager: &dyn Manager, quota: &Quota, office: &Office<'_>| {
            let mut admission = quota.admission(manager, 0);
            let handled = manager.handle(&managed, office).and_then(|handled| {
                handled.writes.iter().try_for_each(|write| admission.check(write)).map(|()| handled)
            });
            let mut remembered = manager.remember(&managed, office);
            remembered.retain(|write| admission.check(write).is_ok());
            (handled, remembered)
        };
        let mut response = self.settle(&inquiry.port, f64::INFINITY, work).await?;
        if inquiry.request.method != "GET" && response.status < 300 {
            let (method, subject) = (&inquiry.request.method, caller.subject().unwrap_or_default());
            let place = response.headers.text("location").map_or_else(|| path.to_string(), str::to_owned);
            self.log.event("changed", format_args!("{method} {place} by {subject}"), &[("subject", subject.into())]);
        }
        response.headers.push("cache-control", "no-store");
        Ok(response)
    }

    /// Runs `work` until it lacks no call's answer, and makes its writes. Those beside its verdict hold in any case.
    async fn settle(
        &self,
        port: &Port,
        seconds_for_calls: f64,
        work: impl Fn(&dyn Manager, &Quota, &Office<'_>) -> (Result<Handled, Denial>, Vec<Write>),
    ) -> Result<Response, Denial> {
        let policy =
            self.gate.policy().ok_or_else(|| Reason::PolicyUnavailable.because("no policy has been loaded yet"))?;
        let (calls, fresh_id) = (Calls::default(), uuid_of(&random_hex().map_err(unavailable)?));
        let start = Instant::now();
        // The calls of the last round but one fail, so that `work` can finish without them.
        for rounds_left in (0..MOST_ROUNDS).rev() {
            let consulted = self.keeper.borrow_mut().consult(|manager, quota| {
                let (config, now, fresh_id) = (&self.gate.config, self.gate.platform.now(), fresh_id.clone());
                let office = Office {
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
            calls.make(port, || seconds - start.elapsed().as_secs_f64()).await;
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
fn keep_admitted(writes: &mut Vec<Write>, mut admission: Admission<'_>, office: &Office<'_>) {
    let (count, mut cause) = (writes.len(), None);
    writes.retain(|write| admission.check(write).map_err(|denial| cause = Some(denial.message)).is_ok());
    if let Some(cause) = cause {
        office.warn(format!("{} of a report's {count} changes are left out: {cause}", count - writes.len()));
    }
}
