//! Writes what a guard keeps of the service's message: as one frame if it is short, and else in fragments.

use std::mem;

use super::message::{Message, Output};
use crate::base::{Denial, Reason};
use crate::stream::frame::{self, Opcode};

/// How much of a message is held before it is filtered, and again before it is sent.
pub(super) const PART_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Outgoing {
    /// Kept, and not yet sent.
    pub(super) kept: Vec<u8>,
    state: State,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Unsent,
    Begun,
    Dropped,
}

impl Outgoing {
    /// No other message may be written until this one ends.
    pub(super) fn has_begun(&self) -> bool {
        self.state == State::Begun
    }

    /// Whether `part` belongs to a message that has been dropped.
    pub(super) fn skips(&mut self, part: &Message<'_>) -> bool {
        if part.is_first {
            self.state = State::Unsent;
        }
        self.state == State::Dropped
    }

    /// `is_unchanged` says that all that was kept is what came.
    pub(super) fn send(&mut self, part: &Message<'_>, is_unchanged: bool, out: &mut Output<'_>) {
        if part.is_first && part.is_last && is_unchanged {
            self.kept = Vec::new();
            out.pass(part);
        } else if part.is_last || self.kept.len() > PART_BYTES {
            let opcode = if self.has_begun() { Opcode::Continuation } else { Opcode::Text };
            frame::write_fragment(opcode, part.is_last, None, &mem::take(&mut self.kept), out.bytes());
            self.state = if part.is_last { State::Unsent } else { State::Begun };
        }
    }

    pub(super) fn drop_message(&mut self) -> Result<(), Denial> {
        if self.has_begun() {
            let cause = "a long message of the service's went wrong after its start had left";
            return Err(Reason::BadMessage.because(cause));
        }
        *self = Self { kept: Vec::new(), state: State::Dropped };
        Ok(())
    }
}
