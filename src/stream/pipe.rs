//! One side's body in the host's buffer: reading it, writing it, pausing it and resuming it.
//!
//! Envoy lets a filter write to a side only in that side's callback, or from its pause until the next callback.
//! During that time the bytes are in a buffer with a limit that cannot be asked for. If a write takes the buffer past
//! its limit, Envoy ends the stream from inside the write, which traps the module and crashes the proxy. So the room
//! for a later write is taken with filler when pausing, where going past the limit fails only the stream.

use std::mem;

use postern_engine::Edit;
use proxy_wasm::hostcalls;
use proxy_wasm::types::{Action, BufferType, MapType};

use crate::host::{self, envoy};

/// What any such buffer is taken to have room for: Envoy advises a limit of 32 KiB at the edge.
pub const SAFE_BYTES: usize = 24 << 10;

/// Room for an error reply, or for what the filter adds to the bytes that it has read.
pub const SPARE_BYTES: usize = 4 << 10;

/// This and a last HTTP/2 frame fit into any buffer. Up to it a side stays paused, so that trailers find it writable.
const SHORT_BODY_BYTES: usize = SAFE_BYTES - (16 << 10);

#[derive(Default)]
pub struct Pipe {
    is_response: bool,
    state: State,
    /// All that is in the host's buffer.
    size: usize,
    /// How much of that is filler, or has been reported.
    pub seen: usize,
    /// The most that the buffer with the limit is known to take.
    room: usize,
    /// From where on the buffer holds what the exchange may still pass as it is.
    passable: usize,
    /// To be written as soon as the host allows.
    pub outbox: Vec<u8>,
    /// The exchange has let something go since the host was last told, if only the headers.
    pub is_released: bool,
    /// Bytes or the end have come, and were not yet reported.
    pub has_news: bool,
    pub has_ended: bool,
    pub have_headers_left: bool,
    /// All of this side has left.
    pub is_complete: bool,
    /// The last callback has paused the side, and it has not been resumed.
    pub is_stopped: bool,
    is_in_callback: bool,
    /// The host resumes only once the running callback has returned. Until then the buffer must stay as it is.
    pub is_resuming: bool,
    /// How much of what has left may still be in the buffer with the limit.
    flushed: usize,
    keeps_nothing: bool,
    received: u64,
    pub was_routed_at_end: Option<bool>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    /// Reads bypass the buffer with the limit.
    #[default]
    Flowing,
    /// The last body callback has returned a pause.
    Paused,
    /// From outside a callback. The next read still goes through that buffer.
    Resumed,
}

impl Pipe {
    pub fn new(is_response: bool) -> Self {
        Self { is_response, room: SAFE_BYTES, ..Self::default() }
    }

    /// Starts a body callback, in which the host's buffer has `size` bytes.
    pub fn enter(&mut self, size: usize, ends: bool, is_socket: bool) {
        let grown = size.saturating_sub(self.size);
        let received = (self.may_hold_sent() && !self.has_ended).then(envoy::received_bytes).flatten();
        let fresh = received.and_then(|all| all.checked_sub(self.received)).unwrap_or(grown as u64);
        // An earlier filter may change a body's length, so there only an exact match counts.
        let kept = grown.checked_sub(fresh as usize).filter(|kept| is_socket || *kept == self.flushed);
        self.size = size - received.and(kept).map_or(0, |kept| self.drop_sent(kept));
        (self.received, self.has_news, self.is_in_callback) = (self.received + fresh, true, true);
        self.has_ended |= ends;
        self.room = self.room.max(if self.state == State::Flowing { 0 } else { size });
    }

    /// While Envoy's router may retry or redirect, it leaves what it has sent in the buffer, and would send it again.
    fn may_hold_sent(&self) -> bool {
        !self.is_response && self.state != State::Flowing && self.flushed > 0 && !self.keeps_nothing
    }

    /// Returns how many bytes were dropped. Until the router has the request, a later filter is still holding them.
    fn drop_sent(&mut self, kept: usize) -> usize {
        (self.keeps_nothing, self.flushed) = (kept == 0, 0);
        let dropped = if kept > 0 && envoy::is_routed() { kept } else { 0 };
        host::replace_buffer(self.buffer(), dropped, &[]);
        dropped
    }

    pub fn unread(&self) -> usize {
        self.size.saturating_sub(self.seen)
    }

    /// The bytes that have come since the last read. `None` where the host does not show them.
    pub fn read(&mut self) -> Option<Vec<u8>> {
        let mut bytes = host::read_buffer(self.buffer(), self.size)?;
        bytes.drain(..self.seen.min(self.size));
        (self.passable, self.seen) = (self.seen, self.size);
        Some(bytes)
    }

    /// The body with all that was withheld. `None` where it could not be written back.
    pub fn read_whole(&mut self) -> Option<Vec<u8>> {
        let has_room = if self.state == State::Flowing { self.is_in_callback } else { self.held_bytes() <= self.room };
        let rest = self.read().filter(|_| has_room || self.outbox.is_empty())?;
        Some(if self.outbox.is_empty() { rest } else { [&*self.outbox, &rest].concat() })
    }

    /// Ends a body callback, and takes the unchecked bytes out of the host's buffer. Envoy's filters share that, and
    /// a later one that has made the headers wait would send on whatever is in it.
    pub fn withhold(&mut self) -> Action {
        self.seen = self.passable;
        let bytes = self.read().unwrap_or_default();
        self.outbox.extend(bytes);
        if self.has_ended || self.outbox.len() <= SHORT_BODY_BYTES {
            return self.reserve(if self.has_ended { self.outbox.len() } else { 0 });
        }
        self.write(&[]);
        self.discard();
        self.proceed(false)
    }

