//! The state of a feed that its workers share, changed only by compare-and-swap.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::platform::Version;
use crate::{Platform, Time};

/// Each lost race means that another worker won one, so this is never reached in practice.
const MOST_RACES: usize = 100;

/// Fetches are numbered from 1.
#[derive(Clone, Default, Deserialize, Serialize)]
pub(super) struct Ledger {
    /// Counts the documents published.
    pub generation: u64,
    pub digest: String,
    pub memo: Option<String>,
    /// When the source last confirmed the document or, before that, when the feed was set up.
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
    pub rejected: Option<Rejected>,
}

/// A download that was found bad, and need not be checked again at each poll.
#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Rejected {
    pub digest: String,
    pub cause: String,
}

impl Ledger {
    /// A time further ahead than was ever planned means that the clock was set back, and counts as reached.
    pub fn is_due(&self, now: Time, longest_wait: f64, lease_term: f64) -> bool {
        let is_reached = |time: Time, furthest: f64| now >= time || time - now > furthest + 1.0;
        match self.lease_ends {
            Some(end) => is_reached(end, lease_term),
            None => self.demanded > self.started || is_reached(self.due, longest_wait),
        }
    }

    pub fn begin(&mut self, now: Time, lease_term: f64) {
        self.started += 1;
        self.lease_ends = Some(now + lease_term);
    }

    /// Takes over what the holder of `lease` found, and keeps the demands made meanwhile.
    pub fn finish(&mut self, lease: &Self) -> bool {
        let is_holder = self.started == lease.started;
        if is_holder {
            let Self { demanded, demanded_at, .. } = *self;
            *self = Self { demanded, demanded_at, finished: lease.started, lease_ends: None, ..lease.clone() };
        }
        is_holder
    }

    /// Asks for a fetch that starts after `now`: one under way may have missed what the caller needs.
    ///
    /// Before the first document, retries come quickly enough by themselves.
    pub fn demand(&mut self, now: Time, least_gap: f64) -> bool {
        let is_granted = self.generation > 0 && self.demanded_at.is_none_or(|last| (now - last).abs() >= least_gap);
        if is_granted {
            (self.demanded, self.demanded_at) = (self.started + 1, Some(now));
        }
        is_granted
    }

    pub fn forget_document(&mut self) -> bool {
        (self.digest, self.memo, self.due) = (String::new(), None, Time::default());
        true
    }
}

pub(super) struct SharedLedger {
    key: String,
    platform: Rc<dyn Platform>,
}

impl SharedLedger {
    /// Creates the entry at once. Envoy cannot do that atomically, but configures its main thread before any worker.
    pub fn open(key: String, platform: Rc<dyn Platform>) -> Self {
        let shared = Self { key, platform };
        if let (ledger, None) = shared.load() {
            shared.store(&ledger, None);
        }
        shared
    }

    pub fn read(&self) -> Ledger {
        self.load().0
    }

    /// Applies `change` to the current ledger and stores the result, unless it returns false.
    pub fn update(&self, change: impl Fn(&mut Ledger) -> bool) -> Option<Ledger> {
        for _ in 0..MOST_RACES {
            let (mut ledger, seen) = self.load();
            if !change(&mut ledger) {
                return None;
            }
            if self.store(&ledger, seen) {
                return Some(ledger);
            }
        }
        None
    }

    fn load(&self) -> (Ledger, Option<Version>) {
        let (bytes, version) = self.platform.shelf().read(&self.key).unzip();
        let stored = bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        (stored.unwrap_or_else(|| Ledger { fresh_at: self.platform.now(), ..Ledger::default() }), version)
    }

    fn store(&self, ledger: &Ledger, seen: Option<Version>) -> bool {
        serde_json::to_vec(ledger).is_ok_and(|bytes| self.platform.shelf().replace(&self.key, &bytes, seen))
    }
}
