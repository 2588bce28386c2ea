//! Limits how long a client's read can keep the worker from its other clients.
//!
//! A message that passes with a known token costs in step with its bytes, and is only counted. New tokens, renewals and
//! refusals may cost far more, and anybody can send pings and unsubscribes. So these are timed, and all of a worker's
//! sockets share the time for those. What is left of a read waits for the next tick. A filter cannot slow a client
//! down, so one that keeps sending meanwhile is closed: that is why ordinary messages are not timed.

use std::cell::Cell;

use crate::base::Time;

/// The timed messages of all sockets get `SHARE_SECONDS` of each `WINDOW_SECONDS`.
const SHARE_SECONDS: f64 = 0.008;
const WINDOW_SECONDS: f64 = 0.1;
/// Each read may have this many timed messages whatever the others have used, so that every socket gets on.
const ASSURED_MESSAGES: usize = 2;
/// Of messages with their items and ids, in one read. 1 MiB of small locations, each in its own message, stays below.
const MAX_COUNTED: usize = 12_000;

/// The time that a worker has spent on timed messages.
#[derive(Default)]
pub(super) struct TimeShare {
    window_start: Cell<Time>,
    seconds: Cell<f64>,
}

/// What one read has cost so far.
pub(super) struct Throttle<'a> {
    share: &'a TimeShare,
    mark: Time,
    timed: usize,
    counted: usize,
}

impl<'a> Throttle<'a> {
    pub(super) fn new(share: &'a TimeShare, now: Time) -> Self {
        if !(0.0..WINDOW_SECONDS).contains(&(now - share.window_start.get())) {
            share.window_start.set(now);
            share.seconds.set(0.0);
        }
        Self { share, mark: now, timed: 0, counted: 0 }
    }

    /// Whether the rest of the read must wait.
    pub(super) fn is_spent(&self) -> bool {
        self.counted >= MAX_COUNTED || (self.timed >= ASSURED_MESSAGES && self.share.seconds.get() >= SHARE_SECONDS)
    }

    pub(super) fn count(&mut self, amount: usize) {
        self.counted += amount;
    }

    /// Notes that a message has been dealt with at `now`.
    pub(super) fn note(&mut self, is_timed: bool, now: Time) {
        let seconds = now - std::mem::replace(&mut self.mark, now);
        if is_timed {
            self.timed += 1;
            self.share.seconds.update(|spent| spent + seconds.max(0.0));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sockets_share_the_time_and_each_gets_on() {
        let share = TimeShare::default();
        let messages = |start: f64, is_timed| {
            let mut throttle = Throttle::new(&share, Time(start));
            let mut fits = |number: &u8| {
                let fits = !throttle.is_spent();
                throttle.note(is_timed && fits, Time(start + 0.0011 * f64::from(*number)));
                fits
            };
            (1..=50).take_while(&mut fits).count()
        };
        assert_eq!([messages(1.0, true), messages(1.02, true), messages(1.03, false)], [8, 2, 50]);
        assert_eq!(messages(1.11, true), 8);
    }
}
