//! The callbacks of one HTTP stream.

use std::cell::RefCell;
use std::rc::Rc;

use postern_engine::{Event, Interest, Response, Side};
use proxy_wasm::traits::{Context, HttpContext};
use proxy_wasm::types::{Action, MapType};

use super::Stream;
use crate::host;
use crate::root::Worker;

/// The SDK owns this, and the root keeps a weak handle to the stream inside.
pub struct StreamContext(Rc<RefCell<Stream>>);

impl StreamContext {
    pub fn new(id: u32, worker: &Rc<Worker>) -> Self {
        let stream = Rc::new(RefCell::new(Stream::new(id, worker.clone())));
        worker.streams.borrow_mut().push(Rc::downgrade(&stream));
        Self(stream)
    }

    fn step(&self, callback: impl FnOnce(&mut Stream) -> Action) -> Action {
        let stream = &mut *self.0.borrow_mut();
        let action = callback(stream);
        stream.settle();
        action
    }
}

impl HttpContext for StreamContext {
    fn on_http_request_headers(&mut self, count: usize, ends: bool) -> Action {
        self.step(|stream| {
            let Worker { host, authorizer, .. } = &*stream.worker;
            stream.unbar = host.bar_request();
            let headers = host.headers(MapType::HttpRequestHeaders, count);
            let headers_unreadable = headers.is_none();
            let head = host.read_request(headers.unwrap_or_default(), ends, &authorizer.config);
            stream.report(Event::Request { head, headers_unreadable });
            stream.request.end_headers(!stream.may_release_request())
        })
    }

    fn on_http_request_body(&mut self, size: usize, ends: bool) -> Action {
        self.step(|stream| {
            stream.request.enter(size, ends, stream.exchange.is_socket());
            stream.run();
            stream.end_request_body()
        })
    }

    fn on_http_request_trailers(&mut self, _: usize) -> Action {
        self.step(|stream| {
            stream.request.has_news = true;
            stream.report_trailers(Side::Request);
            // Envoy drops a paused body that goes on with trailers which had to wait. So a tick does the resuming.
            let (passes, pipe) = (stream.interest(Side::Request) == Interest::Pass, &mut stream.request);
            pipe.is_resuming = passes && pipe.have_headers_left && pipe.held_bytes() > 0;
            let goes_on = stream.may_release_request();
            // A later filter that is still waiting may send on the buffer and the trailers before that tick.
            (goes_on || (stream.request.is_resuming && !host::envoy::is_routed())).then(|| stream.request.flush());
            stream.request.end_headers(!goes_on)
        })
    }

    fn on_http_response_headers(&mut self, count: usize, end: bool) -> Action {
        self.step(|stream| {
            (stream.response_headers, stream.response.has_ended) = (Some(count), end);
            let (host, interest) = (stream.worker.host, stream.interest(Side::Response));
            let is_read = stream.exchange.reads_response_head();
            let head = is_read.then(|| host.head(MapType::HttpResponseHeaders, count)).flatten();
            let filtered = head.as_ref().filter(|_| interest == Interest::Chunks);
            stream.still_announced = filtered.and_then(|(_, headers)| headers.content_length());
            let from_proxy = interest == Interest::Hold && host.response_is_proxy_error();
            stream.report(Event::Response { head, from_proxy, end });
            stream.response.end_headers(stream.must_hold_response() || stream.is_reset())
        })
    }

    fn on_http_response_body(&mut self, size: usize, ends: bool) -> Action {
        self.step(|stream| {
            stream.response.enter(size, ends, false);
            if let Some(bytes) = stream.still_announced.as_mut().filter(|_| !stream.exchange.is_socket()) {
                *bytes = bytes.saturating_sub(stream.response.unread() as u64);
                stream.response.has_ended |= *bytes == 0;
            }
            stream.run();
            stream.end_response_body()
        })
    }

    fn on_http_response_trailers(&mut self, _: usize) -> Action {
        self.step(|stream| {
            stream.report_trailers(Side::Response);
            let must_hold = stream.must_hold_response();
            (!must_hold).then(|| stream.flush_response());
            stream.response.end_headers(must_hold || stream.is_reset())
        })
    }
}

impl Context for StreamContext {
    fn on_http_call_response(&mut self, token: u32, header_count: usize, body_size: usize, _: usize) {
        let mut stream = self.0.borrow_mut();
        if let Some(call) = stream.call.filter(|call| call.token == token) {
            stream.on_call_result(call.collect(header_count, body_size));
        }
    }
}

/// For a host that sends requests although the configuration was refused.
pub struct Unconfigured;

impl Context for Unconfigured {}

impl HttpContext for Unconfigured {
    fn on_http_request_headers(&mut self, _: usize, _: bool) -> Action {
        host::send_reply(&Response::new(503, "text/plain", "the authorization filter has no valid configuration\n"));
        Action::Pause
    }

    fn on_http_request_body(&mut self, _: usize, _: bool) -> Action {
        Action::Pause
    }
}
