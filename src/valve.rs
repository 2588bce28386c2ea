//! Resuming one direction of a stream from outside its callbacks.
//!
//! Envoy puts the next read into the buffer that was paused. Releases from before its fix of August 2026 then
//! leave that read there, although the filter lets it go on. A second resume sends it.

use proxy_wasm::hostcalls;
use proxy_wasm::types::{Action, Status};

pub struct Valve {
    resume: fn() -> Result<(), Status>,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Flowing,
    /// By a body callback.
    Paused,
    Resumed,
}

impl Valve {
    pub fn of_request() -> Self {
        Self { resume: hostcalls::resume_http_request, state: State::Flowing }
    }

    pub fn of_response() -> Self {
        Self { resume: hostcalls::resume_http_response, state: State::Flowing }
    }

    pub fn resume(&mut self) {
        _ = (self.resume)();
        if self.state == State::Paused {
            self.state = State::Resumed;
        }
    }

    /// What a body callback is to answer, where it has decided on `action`.
    pub fn after_body(&mut self, action: Action, ends: bool) -> Action {
        let next = if action == Action::Continue { State::Flowing } else { State::Paused };
        if (std::mem::replace(&mut self.state, next), next) != (State::Resumed, State::Flowing) {
            return action;
        }
        _ = (self.resume)();
        // The resume carries the end of the stream, which must not be sent twice.
        if ends { Action::Pause } else { Action::Continue }
    }
}
