//! Ends streams that hold too much memory, or wait too long for a body.

use std::mem;

use postern_engine::authz::Outcome;
use postern_engine::{Denial, Reason};
use proxy_wasm::hostcalls;
use proxy_wasm::types::{Action, BufferType};

use super::{Stage, Stream};
use crate::held::Holding;
use crate::host;
use crate::request::Judged;

impl Stream {
    /// Makes room for what a callback has left this stream holding. Returns an action if the stream itself had to go.
    pub(super) fn keep_within_budget(&mut self) -> Option<Action> {
        if !self.count_memory() || self.make_room() {
            return None;
        }
        Some(match self.give_up(overloaded()) {
            Some(judged) => self.follow(judged),
            None if self.worker.host.holds_answers() => Action::Pause,
            None => Action::Continue,
        })
    }

    /// Returns whether the body was overdue.
    pub(super) fn refuse_overdue_body(&mut self) -> bool {
        let authorizer = &self.worker.authorizer;
        let Stage::Judging(undecided) = &self.stage else { return false };
        let is_overdue = undecided.body_deadline().is_some_and(|deadline| authorizer.platform.now() >= deadline);
        if is_overdue {
            let seconds = authorizer.config.limits.body_seconds.0;
            self.interrupt(Reason::BodyTimeout.because(format!("the body did not come within {seconds} s")));
        }
        is_overdue
    }

    /// Returns whether the stream holds any.
    pub(super) fn count_memory(&mut self) -> bool {
        let (bytes, deadline) = match &self.stage {
            Stage::Judging(undecided) => {
                self.holder = undecided.trial.cx.holder();
                (undecided.held_bytes(), undecided.body_deadline())
            }
            Stage::Answering(passage) => (passage.held_bytes(), None),
            _ => (0, None),
        };
        if bytes == 0 {
            self.release_memory();
            return false;
        }
        let holding = Holding { stream: self.itself.clone(), deadline };
        self.worker.held.borrow_mut().set(self.id, &self.holder, bytes, holding);
        self.is_counted = true;
        true
    }

    fn release_memory(&mut self) {
        if mem::take(&mut self.is_counted) {
            self.worker.held.borrow_mut().release(self.id);
        }
    }

    /// Ends the largest holder's streams until the worker is within its limit. Returns false if this one is to go.
    fn make_room(&self) -> bool {
        let limit = self.worker.authorizer.config.limits.request_memory();
        while self.worker.held.borrow().bytes() > limit {
            // Only a host that lets a stream wait lets the filter act on another one.
            if !self.worker.host.capabilities().waits {
                return false;
            }
            let largest = self.worker.held.borrow_mut().take_largest();
            let Some((id, stream)) = largest.filter(|(id, _)| *id != self.id) else { return false };
            if let Some(stream) = stream.upgrade().filter(|_| hostcalls::set_effective_context(id).is_ok()) {
                stream.borrow_mut().interrupt(overloaded());
                _ = hostcalls::set_effective_context(self.id);
            }
        }
        true
    }

    /// [Gives up](Self::give_up) from outside the stream's own callbacks.
    fn interrupt(&mut self, denial: Denial) {
        let was_paused = matches!(&self.stage, Stage::Judging(undecided) if undecided.is_paused());
        match self.give_up(denial) {
            // A local reply within another stream's callback would make Envoy drop that stream's chunk.
            Some(Judged::Decided(_, Outcome::Reply(reply))) => {
                host::replace_buffer(BufferType::HttpRequestBody, self.buffered, &[]);
                self.stage = Stage::Refusing(Box::new(reply));
                self.ask_for_tick();
            }
            Some(judged) => {
                let action = self.follow(judged);
                if action == Action::Continue && was_paused {
                    self.request.resume();
                }
            }
            None => {}
        }
    }

    /// Cuts a response off, or stops a request's wait and returns its verdict.
    fn give_up(&mut self, denial: Denial) -> Option<Judged> {
        self.release_memory();
        if let Stage::Answering(passage) = &mut self.stage {
            passage.abort(&self.worker);
        }
        match mem::replace(&mut self.stage, Stage::Replied) {
            Stage::Judging(undecided) => Some(undecided.refuse(&self.worker, denial)),
            stage => {
                self.stage = stage;
                None
            }
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.release_memory();
    }
}

fn overloaded() -> Denial {
    Reason::Overloaded
        .because("the gateway holds too many unfinished requests")
        .hint("see `limits.request_memory_bytes`")
}
