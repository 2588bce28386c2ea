//! How old a copy may be. Whoever can block the fetches must not keep withdrawn rights or keys in force for ever.

use std::cell::Cell;

use serde::Deserialize;

use crate::base::{Denial, Reason, Time};

/// A copy is fetched this often within its greatest age, so that one failed fetch does not end it.
const FETCHES_WITHIN_MAX_AGE: f64 = 3.0;

/// Seconds, from 1 on.
#[derive(Clone, Copy, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(try_from = "f64")]
pub struct MaxAge(f64);

/// Whether one worker's copy is too old. Ticks keep it current, so that a request need not read the clock.
pub struct Age {
    max: MaxAge,
    reason: Reason,
    subject: String,
    /// When the source last confirmed the copy. `None` until there is one.
    confirmed_at: Cell<Option<Time>>,
    is_exceeded: Cell<bool>,
}

impl MaxAge {
    /// `interval`, or less where a copy would else grow too old between two fetches.
    pub(super) fn limit(self, interval: f64) -> f64 {
        interval.min(self.0 / FETCHES_WITHIN_MAX_AGE)
    }
}

/// It rides out a weekend.
impl Default for MaxAge {
    fn default() -> Self {
        Self(72.0 * 3600.0)
    }
}

impl TryFrom<f64> for MaxAge {
    type Error = &'static str;

    fn try_from(seconds: f64) -> Result<Self, Self::Error> {
        (1.0..=f64::MAX).contains(&seconds).then_some(Self(seconds)).ok_or("expected seconds, from 1 on")
    }
}

impl Age {
    pub(super) fn new(max: MaxAge, reason: Reason, subject: String) -> Self {
        Self { max, reason, subject, confirmed_at: Cell::new(None), is_exceeded: Cell::new(false) }
    }

    /// Gives 503 while the copy is too old.
    pub fn check(&self) -> Result<(), Denial> {
        if self.is_exceeded.get() { Err(self.denial()) } else { Ok(()) }
    }

    /// Without a `confirmed_at`, the last one stands: a worker keeps its copy after the shared one is gone.
    pub(super) fn update(&self, confirmed_at: Option<Time>, now: Time) {
        self.confirmed_at.set(confirmed_at.or(self.confirmed_at.get()));
        self.is_exceeded.set(self.confirmed_at.get().is_some_and(|time| now - time >= self.max.0));
    }

    #[cold]
    fn denial(&self) -> Denial {
        let (since, max) = (self.confirmed_at.get().unwrap_or_default(), self.max.0);
        let denial = self.reason.because(format!("the gateway's copy of {} is too old", self.subject));
        denial.hint(format!("the last good fetch was at {since}, and `max_age_seconds` is {max}"))
    }
}
