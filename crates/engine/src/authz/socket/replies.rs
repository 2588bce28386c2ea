//! Puts the replies to refused messages into the service's stream, in order.
//!
//! A proxy lets a filter write towards the client only while the service is sending. So a refused message is
//! replaced by a ping, and the service's pong wakes the filter up. A pong can overtake the response to an earlier
//! request, and a service may respond to only its latest ping, so the order is kept here and not left to the pongs.

use std::collections::VecDeque;
use std::rc::Rc;

use super::message::{Message, Output};
use crate::base::Time;
use crate::stream::frame::{self, Mask, Opcode};

/// The number of a client's message on its socket, from 1.
pub type Turn = u64;

/// How long a reply waits for the responses to earlier messages.
const MAX_WAIT_SECONDS: f64 = 5.0;
/// The memory that waiting replies may take.
const MAX_HELD_BYTES: usize = 1 << 20;
const FRAME_HEADER_BYTES: usize = 4;
/// Starts the payload of the filter's own pings. The turn follows.
const PING_MARK: &[u8] = b"postern";

#[derive(Debug, Default)]
pub(super) struct Replies {
    held: VecDeque<Held>,
    held_bytes: usize,
    /// What they will take as frames, where each repeats its text. Zero where none waits.
    pub(super) wire_bytes: usize,
    /// The latest passed message that the service responds to only if it fails.
    last_publish: Turn,
    /// The service has dealt with everything up to here.
    confirmed: Turn,
    /// The refused message for which a ping is still to be written, and its mask.
    ping_due: Option<(Turn, Mask)>,
    /// The client's own latest ping, until it has its pong, and the turn before it.
    client_ping: Option<(Turn, Box<[u8]>)>,
}

#[derive(Debug)]
struct Held {
    turn: Turn,
    after: Turn,
    deadline: Time,
    text: Rc<str>,
    bytes: usize,
}

impl Replies {
    /// Queues a reply. Returns false where too many are waiting.
    #[must_use]
    pub(super) fn hold(&mut self, turn: Turn, mask: Mask, text: &str, now: Time) -> bool {
        let repeated = self.held.back().filter(|last| *last.text == *text).map(|last| Rc::clone(&last.text));
        let bytes = size_of::<Held>() + if repeated.is_some() { 0 } else { text.len() };
        self.wire_bytes += FRAME_HEADER_BYTES + text.len();
        let text = repeated.unwrap_or_else(|| text.into());
        self.held.push_back(Held { turn, after: self.last_publish, deadline: now + MAX_WAIT_SECONDS, text, bytes });
        self.held_bytes += bytes;
        self.ping_due = Some((turn, mask));
        self.held_bytes <= MAX_HELD_BYTES
    }

    /// Writes one ping for all that was refused since the last one.
    pub(super) fn write_ping(&mut self, out: &mut Output<'_>) {
        if let Some((turn, mask)) = self.ping_due.take() {
            frame::write(Opcode::Ping, Some(mask), &[PING_MARK, &turn.to_be_bytes()].concat(), out.bytes());
        }
    }

    /// For a host that needs no wake-up. A pong is still needed to learn that the service has read a publish.
    pub(super) fn spare_ping(&mut self) {
        self.ping_due.take_if(|_| self.last_publish <= self.confirmed);
    }

    pub(super) fn note_passed(&mut self, turn: Turn, mask: Mask, is_publish: bool, now: Time) {
        // Another wake-up is needed where the first came too early for a reply that is now overdue.
        if self.held.front().is_some_and(|held| held.deadline <= now) {
            self.ping_due = Some((turn - 1, mask));
        }
        if is_publish {
            self.last_publish = turn;
        }
    }

    /// Passes on a control frame that the client has sent after this turn.
    pub(super) fn pass_control(&mut self, turn: Turn, message: &Message<'_>, out: &mut Output<'_>) {
        if message.opcode == Opcode::Ping {
            self.client_ping = Some((turn, Box::from(&*message.payload)));
        }
        self.write_ping(out);
        out.pass(message);
    }

    pub(super) fn confirm(&mut self, turn: Turn) {
        self.confirmed = self.confirmed.max(turn);
    }

    /// Reads a pong. Returns true where it responds to the filter and is not for the client.
    pub(super) fn take_pong(&mut self, payload: &[u8], out: &mut Output<'_>) -> bool {
        if let Some((turn, _)) = self.client_ping.take_if(|(_, asked)| **asked == *payload) {
            self.confirm(turn);
            return false;
        }
        let Some(Ok(turn)) = payload.strip_prefix(PING_MARK).map(<[u8; 8]>::try_from) else { return false };
        let turn = Turn::from_be_bytes(turn);
        self.confirm(turn);
        // Our ping may have displaced the client's, and clients give up on a socket that owes them a pong.
        if let Some((_, asked)) = self.client_ping.take_if(|(before, _)| *before < turn) {
            frame::write(Opcode::Pong, None, &asked, out.bytes());
        }
        true
    }

    /// Writes the replies that need wait no longer. `pending` is the oldest request that the service owes a
    /// response to.
    pub(super) fn release(&mut self, pending: Option<Turn>, now: Time, out: &mut Output<'_>) {
        let is_due = |held: &mut Held| {
            held.deadline <= now || (held.after <= self.confirmed && pending.is_none_or(|oldest| oldest > held.turn))
        };
        while let Some(held) = self.held.pop_front_if(is_due) {
            frame::write(Opcode::Text, None, held.text.as_bytes(), out.bytes());
            self.held_bytes -= held.bytes;
            self.wire_bytes -= FRAME_HEADER_BYTES + held.text.len();
        }
        if self.held.is_empty() {
            self.held = VecDeque::new();
        }
    }
}
