//! When each side of a stream pauses and when it goes on.

use postern_engine::{Event, Interest, Level, Side};
use proxy_wasm::types::Action;

use super::pipe::{SAFE_BYTES, SPARE_BYTES};
use super::{Stage, Stream};
use crate::{host::envoy::is_routed, platform::log};

/// Envoy's default `per_connection_buffer_limit_bytes`.
const USUAL_BUFFER_LIMIT: usize = 1 << 20;

/// More of a client's bytes than this may be the start of a burst, which must bypass the buffer with the limit.
const SMALL_READ_BYTES: usize = 16 << 10;

impl Stream {
    pub(super) fn may_release_request(&self) -> bool {
        match self.interest(Side::Request) {
            Interest::Discard => false,
            Interest::Pass => !self.request.is_resuming,
            _ if self.request.is_released => true,
            // A body that came while the headers were paused shows that the host holds them, whatever is configured.
            Interest::Whole { .. } => {
                !(self.request.have_headers_left || self.request.is_writable() || self.holds_headers())
            }
            Interest::Hold | Interest::Chunks => false,
        }
    }

    /// The client's side of a socket is kept writable, so that an idle socket can be sent a ping before it is closed.
    pub(super) fn end_request_body(&mut self) -> Action {
        let (is_socket, owed) = (self.exchange.is_socket(), self.exchange.backlog(Side::Request).bytes);
        let is_exposed = self.request.have_headers_left && self.worker.host.profile().capabilities.streams_requests;
        let withholds = is_exposed && self.interest(Side::Response) == Interest::Hold; // An enforced verdict is due.
        let (may_go, pipe) = (self.may_release_request(), &mut self.request);
        let is_small = is_socket && pipe.held_bytes().max(owed) <= SMALL_READ_BYTES;
        match (may_go, is_socket) {
            (false, true) => return pipe.reserve(if owed > 0 { owed + SPARE_BYTES } else { 0 }),
            (false, false) if withholds => return pipe.withhold(),
            (false, false) => return pipe.pause(),
            (true, _) => pipe.flush(),
        }
        pipe.proceed(is_small || !pipe.outbox.is_empty())
    }

    pub(super) fn end_response_body(&mut self) -> Action {
        let is_socket = self.exchange.is_socket();
        let owed = self.exchange.backlog(Side::Response).bytes + self.response.outbox.len();
        // Replies that are waiting can then be written by a timer. More than surely fits waits for the next read.
        let keeps_room = is_socket && owed > 0 && owed + SPARE_BYTES <= SAFE_BYTES && !self.response.has_ended;
        if (keeps_room && self.response.seen > 0 && self.response.outbox.is_empty()) || self.must_hold_response() {
            let most = self.worker.authorizer.config.limits.body_bytes.max(USUAL_BUFFER_LIMIT);
            return self.response.reserve(owed.saturating_add(SPARE_BYTES).min(most));
        }
        self.flush_response();
        let has_more = is_socket && !self.response.outbox.is_empty();
        if self.is_reset() { self.response.pause() } else { self.response.proceed(has_more) }
    }

    /// Whether a response that is being filtered must wait, in the callback that is running or else where it is.
    pub(super) fn must_hold_response(&self) -> bool {
        let (pipe, can_hold) = (&self.response, self.worker.host.profile().capabilities.controls_responses);
        if self.interest(Side::Response) != Interest::Chunks || self.exchange.is_socket() || !can_hold {
            return false;
        }
        let backlog = self.exchange.backlog(Side::Response);
        match (pipe.is_writable(), pipe.have_headers_left) {
            (true, _) | (false, true) if pipe.has_ended => true,
            (false, true) => false,
            // Envoy adds its next read, of up to a megabyte, to a paused buffer, and responds 500 if that overflows.
            (true, left) if backlog.needs_input && (left || pipe.is_released) => false,
            // Holding on until there is something to send keeps a 502 possible.
            (true, _) => pipe.outbox.is_empty() && backlog.bytes <= SAFE_BYTES,
            (false, false) => {
                let is_long = self.still_announced.is_some_and(|bytes| bytes > SAFE_BYTES as u64);
                !backlog.needs_input || (self.holds_headers() && !is_long)
            }
        }
    }

    pub(super) fn flush_response(&mut self) {
        match self.interest(Side::Response) {
            Interest::Pass => self.response.pass_unread(),
            Interest::Chunks => {}
            Interest::Whole { .. } | Interest::Hold | Interest::Discard => self.response.discard(),
        }
        let pipe = &mut self.response;
        pipe.flush();
        if pipe.has_ended && !pipe.outbox.is_empty() && (pipe.is_writable() || pipe.have_headers_left) {
            log(Level::Warn, "postern: a response is cut off: more of it had to wait than the proxy can hold");
            self.abort();
        }
    }

    /// nginx sends the service nothing until the body's callback has returned, so Kong needs no such thing.
    fn holds_headers(&self) -> bool {
        self.worker.authorizer.config.hold_headers && self.worker.host.profile().capabilities.streams_requests
    }

    /// Lets go on what has been released outside its own callbacks, and tells the exchange what is still held.
    pub(super) fn settle(&mut self) {
        let (is_socket, pipe) = (self.exchange.is_socket(), &mut self.request);
        let is_exposed = pipe.have_headers_left && self.worker.host.profile().capabilities.streams_requests;
        (is_exposed && pipe.has_ended && pipe.is_stopped).then(|| pipe.was_routed_at_end.get_or_insert_with(is_routed));
        let may_go = self.request.is_stopped && self.may_release_request();
        if self.stage != Stage::Aborted && (may_go || (is_socket && self.request.can_flush())) {
            self.request.flush();
            self.request.resume();
        }
        // After a resume Envoy treats the next chunk as paused, with no room kept. So that chunk does the resuming.
        let awaits_chunk = self.response.is_writable() && !self.response.has_ended;
        let may_go = !is_socket && self.response.is_stopped && !awaits_chunk && !self.must_hold_response();
        if may_go || (is_socket && self.response.can_flush()) {
            self.flush_response();
            (self.stage != Stage::Aborted).then(|| self.response.resume());
        }
        (self.request.is_resuming, self.response.is_resuming) = (false, false);
        let spare = self.request.outbox.capacity() - self.request.outbox.len();
        let buffered = self.request.held_bytes() + spare + self.response.held_bytes();
        if buffered != std::mem::replace(&mut self.buffered, buffered) {
            self.exchange.handle(Event::Buffered(buffered));
        }
    }
}
