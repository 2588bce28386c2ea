//! One side's body in the host's buffer: reading it, writing it, pausing it and resuming it.
//!
//! Envoy lets a filter write to a side only in that side's callback, or from its pause until the next callback.
//! During that time the bytes are in a buffer with a limit that cannot be asked for. If a write takes the buffer past
//! its limit, Envoy ends the stream from inside the write, which traps the module and crashes the proxy. So the room
//! for a later write is taken with filler when pausing, where going past the limit fails only the stream.

use std::mem;

use postern_engine::Side;
use proxy_wasm::hostcalls;
use proxy_wasm::types::{Action, BufferType};

use crate::host;

/// What any such buffer is taken to have room for: Envoy advises a limit of 32 KiB at the edge.
pub const SAFE_BYTES: usize = 24 << 10;

/// Room for an error reply, or for what the filter adds to the bytes that it has read.
pub const SPARE_BYTES: usize = 4 << 10;

pub struct Pipe {
    side: Side,
    state: State,
    /// All that is in the host's buffer.
    size: usize,
    /// How much of that is filler, or has been reported.
    seen: usize,
    /// The most that the buffer with the limit is known to take.
    room: usize,
    /// From where on the buffer holds what the exchange may still pass as it is.
    passable: usize,
    /// To be written as soon as the host allows.
    outbox: Vec<u8>,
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
    /// What the last flush has put in the buffer with the limit.
    flushed: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Reads bypass the buffer with the limit.
    Flowing,
    /// By a body callback.
    Paused,
    /// From outside a callback. The next read still goes through that buffer.
    Resumed,
}

impl Pipe {
    pub fn new(side: Side) -> Self {
        Self {
            side,
            state: State::Flowing,
            size: 0,
            seen: 0,
            room: SAFE_BYTES,
            passable: 0,
            outbox: Vec::new(),
            is_released: false,
            has_news: false,
            has_ended: false,
            have_headers_left: false,
            is_complete: false,
            is_stopped: false,
            is_in_callback: false,
            is_resuming: false,
            flushed: 0,
        }
    }

    /// Starts a body callback, in which the host's buffer has `size` bytes.
    pub fn enter(&mut self, size: usize, ends: bool) {
        (self.size, self.has_news, self.is_in_callback) = (size, true, true);
        self.has_ended |= ends;
        if self.state != State::Flowing {
            self.room = self.room.max(size);
        }
    }

    /// Whether the buffer still holds what was last flushed, given that `fresh` bytes have come since. `None` where
    /// that cannot be told.
    pub fn has_kept_flushed(&self, fresh: usize) -> Option<bool> {
        (self.flushed > 0).then(|| self.unread() == self.flushed + fresh)
    }

    /// Takes all but the last `fresh` bytes of the buffer as seen.
    pub fn skip_to(&mut self, fresh: usize) {
        self.seen = self.seen.max(self.size.saturating_sub(fresh));
        self.passable = self.seen;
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

    pub fn clear(&mut self) {
        self.outbox = Vec::new();
        self.discard();
    }

    /// Whether bytes were read, and nothing is to leave.
    pub fn is_emptied(&self) -> bool {
        self.seen > 0 && self.unread() == 0 && self.outbox.is_empty()
    }

    pub fn is_writable(&self) -> bool {
        self.is_in_callback || self.state != State::Flowing
    }

    pub fn unsent(&self) -> usize {
        self.outbox.len()
    }

    /// What the host and this hold between callbacks.
    pub fn held_bytes(&self) -> usize {
        self.size + self.outbox.len()
    }

    /// Leaves only filler in the buffer, so that `room` bytes can be written later. A pause must follow.
    pub fn reserve(&mut self, room: usize) {
        let filler = if self.state == State::Flowing { room } else { room.min(self.room) };
        self.write(&vec![b' '; filler]);
        self.discard();
    }

    /// Puts into the buffer what is to leave, as far as it fits. With `is_rationed`, that is only what surely fits.
    pub fn flush(&mut self, is_rationed: bool) {
        if self.seen > 0 || !self.outbox.is_empty() {
            let room = if self.state == State::Flowing && !is_rationed { usize::MAX } else { self.room };
            let later = self.outbox.split_off(self.outbox.len().min(room));
            let now = mem::replace(&mut self.outbox, later);
            self.write(&now);
        }
        self.flushed = if self.state == State::Flowing { 0 } else { self.size };
        (self.size, self.seen, self.passable) = (0, 0, 0);
    }

    /// Lets a paused side go on from outside its callbacks.
    pub fn resume(&mut self) {
        self.resume_host();
        self.note_gone();
        if self.state == State::Paused {
            self.state = State::Resumed;
        }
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
        if resumes {
            self.resume_host();
        }
        self.state = if stays { State::Resumed } else { State::Flowing };
        self.is_in_callback = false;
        self.note_gone();
        // The resume carries the end of the stream, which must not be sent twice.
        if stays || (resumes && self.has_ended) { Action::Pause } else { Action::Continue }
    }

    fn write(&mut self, bytes: &[u8]) {
        host::replace_buffer(self.buffer(), self.size.max(self.flushed), bytes);
        self.size = bytes.len();
    }

    fn note_gone(&mut self) {
        (self.have_headers_left, self.is_stopped, self.is_released) = (true, false, false);
        self.is_complete = self.has_ended && self.outbox.is_empty();
    }

    fn resume_host(&mut self) {
        self.is_resuming = true;
        _ = match self.side {
            Side::Request => hostcalls::resume_http_request(),
            Side::Response => hostcalls::resume_http_response(),
        };
    }

    fn buffer(&self) -> BufferType {
        match self.side {
            Side::Request => BufferType::HttpRequestBody,
            Side::Response => BufferType::HttpResponseBody,
        }
    }
}
