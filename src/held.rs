//! The streams that hold memory in a worker: requests that wait for their verdict, and responses being filtered.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Weak;

use postern_engine::Time;
use postern_engine::base::budget::Budget;

use crate::stream::Stream;

#[derive(Default)]
pub struct HeldStreams {
    budget: Budget,
    streams: BTreeMap<u32, Holding>,
}

pub struct Holding {
    pub stream: Weak<RefCell<Stream>>,
    /// When the body that it waits for must have come.
    pub deadline: Option<Time>,
}

impl HeldStreams {
    pub fn set(&mut self, id: u32, holder: &str, bytes: usize, holding: Holding) {
        self.budget.set(id.into(), holder, bytes);
        self.streams.insert(id, holding);
    }

    pub fn release(&mut self, id: u32) {
        self.budget.release(id.into());
        self.streams.remove(&id);
    }

    pub fn bytes(&self) -> usize {
        self.budget.total()
    }

    /// The largest stream of the caller who holds the most.
    pub fn take_largest(&mut self) -> Option<(u32, Weak<RefCell<Stream>>)> {
        let id = u32::try_from(self.budget.largest()?).ok()?;
        self.budget.release(id.into());
        self.streams.remove(&id).map(|holding| (id, holding.stream))
    }

    pub fn overdue(&self, now: Time) -> impl Iterator<Item = Weak<RefCell<Stream>>> {
        let is_overdue = move |holding: &&Holding| holding.deadline.is_some_and(|deadline| now >= deadline);
        self.streams.values().filter(is_overdue).map(|holding| holding.stream.clone())
    }
}