    /// Whether a later filter has sent on the buffer and the end of a paused request, so that nothing may follow.
    pub fn is_overtaken(&self) -> bool {
        self.was_routed_at_end == Some(false) && envoy::is_routed()
    }

    /// Lets the last read go on as it is, with all that is unread.
    pub fn pass(&mut self) {
        (self.is_released, self.seen) = (true, self.passable);
        self.pass_unread();
    }

    pub fn pass_unread(&mut self) {
        if self.unread() > 0 && (self.seen > 0 || !self.outbox.is_empty()) {
            let unread = self.read().unwrap_or_default();
            self.send(unread);
        }
    }

    pub fn send(&mut self, bytes: Vec<u8>) {
        (self.is_released, self.passable) = (true, self.seen);
        if self.outbox.is_empty() { self.outbox = bytes } else { self.outbox.extend(bytes) }
    }

    /// Drops what is in the host's buffer.
    pub fn discard(&mut self) {
        (self.passable, self.seen) = (self.size, self.size);
    }

    pub fn is_writable(&self) -> bool {
        self.is_in_callback || self.state != State::Flowing
    }

    /// Whether something can be written and resumed now, outside the side's callbacks.
    pub fn can_flush(&self) -> bool {
        self.is_writable() && !self.is_resuming && (!self.outbox.is_empty() || (self.is_released && self.size > 0))
    }

    /// What the host and this hold between callbacks.
    pub fn held_bytes(&self) -> usize {
        self.size + self.outbox.len()
    }

    /// Leaves only filler in the buffer, so that `room` bytes can be written later, and pauses.
    pub fn reserve(&mut self, room: usize) -> Action {
        let filler = if self.state == State::Flowing { room } else { room.min(self.room) };
        self.write(&vec![b' '; filler]);
        self.discard();
        self.pause()
    }

    /// Puts into the buffer what is to leave, as far as it fits. Behind held headers it has the limit too.
    pub fn flush(&mut self) {
        if !self.is_writable() || self.is_overtaken() {
            return;
        }
        if !self.is_in_callback && self.may_hold_sent() {
            let all = hostcalls::get_buffer(self.buffer(), 0, usize::MAX).ok().flatten().unwrap_or_default();
            self.drop_sent(all.len().saturating_sub(self.size));
        }
        if self.seen > 0 || !self.outbox.is_empty() {
            let is_unlimited = self.state == State::Flowing && (self.have_headers_left || self.has_ended);
            let later = self.outbox.split_off(self.outbox.len().min(if is_unlimited { usize::MAX } else { self.room }));
            let now = mem::replace(&mut self.outbox, later);
            self.write(&now);
        }
        self.flushed = self.flushed.saturating_add(self.size);
        (self.size, self.seen, self.passable) = (0, 0, 0);
    }

    /// Lets a paused side go on from outside its callbacks.
    pub fn resume(&mut self) {
        // A retry would lack the bytes that leave now, since they are dropped when more come.
        if !self.is_response && !self.have_headers_left && !self.has_ended && self.flushed > 0 {
            host::edit_headers(MapType::HttpRequestHeaders, &Edit::Set("x-envoy-max-retries".into(), "0".into()));
        }
        (!self.is_overtaken()).then(|| self.resume_host());
        self.note_gone();
        self.state = if self.state == State::Flowing { State::Flowing } else { State::Resumed };
    }

    /// Ends a body callback with a pause.
    pub fn pause(&mut self) -> Action {
        (self.state, self.room, self.is_in_callback) = (State::Paused, self.room.max(self.size), false);
        self.end_headers(true)
    }

    /// Ends a callback for headers or trailers.
    pub fn end_headers(&mut self, pauses: bool) -> Action {
        if pauses {
            (self.is_stopped, self.is_released) = (true, false);
            return Action::Pause;
        }
        self.note_gone();
        Action::Continue
    }

    /// Ends a body callback, and lets what was flushed go on. With `stays_writable`, a side that can be written to
    /// from outside its callbacks stays so.
    pub fn proceed(&mut self, stays_writable: bool) -> Action {
        let stays = stays_writable && self.state != State::Flowing && !self.has_ended;
        // Envoy releases from before August 2026 leave the first read after a resume in the buffer.
        let resumes = stays || self.state == State::Resumed;
        resumes.then(|| self.resume_host());
        // What the resume carries must not be sent twice: the end of the stream, or what the router keeps.
        let pauses = stays || (resumes && (self.has_ended || self.may_hold_sent()));
        (self.state, self.is_in_callback) = (if pauses { State::Paused } else { State::Flowing }, false);
        self.note_gone();
        if pauses { Action::Pause } else { Action::Continue }
    }

    fn write(&mut self, bytes: &[u8]) {
        host::replace_buffer(self.buffer(), self.size, bytes);
        self.size = bytes.len();
    }

    fn note_gone(&mut self) {
        (self.have_headers_left, self.is_stopped, self.is_released) = (true, false, false);
        self.is_complete = self.has_ended && self.outbox.is_empty();
    }

    fn resume_host(&mut self) {
        self.is_resuming = true;
        _ = if self.is_response { hostcalls::resume_http_response() } else { hostcalls::resume_http_request() };
    }

    fn buffer(&self) -> BufferType {
        if self.is_response { BufferType::HttpResponseBody } else { BufferType::HttpRequestBody }
    }
}
