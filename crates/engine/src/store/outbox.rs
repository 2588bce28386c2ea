//! Reports on their way to the server. They are kept in this worker's memory while it cannot be reached.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use super::replica::Link;
use crate::Time;
use crate::job::{Call, Port};
use crate::platform::Level;

const MOST_BYTES: usize = 8 << 20;

const RETRY_SECONDS: f64 = 1.0;

/// Bounds how much of a lost report goes into the log.
const LONGEST_LOGGED: usize = 4096;

pub(super) struct Outbox {
    link: Rc<Link>,
    waiting: RefCell<VecDeque<Vec<u8>>>,
    bytes: Cell<usize>,
    failed_at: Cell<Time>,
}

impl Outbox {
    pub fn new(link: &Rc<Link>) -> Self {
        link.platform.count("store.lost_reports", 0);
        let (waiting, bytes, failed_at) = Default::default();
        Self { link: link.clone(), waiting, bytes, failed_at }
    }

    /// Returns whether the server has taken the report.
    pub async fn send(&self, report: Vec<u8>, port: &Port) -> bool {
        // A later report may undo an earlier one, so none jumps the queue.
        if !self.waiting.borrow().is_empty() {
            self.queue(report);
            return false;
        }
        // The job is dropped if the client goes away, perhaps with the call unsent.
        let mut unsent = Unsent { outbox: self, report: Some(report.clone()) };
        let outcome = self.post(report, port).await;
        match &outcome {
            Ok(_) => unsent.report = None,
            Err(cause) => self.link.log(Level::Error, &format!("a report will be retried: {cause}")),
        }
        outcome == Ok(true)
    }

    pub fn queue(&self, report: Vec<u8>) {
        if self.bytes.get() + report.len() > MOST_BYTES {
            return self.lose(&report, "too many are waiting for the server");
        }
        self.bytes.set(self.bytes.get() + report.len());
        self.waiting.borrow_mut().push_back(report);
    }

    pub fn is_due(&self) -> bool {
        !self.waiting.borrow().is_empty() && (self.link.platform.now() - self.failed_at.get()).abs() >= RETRY_SECONDS
    }

    /// Returns whether the queue has been emptied. A tick and requests may all be at it.
    pub async fn resend(&self, port: &Port) -> bool {
        let oldest = || self.waiting.borrow().front().cloned();
        while let Some(report) = oldest().filter(|_| self.is_due()) {
            if self.post(report.clone(), port).await.is_ok() && self.waiting.borrow().front() == Some(&report) {
                self.waiting.borrow_mut().pop_front();
                self.bytes.set(self.bytes.get() - report.len());
            }
        }
        self.waiting.borrow().is_empty()
    }

    /// `Ok(false)`: the server will never take it.
    async fn post(&self, report: Vec<u8>, port: &Port) -> Result<bool, String> {
        let call = Call { method: "POST", body: report.clone(), ..self.link.call("/reports") };
        let answer = port.call(call.header("content-type", "application/json")).await;
        let is_refused = answer.as_ref().is_ok_and(|response| matches!(response.status, 400 | 413));
        match self.link.expect_ok(answer) {
            Ok(_) => Ok(true),
            Err(cause) if is_refused => {
                self.lose(&report, &cause);
                Ok(false)
            }
            Err(cause) => {
                self.failed_at.set(self.link.platform.now());
                self.link.platform.count("store.failed_reports", 1);
                Err(cause)
            }
        }
    }

    fn lose(&self, report: &[u8], cause: &str) {
        let shown = String::from_utf8_lossy(report.get(..LONGEST_LOGGED).unwrap_or(report));
        self.link.platform.count("store.lost_reports", 1);
        self.link.log(Level::Error, &format!("a report is lost, as {cause}: {}", shown.escape_debug()));
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.waiting.take().iter().for_each(|report| self.lose(report, "the filter's configuration has ended"));
    }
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
