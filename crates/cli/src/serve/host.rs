//! What the server does for one task of a model: its calls, and its transactions.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use postern_engine::tools::{AdminContext, AdminHost, HostIo, Pending, Plan, Write};
use postern_engine::{Call, CallError, Denial, Response};
use uuid::Uuid;

use super::mirror::Mirror;
use super::service::StoreService;
use crate::console::log;
use crate::web;

/// How long a client waits for its response. No call is made for it after that.
pub const RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);

/// How many of one task's calls are under way at once.
const PARALLEL_CALLS: usize = 8;

pub struct Host<'a> {
    service: &'a StoreService,
    pub io: &'a HostIo,
    deadline: Instant,
}

/// The writes of one transaction.
pub struct Changes {
    pub rules: Vec<Write>,
    pub intents: Vec<Write>,
}

impl<'a> Host<'a> {
    /// No call is made after `seconds`.
    pub fn new(service: &'a StoreService, io: &'a HostIo, seconds: f64) -> Self {
        Self {
            service,
            io,
            deadline: Instant::now() + Duration::try_from_secs_f64(seconds).unwrap_or(RESPONSE_TIMEOUT),
        }
    }

    pub fn is_out_of_time(&self) -> bool {
        Instant::now() >= self.deadline
    }

    pub async fn run<T>(&self, work: impl AsyncFnOnce(&AdminContext<'_>) -> Result<T, Denial>) -> Result<T, Denial> {
        let cx = self.service.authorizer.admin_context(Uuid::new_v4().to_string(), self)?;
        self.refresh()?;
        work(&cx).await.inspect_err(|denial| {
            if let Some(hint) = denial.hint.as_ref().filter(|_| denial.status() >= 500) {
                self.warn(&format!("{}: {hint}", denial.message));
            }
        })
    }

    /// Locks the store, brings the mirror up to date, and makes the changes that `plan` gives.
    pub fn change<T>(&self, plan: impl FnOnce(&Mirror) -> Result<(Changes, T), Denial>) -> Result<T, Denial> {
        let (mut mirror, mut has_written) = (self.service.mirror.borrow_mut(), false);
        let outcome = self.service.store.borrow_mut().write(|transaction| {
            mirror.catch_up(transaction)?;
            let planned = plan(&mirror);
            if let Ok((Changes { rules, intents }, _)) = &planned {
                has_written = !rules.is_empty() || !intents.is_empty();
                transaction.apply(&mirror.collection, rules)?;
                transaction.apply(&mirror.ledger_collection(), intents)?;
            }
            Ok(planned.map(|(_, result)| result))
        });
        // A transaction without writes does not show that the store takes them again.
        if outcome.is_ok() && !has_written { outcome? } else { self.service.health.after_write(outcome)? }
    }
}

impl AdminHost for Host<'_> {
    fn call(&self, call: Call) -> Pending<'_, Result<Response, CallError>> {
        Box::pin(async move { self.io.call(within(call, self.deadline)?).await })
    }

    fn call_all(&self, calls: Vec<Call>) -> Pending<'_, Vec<Result<Response, CallError>>> {
        Box::pin(async move {
            let mut results = Vec::new();
            // So few are done before the next tick, at which the threads' results would be taken.
            if calls.len() <= PARALLEL_CALLS {
                for call in calls {
                    results.push(self.call(call).await);
                }
                return results;
            }
            let start = |share: &[Call]| {
                let (count, share, deadline) = (share.len(), share.to_vec(), self.deadline);
                let perform = move || Vec::from_iter(share.into_iter().map(|it| web::perform(&within(it, deadline)?)));
                (count, thread::Builder::new().spawn(perform).ok())
            };
            for (count, thread) in Vec::from_iter(calls.chunks(calls.len().div_ceil(PARALLEL_CALLS)).map(start)) {
                while thread.as_ref().is_some_and(|thread| !thread.is_finished()) {
                    self.io.next_tick().await;
                }
                let failed = || vec![Err(CallError::NotSent("no thread could make the call".into())); count];
                results.extend(thread.and_then(|thread| thread.join().ok()).unwrap_or_else(failed));
            }
            results
        })
    }

    fn refresh(&self) -> Result<(), Denial> {
        Ok(self.service.read(Mirror::catch_up)?)
    }

    fn commit(&self, plan: &dyn Fn() -> Result<Plan, Denial>) -> Result<Response, Denial> {
        self.change(|mirror| {
            let (Plan { response, writes }, mut added) = (plan()?, HashMap::new());
            writes.iter().try_for_each(|write| mirror.quota.admit(write, &mut added))?;
            Ok((Changes { rules: writes, intents: Vec::new() }, response))
        })
    }

    fn warn(&self, message: &str) {
        log("warning", message, &[]);
    }
}

fn within(call: Call, deadline: Instant) -> Result<Call, CallError> {
    let timeout_seconds = call.timeout_seconds.min(deadline.saturating_duration_since(Instant::now()).as_secs_f64());
    if timeout_seconds <= 0.0 {
        return Err(CallError::NotSent("the calls before it took too long".into()));
    }
    Ok(Call { timeout_seconds, ..call })
}
