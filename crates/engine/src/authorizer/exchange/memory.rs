//! Keeps what a worker's requests and responses hold under `limits.request_memory_bytes`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::mem;
use std::rc::{Rc, Weak};

use super::{Command, Phase, State};
use crate::base::{Budget, Reason};

/// The exchanges that hold memory. Sockets have a limit of their own.
#[derive(Default)]
pub struct ExchangeMemory {
    budget: Budget,
    exchanges: BTreeMap<u64, Weak<RefCell<State>>>,
    last_id: u64,
}

impl ExchangeMemory {
    fn add(&mut self, exchange: &Rc<RefCell<State>>) -> u64 {
        self.last_id += 1;
        self.exchanges.insert(self.last_id, Rc::downgrade(exchange));
        self.last_id
    }

    fn largest(&self) -> Option<Rc<RefCell<State>>> {
        self.exchanges.get(&self.budget.largest()?)?.upgrade()
    }
}

impl State {
    /// Counts what this exchange holds now, and ends the largest holder's exchanges until all fit.
    pub(super) fn keep_within_limit(&mut self, itself: &Rc<RefCell<Self>>) {
        let bytes = match &self.phase {
            Phase::Request(phase) => phase.held_bytes() + self.buffered,
            Phase::Response(phase) => phase.held_bytes() + self.buffered,
            Phase::New | Phase::WebSocket(_) | Phase::Done { .. } => 0,
        };
        if bytes == 0 {
            return self.release_memory();
        }
        let authorizer = self.authorizer.clone();
        // All who have shown no token count as one.
        let holder = self.cx.as_ref().and_then(|cx| cx.caller()).map(|caller| caller.qualified_subject());
        let id = *self.memory_id.get_or_insert_with(|| authorizer.exchanges.borrow_mut().add(itself));
        authorizer.exchanges.borrow_mut().budget.set(id, &holder.unwrap_or_default(), bytes);
        while authorizer.exchanges.borrow().budget.total() > authorizer.config.limits.request_memory() {
            let largest = authorizer.exchanges.borrow().largest();
            // Only a host that lets a request wait comes back to one that another has ended.
            match largest.filter(|other| !Rc::ptr_eq(other, itself) && authorizer.platform.capabilities().waits) {
                Some(other) => other.borrow_mut().evict(),
                None => return self.evict(),
            }
        }
    }

    fn evict(&mut self) {
        self.release_memory();
        let overloaded = |message| Reason::Overloaded.because(message).hint("see `limits.request_memory_bytes`");
        self.phase = match mem::replace(&mut self.phase, Phase::ABORTED) {
            Phase::Request(phase) => phase.refuse(overloaded("the gateway holds too many unfinished requests"), self),
            Phase::Response(phase) => {
                phase.refuse(overloaded("the response is cut off, since this worker holds too many bodies"), self)
            }
            _ => self.end(Command::Abort, Phase::ABORTED),
        };
    }

    fn release_memory(&mut self) {
        if let Some(id) = self.memory_id.take() {
            let memory = &mut *self.authorizer.exchanges.borrow_mut();
            memory.budget.release(id);
            memory.exchanges.remove(&id);
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.release_memory();
    }
}
