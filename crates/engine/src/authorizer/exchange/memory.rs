//! Keeps what a worker's requests and responses hold under `limits.request_memory_bytes`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::mem;
use std::rc::Weak;

use super::{Command, Phase, State};
use crate::base::{Budget, Reason};

/// The exchanges that hold memory. Sockets have a limit of their own.
#[derive(Default)]
pub struct ExchangeMemory {
    budget: Budget,
    exchanges: BTreeMap<u64, Weak<RefCell<State>>>,
    last_id: u64,
}

impl State {
    /// Counts what this exchange holds now, and ends the largest holder's exchanges until all fit.
    pub(super) fn keep_within_limit(&mut self) {
        let bytes = match &self.phase {
            Phase::Request(phase) => phase.held_bytes() + self.buffered,
            Phase::Response(phase) => phase.held_bytes() + self.buffered,
            Phase::New | Phase::WebSocket(_) | Phase::Done { .. } => 0,
        };
        if bytes == 0 {
            return self.release_memory();
        }
        let authorizer = self.shared.authorizer.clone();
        // All who have shown no token count as one.
        let holder = self.shared.cx.as_ref().and_then(|cx| cx.caller()).map(|caller| caller.qualified_subject());
        let id = {
            let memory = &mut *authorizer.exchanges.borrow_mut();
            memory.last_id += 1;
            let id = *self.memory_id.get_or_insert(memory.last_id);
            memory.exchanges.insert(id, self.itself.clone());
            memory.budget.set(id, &holder.unwrap_or_default(), bytes);
            id
        };
        while authorizer.exchanges.borrow().budget.total() > authorizer.config.limits.request_memory() {
            let other = {
                let memory = authorizer.exchanges.borrow();
                // Only a host that lets a request wait comes back to one that another has ended.
                let largest =
                    memory.budget.largest().filter(|it| *it != id && authorizer.platform.capabilities().waits);
                largest.and_then(|largest| memory.exchanges.get(&largest)?.upgrade())
            };
            let Some(other) = other else { return self.give_up() };
            other.borrow_mut().give_up();
        }
    }

    fn give_up(&mut self) {
        self.release_memory();
        let overloaded = |message| Reason::Overloaded.because(message).hint("see `limits.request_memory_bytes`");
        let shared = &mut self.shared;
        self.phase = match mem::replace(&mut self.phase, Phase::ABORTED) {
            Phase::Request(phase) => phase.refuse(overloaded("the gateway holds too many unfinished requests"), shared),
            Phase::Response(phase) => {
                phase.refuse(overloaded("the response is cut off, since this worker holds too many bodies"), shared)
            }
            _ => shared.end(Command::Abort, Phase::ABORTED),
        };
    }

    fn release_memory(&mut self) {
        if let Some(id) = self.memory_id.take() {
            let memory = &mut *self.shared.authorizer.exchanges.borrow_mut();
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
