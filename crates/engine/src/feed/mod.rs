//! A remote document, kept fresh on every worker by one fetch.
//!
//! Workers share a small [`Ledger`] and the last good document. Whoever finds a fetch due takes a lease on it,
//! downloads, checks and publishes; the others take the document up on their next tick.

mod ledger;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use ledger::{Ledger, Rejected, SharedLedger};

use crate::config::Config;
use crate::http::{Response, Url};
use crate::job::{CallFault, Job, Pending, Port, Step};
use crate::platform::Level;
use crate::text::digest;
use crate::{Platform, Time};

/// Strangers can make up key ids, so their demands must not become fetches one for one.
const SECONDS_BETWEEN_DEMANDS: f64 = 10.0;

const FIRST_RETRY_SECONDS: f64 = 0.5;

/// Beyond its calls, the time that a fetch gets to check a large document.
const LEASE_MARGIN_SECONDS: f64 = 5.0;

/// Where a feed's document comes from, and what becomes of it.
pub trait Source {
    /// `None` means that the document has not changed.
    fn download<'a>(&'a self, attempt: Attempt, port: &'a Port) -> Pending<'a, Result<Option<Download>, String>>;

    /// Puts the document in force in this worker, or changes nothing and says why not.
    fn install(&self, bytes: &[u8], report: &mut dyn FnMut(Level, String)) -> Result<(), String>;
}

pub struct Attempt {
    /// From the last good download.
    pub memo: Option<String>,
    /// A request is waiting, and the last fetch went well.
    pub is_urgent: bool,
}

pub struct Download {
    pub bytes: Vec<u8>,
    /// Whatever helps the next attempt, such as an `ETag`.
    pub memo: Option<String>,
}

/// Times are in seconds.
pub struct Schedule {
    /// What the document is, for the log. Unique in a configuration.
    pub subject: String,
    /// The start of its metrics' names.
    pub metric: String,
    pub interval: f64,
    pub longest_retry: f64,
    pub longest_fetch: f64,
}

pub struct Feed {
    schedule: Schedule,
    source: Box<dyn Source>,
    ledger: SharedLedger,
    document_key: String,
    /// The generation of the document in force in this worker.
    generation: Cell<u64>,
    jitter: RefCell<fastrand::Rng>,
    platform: Rc<dyn Platform>,
}

impl Feed {
    pub fn new(
        config: &Config,
        schedule: Schedule,
        source: impl Source + 'static,
        platform: Rc<dyn Platform>,
    ) -> Rc<Self> {
        let key = format!("postern.{}", digest(format!("{} {}", config.fingerprint, schedule.subject).as_bytes()));
        let feed = Self {
            document_key: format!("{key}.document"),
            ledger: SharedLedger::open(key, platform.clone()),
            generation: Cell::new(0),
            jitter: RefCell::new(fastrand::Rng::with_seed(platform.now().0.to_bits())),
            source: Box::new(source),
            schedule,
            platform,
        };
        feed.count_failures(0);
        feed.catch_up();
        Rc::new(feed)
    }

    /// Takes up what another worker has published, and starts a fetch if one is due.
    pub fn tick(self: &Rc<Self>) -> Option<Step<()>> {
        let ledger = self.ledger.read();
        self.catch_up_with(&ledger);
        let age = (self.platform.now() - ledger.fresh_at).max(0.0);
        self.platform.gauge(&format!("{}.age_seconds", self.schedule.metric), age as u64);
        let lease = self.take_lease(&ledger)?;
        let (feed, port) = (self.clone(), Port::default());
        Some(Job::start(port.clone(), async move { feed.fetch(lease, &port).await }))
    }

    /// Whether there was a newer document to take up.
    pub fn catch_up(&self) -> bool {
        self.catch_up_with(&self.ledger.read())
    }

    pub fn generation(&self) -> u64 {
        self.generation.get()
    }

    /// Has the document fetched now, unless that was demanded a moment ago, and waits for it.
    ///
    /// Returns whether the document in force can be taken for the source's current one.
    pub async fn demand(&self, port: &Port) -> bool {
        let now = self.platform.now();
        let ledger = self.ledger.update(|ledger| ledger.demand(now, SECONDS_BETWEEN_DEMANDS));
        let awaited = ledger.unwrap_or_else(|| self.ledger.read()).demanded.max(1);
        let deadline = now + self.schedule.longest_fetch + 1.0;
        loop {
            let ledger = self.ledger.read();
            self.catch_up_with(&ledger);
            if ledger.finished >= awaited {
                return ledger.failures == 0;
            }
            if self.platform.now() > deadline {
                return false;
            }
            if self.platform.abilities().waits {
                port.next_tick().await;
            } else if let Some(lease) = self.take_lease(&ledger) {
                self.fetch(lease, port).await;
            } else {
                return false;
            }
        }
    }

