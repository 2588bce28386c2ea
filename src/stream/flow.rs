//! When each side of a stream pauses and when it goes on.

use std::mem;

use postern_engine::base::platform::Level;
use postern_engine::{Event, Interest, Side};
use proxy_wasm::types::Action;

use super::pipe::{SAFE_BYTES, SPARE_BYTES};
use super::{Stage, Stream};
use crate::platform::log;

/// Envoy's default `per_connection_buffer_limit_bytes`.
const USUAL_BUFFER_LIMIT: usize = 1 << 20;

/// More of a client's bytes than this may be the start of a burst, which must bypass the buffer with the limit.
const SMALL_READ_BYTES: usize = 16 << 10;

impl Stream {
    pub(super) fn may_release_request(&self) -> bool {
        match self.interest(Side::Request) {
            Interest::Discard => false,
            Interest::Pass => true,
            _ if self.request.is_released => true,
            // A body that came while the headers were paused shows that the host holds them, whatever is configured.
            Interest::Whole { .. } => {
                let is_untouched = !self.request.have_headers_left && !self.request.is_writable();
                is_untouched && !self.worker.host.holds_headers(&self.worker.authorizer.config)
            }
            Interest::Hold | Interest::Chunks => false,
        }
    }

    pub(super) fn end_request_body(&mut self) -> Action {
        if self.exchange.is_socket() && self.stage == Stage::Running {
            return self.end_client_frames();
        }
        if !self.may_release_request() {
            return self.request.pause();
        }
        self.request.flush(false);
        self.request.proceed(false)
    }

    /// On a route with an `internal_redirect_policy`, frames that have left would be read again with the new ones.
    pub(super) fn skip_sent_frames(&mut self) {
        if self.keeps_sent == Some(false) || !self.exchange.is_socket() {
            return;
        }
        let earlier = mem::replace(&mut self.received, self.worker.host.received_bytes());
        let Some(fresh) = self.received.zip(earlier).map(|(now, earlier)| now.saturating_sub(earlier) as usize) else {
            return;
        };
        self.keeps_sent = self.keeps_sent.or(self.request.has_kept_flushed(fresh));
        if self.keeps_sent == Some(true) {
            self.request.skip_to(fresh);
        }
    }

    /// The client's side of a socket is kept writable, so that an idle socket can be sent a ping before it is closed.
    fn end_client_frames(&mut self) -> Action {
        let owed = self.exchange.backlog(Side::Request).bytes;
        if !self.request.is_released {
            self.request.reserve(if owed > 0 { owed + SPARE_BYTES } else { 0 });
            return self.request.pause();
        }
        let is_small = self.request.held_bytes().max(owed) <= SMALL_READ_BYTES;
        let is_emptied = self.request.is_emptied() && !self.request.has_ended;
        self.request.flush(false);
        if is_small && is_emptied {
            self.request.pause()
        } else {
            self.request.proceed(is_small || self.request.unsent() > 0)
        }
    }

    pub(super) fn end_response_body(&mut self) -> Action {
        let is_socket = self.exchange.is_socket();
        let owed = self.exchange.backlog(Side::Response).bytes + self.response.unsent();
        // Replies that are waiting can then be written by a timer. More than surely fits waits for the next read.
        let keeps_room = is_socket && owed > 0 && owed + SPARE_BYTES <= SAFE_BYTES && !self.response.has_ended;
        if (keeps_room && self.response.is_emptied()) || self.must_hold_response() {
            let most = self.worker.authorizer.config.limits.body_bytes.max(USUAL_BUFFER_LIMIT);
            self.response.reserve(owed.saturating_add(SPARE_BYTES).min(most));
            return self.response.pause();
        }
        self.flush_response();
        if self.is_reset() {
            self.response.pause()
        } else {
            self.response.proceed(is_socket && self.response.unsent() > 0)
        }
    }

    /// Whether a response that is being filtered must wait, in the callback that is running or else where it is.
    pub(super) fn must_hold_response(&self) -> bool {
        let (pipe, host) = (&self.response, self.worker.host);
        if self.interest(Side::Response) != Interest::Chunks || self.exchange.is_socket() || !host.holds_responses() {
            return false;
        }
        let backlog = self.exchange.backlog(Side::Response);
        match (pipe.is_writable(), pipe.have_headers_left) {
            (true, _) | (false, true) if pipe.has_ended => true,
            (false, true) => false,
            // Envoy adds its next read, of up to a megabyte, to a paused buffer, and responds 500 if that overflows.
            (true, left) if backlog.needs_input && (left || pipe.is_released) => false,
            // Holding on until there is something to send keeps a 502 possible.
            (true, _) => pipe.unsent() == 0 && backlog.bytes <= SAFE_BYTES,
            (false, false) => {
                let is_long = self.still_announced.is_some_and(|bytes| bytes > SAFE_BYTES as u64);
                !backlog.needs_input || (host.holds_headers(&self.worker.authorizer.config) && !is_long)
            }
        }
    }

    pub(super) fn flush_response(&mut self) {
        match self.interest(Side::Response) {
            Interest::Pass => self.response.pass_unread(),
            Interest::Chunks => {}
            Interest::Whole { .. } | Interest::Hold | Interest::Discard => self.response.discard(),
        }
        if self.response.is_writable() {
            self.response.flush(!self.response.have_headers_left && !self.response.has_ended);
        }
        if self.response.has_ended
            && self.response.unsent() > 0
            && (self.response.is_writable() || self.response.have_headers_left)
        {
            log(Level::Warn, "postern: a response is cut off: more of it had to wait than the proxy can hold");
            self.abort();
        }
    }

    pub(super) fn has_unsent_frames(&self) -> bool {
        [&self.request, &self.response].iter().any(|pipe| pipe.unsent() > 0 && pipe.is_writable())
            && self.exchange.is_socket()
    }

    /// Lets go on what has been released outside its own callbacks, and tells the exchange what is still held.
    pub(super) fn settle(&mut self) {
        let is_socket = self.exchange.is_socket();
        let has_frames = |pipe: &super::Pipe| {
            is_socket
                && pipe.is_writable()
                && !pipe.is_resuming
                && (pipe.unsent() > 0 || (pipe.is_released && pipe.held_bytes() > 0))
        };
        if self.stage != Stage::Aborted {
            if (self.request.is_stopped && self.may_release_request()) || has_frames(&self.request) {
                if self.request.is_writable() {
                    self.request.flush(false);
                }
                self.request.resume();
            }
            // After a resume Envoy treats the next chunk as paused, with no room kept. So that chunk does the resuming.
            let awaits_chunk = self.response.is_writable() && !self.response.has_ended;
            if has_frames(&self.response)
                || (self.response.is_stopped && !is_socket && !awaits_chunk && !self.must_hold_response())
            {
                self.flush_response();
                if self.stage != Stage::Aborted {
                    self.response.resume();
                }
            }
        }
        (self.request.is_resuming, self.response.is_resuming) = (false, false);
        let buffered = self.request.held_bytes() + self.response.held_bytes();
        if buffered != self.buffered {
            self.buffered = buffered;
            self.exchange.handle(Event::Buffered(buffered));
        }
    }
}
