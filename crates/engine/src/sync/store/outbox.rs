//! Reports on their way to the server. They are kept in this worker's memory while it cannot be reached, and
//! pass to the next configuration through shared memory.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem;
use std::rc::Rc;

use super::replica::{StoreClient, log};
use crate::base::{Call, HostIo, Level, Platform, Time};
use crate::sync::{FetchError, SharedValue};

const MAX_BYTES: usize = 8 << 20;

const RETRY_SECONDS: f64 = 1.0;

/// Bounds how much of a lost report goes into the log.
const MAX_LOGGED: usize = 4096;

pub(super) struct Outbox {
    client: Rc<StoreClient>,
    platform: Rc<dyn Platform>,
    waiting: RefCell<VecDeque<Vec<u8>>>,
    bytes: Cell<usize>,
    failed_at: Cell<Time>,
    /// The reports of configurations that have ended.
    orphans: SharedValue<Vec<String>>,
}

impl Outbox {
    pub fn new(client: &Rc<StoreClient>) -> Self {
        client.platform.count("store.lost_reports", 0);
        let (waiting, bytes, failed_at) = Default::default();
        let orphans = SharedValue::open(orphans_key(&client.source), &client.platform);
        Self { client: client.clone(), platform: client.platform.clone(), waiting, bytes, failed_at, orphans }
    }

    /// Gives up the reports that no configuration has taken over.
    pub fn discard(source: &str, platform: &Rc<dyn Platform>) {
        for report in take(&SharedValue::at(orphans_key(source), platform)) {
            lose(&**platform, report.as_bytes(), "no configuration has its store any more");
        }
    }

    /// Queues the reports of configurations that have ended, ahead of this one's. Returns whether there were any.
    pub fn take_over(&self) -> bool {
        let orphans = take(&self.orphans);
        if orphans.is_empty() {
            return false;
        }
        self.bytes.set(0);
        orphans.into_iter().map(String::into_bytes).chain(self.waiting.take()).for_each(|report| self.queue(report));
        true
    }

    /// Returns whether the server has taken the report.
    pub async fn send(&self, report: Vec<u8>, io: &HostIo) -> bool {
        // A later report may undo an earlier one, so none jumps the queue.
        if !self.waiting.borrow().is_empty() {
            self.queue(report);
            return false;
        }
        // The task is dropped if the client goes away, perhaps with the call unsent.
        let mut unsent = Unsent { outbox: self, report: Some(report.clone()) };
        let outcome = self.post(report, io).await;
        match &outcome {
            Ok(_) => unsent.report = None,
            Err(cause) => log(&*self.platform, Level::Error, &format!("a report will be retried: {cause}")),
        }
        matches!(outcome, Ok(true))
    }

    pub fn queue(&self, report: Vec<u8>) {
        if self.bytes.get() + report.len() > MAX_BYTES {
            return lose(&*self.platform, &report, "too many are waiting for the server");
        }
        self.bytes.set(self.bytes.get() + report.len());
        self.waiting.borrow_mut().push_back(report);
    }

    pub fn is_due(&self) -> bool {
        !self.waiting.borrow().is_empty() && (self.platform.now() - self.failed_at.get()).abs() >= RETRY_SECONDS
    }

    /// Returns whether the queue has been emptied. A tick and requests may all be at it.
    pub async fn resend(&self, io: &HostIo) -> bool {
        let oldest = || self.waiting.borrow().front().cloned();
        while let Some(report) = oldest().filter(|_| self.is_due()) {
            if self.post(report.clone(), io).await.is_ok() && self.waiting.borrow().front() == Some(&report) {
                self.waiting.borrow_mut().pop_front();
                self.bytes.set(self.bytes.get() - report.len());
            }
        }
        self.waiting.borrow().is_empty()
    }

    /// `Ok(false)`: the server will never take it.
    async fn post(&self, report: Vec<u8>, io: &HostIo) -> Result<bool, FetchError> {
        let call = Call { method: "POST", body: report.clone(), ..self.client.call("/reports") };
        match self.client.send(call.header("content-type", "application/json"), io).await {
            Ok(_) => Ok(true),
            Err(cause @ (FetchError::Status(_, 400 | 413) | FetchError::Explained(_, 400 | 413, _))) => {
                lose(&*self.platform, &report, &cause.to_string());
                Ok(false)
            }
            Err(cause) => {
                self.failed_at.set(self.platform.now());
                self.platform.count("store.failed_reports", 1);
                Err(cause)
            }
        }
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        let waiting = self.waiting.take();
        let is_left = self.orphans.update(|orphans| {
            orphans.extend(waiting.iter().map(|report| String::from_utf8_lossy(report).into_owned()));
            !waiting.is_empty()
        });
        for report in &waiting {
            // A proxy that stops looks the same from here, so the log must have the report.
            let line = format!("a report is lost unless a next configuration sends it: {}", shown(report));
            match is_left {
                Some(_) => log(&*self.platform, Level::Warn, &line),
                None => lose(&*self.platform, report, "the filter's configuration has ended"),
            }
        }
    }
}

fn orphans_key(source: &str) -> String {
    format!("postern.{source}.reports")
}

fn take(orphans: &SharedValue<Vec<String>>) -> Vec<String> {
    let mut taken = Vec::new();
    let emptied = orphans.update(|orphans| {
        taken = mem::take(orphans);
        !taken.is_empty()
    });
    emptied.map(|_| taken).unwrap_or_default()
}

fn lose(platform: &dyn Platform, report: &[u8], cause: &str) {
    platform.count("store.lost_reports", 1);
    log(platform, Level::Error, &format!("a report is lost, as {cause}: {}", shown(report)));
}

fn shown(report: &[u8]) -> String {
    String::from_utf8_lossy(report.get(..MAX_LOGGED).unwrap_or(report)).escape_debug().to_string()
}

/// Queues its report unless that has been taken out.
struct Unsent<'a> {
    outbox: &'a Outbox,
    report: Option<Vec<u8>>,
}

impl Drop for Unsent<'_> {
    fn drop(&mut self) {
        self.report.take().into_iter().for_each(|report| self.outbox.queue(report));
    }
}
