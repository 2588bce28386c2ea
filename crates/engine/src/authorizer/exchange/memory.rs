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
    /// The host frees its memory only at the next tick.
    last_evicted: Weak<RefCell<State>>,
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

    fn awaits_host(&self) -> bool {
        self.last_evicted.upgrade().is_some_and(|it| it.try_borrow().is_ok_and(|it| !it.commands.is_empty()))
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
        let holder = self.holder();
        let id = *self.memory_id.get_or_insert_with(|| authorizer.exchanges.borrow_mut().add(itself));
        authorizer.exchanges.borrow_mut().budget.set(id, &holder, bytes);
        while authorizer.exchanges.borrow().budget.total() > authorizer.config.limits.request_memory() {
            let largest = authorizer.exchanges.borrow().largest();
            // Only a host that lets a request wait comes back to one that another has ended.
            let other = largest.filter(|other| !Rc::ptr_eq(other, itself) && authorizer.platform.capabilities().waits);
            // A fast caller could otherwise add far more between two ticks than the limit allows.
            let awaits_host = authorizer.exchanges.borrow().awaits_host();
            let Some(other) = other.filter(|other| !awaits_host || other.borrow().holder() != holder) else {
                return self.evict();
            };
            other.borrow_mut().evict();
            authorizer.exchanges.borrow_mut().last_evicted = Rc::downgrade(&other);
        }
    }

    /// All who have shown no token count as one.
    fn holder(&self) -> String {
        self.cx.as_ref().and_then(|cx| cx.caller()).map(|caller| caller.account()).unwrap_or_default()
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
