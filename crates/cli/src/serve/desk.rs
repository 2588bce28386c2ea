//! Answers what needs the store: management requests, and filters' polls and reports.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Context, Result};
use postern_engine::config::{Config, Mode};
use postern_engine::http::{Request, Response};
use postern_engine::job::{Job, Port, Step};
use postern_engine::store::{self, Calls, Handled, Managed, Manager, Office, RECORD_BYTES, Write};
use postern_engine::text::uuid_of;
use postern_engine::{Denial, Gate, Inquiry, Reason};
use serde_json::json;
use tokio::sync::oneshot;

use super::keeper::Keeper;
use super::log::Log;
use super::platform::ServerPlatform;
use crate::store::origin::Replaced;
use crate::store::{Full, Store, describe, random_hex};

/// Each round follows calls that the last one needed.
const MOST_ROUNDS: usize = 200;

/// How much of the time that a filter waits may go into calls for its report. Past its wait, it would retry for ever.
const REPORT_SHARE: f64 = 0.5;

pub enum Errand {
    Manage { request: Request, body: Vec<u8> },
    Changes { cursor: String },
    Report(Vec<u8>),
}

pub struct Desk {
    pub gate: Rc<Gate>,
    keeper: RefCell<Keeper>,
    log: Log,
    /// The store's last failure, which is logged only once.
    failure: RefCell<Option<String>>,
}

impl Desk {
    pub fn open(mut config: Config, location: &str, log: Log) -> Result<Rc<Self>> {
        let (model, settings) = (config.policy.model, config.store.take().context("the configuration has no `store`")?);
        // The gateway has seen to TLS, and the server never only audits.
        (config.force_https, config.mode) = (false, Mode::Enforce);
        let gate = Gate::new(config, Rc::new(ServerPlatform::new(log)))?;
        let (database, is_new) = Store::open(location, true)?;
        let state = if is_new { "a new, empty store" } else { "an existing store" };
        log.event("store", format_args!("opened {}: {state}", describe(location)), &[("new", is_new.into())]);
        let keeper = Keeper::new(database, model, store::collection(model, settings.name()), log)?;
        Ok(Rc::new(Self { gate, keeper: RefCell::new(keeper), log, failure: RefCell::default() }))
    }

    pub fn start(self: &Rc<Self>, errand: Errand, reply: oneshot::Sender<Response>) -> Step<()> {
        let (desk, port) = (self.clone(), Port::default());
        match errand {
            Errand::Manage { request, body } => {
                let inquiry = Inquiry::at_store(&self.gate, request);
                Job::start(inquiry.port.clone(), async move {
                    _ = reply
                        .send(desk.manage(&inquiry, &body).await.unwrap_or_else(|denial| desk.gate.reply(&denial)));
                })
            }
            Errand::Report(report) => Job::start(port.clone(), async move {
                let seconds = REPORT_SHARE * desk.gate.config.limits.call_seconds.0;
                let handled =
                    desk.settle(&port, seconds, |manager, office| (manager.receive(&report, office), Vec::new())).await;
                _ = reply.send(handled.map_or_else(|denial| problem(&denial), |_| Response::json(200, &json!({}))));
            }),
            Errand::Changes { cursor } => {
                let page = self.keeper.borrow_mut().page(&cursor).and_then(|page| Ok(serde_json::to_vec(&page)?));
                let page = self.checked(page).map(|page| Response::new(200, "application/json", page));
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
        let work = |manager: &dyn Manager, office: &Office<'_>| {
            (manager.handle(&managed, office), manager.remember(&managed, office))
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
        work: impl Fn(&dyn Manager, &Office<'_>) -> (Result<Handled, Denial>, Vec<Write>),
    ) -> Result<Response, Denial> {
        let policy =
            self.gate.policy().ok_or_else(|| Reason::PolicyUnavailable.because("no policy has been loaded yet"))?;
        let (calls, fresh_id) = (Calls::default(), uuid_of(&self.checked(random_hex())?));
        let start = Instant::now();
        // The calls of the last round but one fail, so that `work` can finish without them.
        for rounds_left in (0..MOST_ROUNDS).rev() {
            let consulted = self.keeper.borrow_mut().consult(|manager| {
                let (config, now, fresh_id) = (&self.gate.config, self.gate.platform.now(), fresh_id.clone());
                let office = Office {
                    config,
                    policy: &*policy.policy,
                    now,
                    fresh_id,
                    calls: &calls,
                    warnings: RefCell::default(),
                };
                let (handled, mut writes) = work(manager, &office);
                let response = handled.and_then(|handled| {
                    handled.writes.iter().try_for_each(check_size)?;
                    writes.extend(handled.writes);
                    Ok(handled.response)
                });
                ((response, office.warnings.take()), if calls.are_wanted() { Vec::new() } else { writes })
            });
            let (response, warnings) = self.checked(consulted)?;
            if !calls.are_wanted() {
                warnings.iter().for_each(|warning| self.log.event("warning", warning, &[]));
                return response.inspect_err(|denial| self.log_outage(denial));
            }
            let seconds = if rounds_left > 1 { seconds_for_calls } else { 0.0 };
            calls.make(port, || seconds - start.elapsed().as_secs_f64()).await;
        }
        Err(Reason::BrokerUnavailable.because("the request needs too many calls to the broker"))
    }

    /// The cause goes only to the log.
    fn checked<T>(&self, outcome: Result<T>) -> Result<T, Denial> {
        let failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
        match (self.failure.replace(failure.clone()), failure) {
            (before, Some(cause)) if before.as_ref() != Some(&cause) => {
                self.log.event("store_failed", format_args!("the store failed: {cause}"), &[]);
            }
            (Some(_), None) => self.log.event("store_recovered", "the store answers again", &[]),
            _ => {}
        }
        outcome.map_err(|error| match error.downcast_ref::<Full>() {
            Some(Full) => Reason::StoreFull.because("the rule store's disk is full, so nothing was changed"),
            None if error.is::<Replaced>() => Reason::StoreUnavailable.because(Replaced.to_string()),
            None => Reason::StoreUnavailable.because("the rule store's database cannot be read or written"),
        })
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

fn check_size(write: &Write) -> Result<(), Denial> {
    match write {
        Write::Set(_, value) | Write::SetOnce(_, value) if value.to_string().len() > RECORD_BYTES => {
            Err(Reason::BodyTooLarge.because(format!("a stored rule has at most {RECORD_BYTES} bytes")))
        }
        _ => Ok(()),
    }
}