    /// Waits until `has_come`, while the first fetch or a later one is under way. Between retries it returns at once.
    pub async fn await_first_copy(&self, has_come: impl Fn() -> bool, deadline: Time, port: &Port) {
        let (began, finished) = (self.platform.now(), self.ledger.read().finished);
        loop {
            let (ledger, now) = (self.ledger.read(), self.platform.now());
            self.catch_up_with(&ledger);
            let has_failed = ledger.failures > 0 && (ledger.lease_ends.is_none() || ledger.finished > finished);
            if has_come() || has_failed || !(began..deadline).contains(&now) {
                return;
            }
            port.next_tick().await;
        }
    }

    fn catch_up_with(&self, ledger: &Ledger) -> bool {
        if ledger.generation == self.generation.get() {
            return false;
        }
        self.generation.set(ledger.generation);
        let document = self.platform.shelf().read(&self.document_key);
        let is_installed = document.is_some_and(|(bytes, _)| self.source.install(&bytes, &mut |_, _| {}).is_ok());
        if !is_installed {
            // The host has evicted the document, so have it downloaded and published anew.
            self.ledger.update(Ledger::forget_document);
        }
        is_installed
    }

    fn take_lease(&self, seen: &Ledger) -> Option<Ledger> {
        let (now, Schedule { interval, longest_retry, longest_fetch, .. }) = (self.platform.now(), &self.schedule);
        let (longest_wait, term) = (interval.max(*longest_retry), longest_fetch + LEASE_MARGIN_SECONDS);
        if !seen.is_due(now, longest_wait, term) {
            return None;
        }
        let lease = self.ledger.update(|ledger| {
            let is_due = ledger.is_due(now, longest_wait, term);
            is_due.then(|| ledger.begin(now, term)).is_some()
        })?;
        // A download is checked against the latest document, not against one that this worker lags at.
        self.catch_up_with(&lease);
        Some(lease)
    }

    async fn fetch(&self, mut lease: Ledger, port: &Port) {
        let began = self.platform.now();
        let is_urgent = lease.demanded >= lease.started && lease.failures == 0;
        let download = self.source.download(Attempt { memo: lease.memo.clone(), is_urgent }, port).await;
        if self.ledger.read().started != lease.started {
            return; // The lease ran out, and a later fetch knows better.
        }
        let outcome =
            download.and_then(|changed| changed.map_or(Ok(()), |download| self.publish(download, &mut lease)));
        let wait = self.record(outcome, &mut lease);
        // Jitter only shortens the wait, so the interval stays an upper bound.
        lease.due = began + wait * (1.0 - 0.1 * self.jitter.borrow_mut().f64());
        self.ledger.update(|ledger| ledger.finish(&lease));
    }

    fn publish(&self, download: Download, lease: &mut Ledger) -> Result<(), String> {
        let digest = digest(&download.bytes);
        if let Some(rejected) = lease.rejected.as_ref().filter(|rejected| rejected.digest == digest) {
            return Err(rejected.cause.clone());
        }
        if digest != lease.digest {
            let installed = self.source.install(&download.bytes, &mut |level, line| self.log(level, &line));
            lease.rejected = installed.clone().err().map(|cause| Rejected { digest: digest.clone(), cause });
            installed?;
            if !self.platform.shelf().write(&self.document_key, &download.bytes) {
                return Err("the host's shared memory did not take the document".into());
            }
            (lease.digest, lease.generation) = (digest, lease.generation + 1);
            self.generation.set(lease.generation);
        }
        lease.memo = download.memo;
        Ok(())
    }

    /// Logs and counts how a fetch went, and returns the seconds until the next.
    fn record(&self, outcome: Result<(), String>, lease: &mut Ledger) -> f64 {
        let Err(cause) = outcome else {
            if lease.failure.take().is_some() {
                self.log(Level::Info, "fetching works again");
            }
            (lease.failures, lease.fresh_at) = (0, self.platform.now());
            return self.schedule.interval;
        };
        self.count_failures(1);
        if lease.failure.as_ref() != Some(&cause) {
            let standing = if lease.generation == 0 { "nothing fetched yet" } else { "keeping the last good copy" };
            self.log(Level::Error, &format!("fetch failed, {standing}: {cause}"));
        }
        let backoff = FIRST_RETRY_SECONDS * f64::from(1 << lease.failures.min(20));
        (lease.failure, lease.failures) = (Some(cause), lease.failures.saturating_add(1));
        backoff.min(self.schedule.longest_retry)
    }

    fn count_failures(&self, amount: u64) {
        self.platform.count(&format!("{}.failed_fetches", self.schedule.metric), amount);
    }

    fn log(&self, level: Level, line: &str) {
        self.platform.log(level, &format!("postern: {}: {line}", self.schedule.subject));
    }
}

/// The answer if it is a 200, else a cause for the log.
pub fn expect_ok(url: &Url, answer: Result<Response, CallFault>) -> Result<Response, String> {
    match answer {
        Ok(response) if response.status == 200 => Ok(response),
        // Envoy reports a connection that failed or timed out with these, as if the server had.
        Ok(Response { status: status @ (503 | 504), .. }) => {
            Err(format!("{url} is unreachable or down (status {status})"))
        }
        Ok(response) => Err(format!("{url} answered with status {}", response.status)),
        Err(fault) => Err(format!("{url}: {fault}")),
    }
}
