//! The state of a poller that its workers share, changed only by compare-and-swap.

use serde::{Deserialize, Serialize};

use crate::base::Time;

/// The time between the two fetches of a document that does not show whether it is whole.
pub(super) const SETTLE_SECONDS: f64 = 0.5;

/// Fetches are numbered from 1. During an upgrade the older module reads this too, so its fields keep their names.
#[derive(Clone, Default, Deserialize, Serialize)]
pub(super) struct PollState {
    /// Counts the documents published.
    pub generation: u64,
    pub document: Option<Document>,
    pub memo: Option<String>,
    /// From then on, no fetch confirms the document.
    pub expires: Option<Time>,
    pub candidate: Option<Candidate>,
    /// When the last fetch that confirmed the document began or, before that, when the poller was set up.
    pub fresh_at: Time,
    pub due: Time,
    pub lease_ends: Option<Time>,
    pub started: u64,
    pub finished: u64,
    /// The fetch that waiting requests need.
    pub demanded: u64,
    pub demanded_at: Option<Time>,
    /// In a row.
    pub failures: u32,
    /// The cause last logged.
    pub failure: Option<String>,
    pub failing_since: Option<Time>,
    pub rejected: Option<Rejected>,
    /// Whether the registry has an entry for the poller.
    pub is_listed: bool,
    /// Since the last tick of any worker that has the poller. A worker that traps is never dropped.
    pub idle_sweeps: u32,
    pub was_dropped: bool,
}

/// The last good download.
#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub(super) struct Document {
    pub digest: String,
    /// Which of its source's entries in shared memory holds it.
    pub slot: u32,
}

/// A download that may have been half written, and waits for a second fetch.
#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Candidate {
    pub digest: String,
    pub seen_at: Time,
    /// How many others have waited in vain just before it.
    pub predecessors: u32,
}

/// A download that was found bad, and need not be checked again at each poll.
#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Rejected {
    pub digest: String,
    pub cause: String,
}

impl PollState {
    /// A time further ahead than was ever planned means that the clock was set back, and counts as reached.
    pub fn begin_if_due(&mut self, now: Time, max_wait: f64, lease_term: f64) -> bool {
        let is_reached = |time: Time, furthest: f64| now >= time || time - now > furthest + 1.0;
        let is_due = match self.lease_ends {
            Some(end) => is_reached(end, lease_term),
            None => self.demanded > self.started || is_reached(self.due, max_wait),
        };
        if is_due {
            (self.started, self.lease_ends) = (self.started + 1, Some(now + lease_term));
        }
        is_due
    }

    /// Whether `candidate` had this digest long enough before `began`. If it had another, this one takes its place.
    pub fn has_settled(&mut self, digest: &str, began: Time, now: Time) -> bool {
        match &self.candidate {
            Some(known) if known.digest == digest && known.seen_at <= began => began >= known.seen_at + SETTLE_SECONDS,
            other => {
                let predecessors = other.as_ref().map_or(0, |other| other.predecessors.saturating_add(1));
                self.candidate = Some(Candidate { digest: digest.to_owned(), seen_at: now, predecessors });
                false
            }
        }
    }

    /// Takes over what the holder of `lease` found, and keeps the demands made meanwhile.
    pub fn finish(&mut self, lease: &Self) -> bool {
        let is_holder = self.started == lease.started;
        if is_holder {
            let Self { demanded, demanded_at, .. } = *self;
            *self = Self { demanded, demanded_at, finished: lease.started, lease_ends: None, ..lease.clone() };
            self.mark_used();
        }
        is_holder
    }

    /// Asks for a fetch that starts after `now`: one under way may have missed what the caller needs.
    ///
    /// Before the first document, retries come quickly enough by themselves.
    pub fn demand(&mut self, now: Time, min_gap: f64) -> bool {
        let is_accepted = self.generation > 0 && self.demanded_at.is_none_or(|last| (now - last).abs() >= min_gap);
        if is_accepted {
            (self.demanded, self.demanded_at) = (self.started + 1, Some(now));
        }
        is_accepted
    }

    /// Asks for a fetch if `other` has seen a different document since this one was last confirmed.
    pub fn confirm_against(&mut self, other: &Self) -> bool {
        let documents = self.document.as_ref().zip(other.document.as_ref());
        let is_in_doubt = other.fresh_at > self.fresh_at && documents.is_some_and(|(a, b)| a.digest != b.digest);
        if is_in_doubt {
            self.demanded = self.started + 1;
        }
        is_in_doubt
    }

    /// Puts the copy of another configuration in place. A fetch under way began from an older one, so it is dropped.
    pub fn take_over(&mut self, other: &Self, document: &Document) -> bool {
        if self.document.as_ref() == Some(document) {
            return true;
        }
        let is_later = self.document.is_none() || other.fresh_at > self.fresh_at;
        if is_later {
            (self.document, self.memo, self.fresh_at) = (Some(document.clone()), other.memo.clone(), other.fresh_at);
            (self.expires, self.candidate) = (other.expires, None);
            self.generation += 1;
            self.void_lease();
        }
        is_later
    }

    /// Has `document` downloaded and published anew, if it is still the current one.
    pub fn forget(&mut self, document: &Document) -> bool {
        let is_current = self.document.as_ref() == Some(document);
        if is_current {
            (self.document, self.memo, self.due) = (None, None, Time::default());
        }
        is_current
    }

    /// Whether some worker still has the configuration.
    pub fn is_in_use(&self) -> bool {
        self.is_listed && !self.was_dropped && self.idle_sweeps < 3
    }

    /// For a worker that opens the poller.
    pub fn enter(&mut self, now: Time) {
        if !self.is_in_use() {
            self.void_lease();
            (self.due, self.failures, self.failure, self.failing_since) = Default::default();
        }
        if !self.is_listed {
            (self.is_listed, self.fresh_at) = (true, now);
        }
        self.mark_used();
    }

    pub fn mark_used(&mut self) {
        (self.idle_sweeps, self.was_dropped) = (0, false);
    }

    /// Keeps only the counters, which must not repeat a value that some worker remembers.
    pub fn clear(&mut self) {
        *self = Self { generation: self.generation, started: self.started + 1, ..Self::default() };
    }

    fn void_lease(&mut self) {
        if self.lease_ends.take().is_some() {
            (self.started, self.due) = (self.started + 1, Time::default());
        }
    }
}
