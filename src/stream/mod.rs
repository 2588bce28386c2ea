//! One request and its response: hands each of the host's callbacks to the stage that they are in.

mod limits;

use std::cell::RefCell;
use std::mem;
use std::rc::{Rc, Weak};

use postern_engine::authorizer::config::Mode;
use postern_engine::authz::response::ResponseFilter;
use postern_engine::authz::{Outcome, is_reserved_header};
use postern_engine::base::http::{Edit, Response};
use postern_engine::base::task::HostResponse;
use postern_engine::{Reason, RequestContext};
use proxy_wasm::traits::{Context, HttpContext};
use proxy_wasm::types::{Action, BufferType, MapType};

use crate::answer::Passage;
use crate::call::Ticket;
use crate::host;
use crate::request::{Judged, Trial, Undecided};
use crate::socket::{Declined, Relay};
use crate::valve::Valve;
use crate::worker::{Wait, Worker};

const UNANNOUNCED_BODY: &str = "the body must be checked, and on this host that needs a `Content-Length`";

pub struct Stream {
    pub id: u32,
    worker: Rc<Worker>,
    itself: Weak<RefCell<Self>>,
    stage: Stage,
    /// How many of the client's bytes the host holds behind undecided headers.
    buffered: usize,
    /// Allowed for having no body. Over HTTP/2, Kong does not tell beforehand of one without a length.
    bodiless: Option<Rc<RequestContext>>,
    /// To whom the stream's memory is counted.
    holder: String,
    is_counted: bool,
    request: Valve,
    response: Valve,
}

enum Stage {
    /// No headers have come. After a trap, Kong puts requests that were under way here too.
    Unseen,
    Judging(Box<Undecided>),
    /// The reply leaves at the next tick or callback.
    Refusing(Box<Response>),
    /// The filter has answered, or the service has declined an upgrade: nothing more of the request may pass.
    Replied,
    /// Allowed, with nothing left to check.
    Open,
    /// Allowed, and the answer is still to come.
    Expecting(Rc<RequestContext>, Box<dyn ResponseFilter>),
    Answering(Box<Passage>),
    /// An answer came ahead of the verdict: nothing more of either direction may pass.
    Overtaken(Box<Passage>),
    /// An allowed upgrade, before and after its 101.
    Socket(Box<Relay>),
}

impl Stream {
    pub fn relay(&mut self) -> Option<&mut Relay> {
        match &mut self.stage {
            Stage::Socket(relay) => Some(relay),
            _ => None,
        }
    }

    pub fn pending_call(&self) -> Option<Ticket> {
        match self.wait()? {
            Wait::Call(ticket) => Some(ticket),
            Wait::Bytes | Wait::Tick => None,
        }
    }

    /// Brings the tick or the answer that the stream was waiting for, outside any of its own HTTP callbacks.
    pub fn wake(&mut self, given: HostResponse) {
        if matches!(given, HostResponse::Tick) && self.refuse_overdue_body() {
            return;
        }
        if !matches!(
            (self.wait(), &given),
            (Some(Wait::Tick), HostResponse::Tick) | (Some(Wait::Call(_)), HostResponse::Call(_))
        ) {
            return;
        }
        match mem::replace(&mut self.stage, Stage::Replied) {
            Stage::Judging(undecided) => {
                let judged = undecided.resume(&self.worker, given);
                if self.follow(judged) == Action::Continue {
                    self.request.resume();
                }
            }
            Stage::Refusing(reply) => _ = self.reply(&reply),
            Stage::Answering(mut passage) => {
                if passage.wake(&self.worker, given) {
                    self.response.resume();
                }
                self.stage = Stage::Answering(passage);
            }
            Stage::Socket(mut relay) => {
                relay.wake(&self.worker, given);
                self.stage = Stage::Socket(relay);
            }
            other => self.stage = other,
        }
        self.resume_socket();
        self.ask_for_tick();
        self.count_memory();
    }

    /// Resumes each direction that the socket has released outside that direction's callbacks.
    pub fn resume_socket(&mut self) {
        let Stage::Socket(relay) = &mut self.stage else { return };
        if mem::take(&mut relay.resumes_request) {
            self.request.resume();
        }
        if mem::take(&mut relay.resumes_response) {
            self.response.resume();
        }
    }

    fn wait(&self) -> Option<Wait> {
        match &self.stage {
            Stage::Judging(undecided) => Some(undecided.wait),
            Stage::Refusing(_) => Some(Wait::Tick),
            Stage::Answering(passage) => passage.wait(),
            Stage::Socket(relay) => relay.wait(),
            _ => None,
        }
    }

    /// Runs a callback, and has the stream woken if that left it newly waiting for a tick.
    fn step(&mut self, callback: impl FnOnce(&mut Self) -> Action) -> Action {
        let was_asleep = matches!(self.wait(), Some(Wait::Tick));
        let action = callback(self);
        let action = self.keep_within_budget().unwrap_or(action);
        self.resume_socket();
        if !was_asleep {
            self.ask_for_tick();
        }
        action
    }

    fn ask_for_tick(&self) {
        if let Some(Wait::Tick) = self.wait() {
            self.worker.sleepers.borrow_mut().push(self.itself.clone());
        }
    }

    fn follow(&mut self, judged: Judged) -> Action {
        if let Judged::Decided(cx, Outcome::Forward(_)) = &judged {
            self.bodiless = cx.rests_on_empty_body().then(|| cx.clone());
        }
        let action;
        (self.stage, action) = match judged {
            Judged::Hold(undecided) => (Stage::Judging(Box::new(undecided)), Action::Pause),
            Judged::ReleaseHeaders(undecided) => (Stage::Judging(Box::new(undecided)), Action::Continue),
            Judged::Decided(_, Outcome::Forward(None)) => (Stage::Open, Action::Continue),
            Judged::Decided(cx, Outcome::Forward(Some(guard))) => (Stage::Expecting(cx, guard), Action::Continue),
            Judged::Decided(cx, Outcome::Socket(socket)) => {
                cx.take_edits().iter().for_each(|edit| self.worker.host.edit_request(edit));
                self.worker.sockets.borrow_mut().push(self.itself.clone());
                let mut relay = Box::new(Relay::new(socket));
                let action = relay.start(&self.worker, self.buffered);
                (Stage::Socket(relay), action)
            }
            Judged::Decided(_, Outcome::Reply(reply)) => return self.reply(&reply),
        };
        action
    }

    fn reply(&mut self, reply: &Response) -> Action {
        self.stage = Stage::Replied;
        host::send_reply(reply);
        Action::Pause
    }

    fn on_request_body(&mut self, size: Option<usize>, ends: bool) -> Action {
        if let Stage::Socket(relay) = &mut self.stage {
            return match size {
                Some(size) => relay.on_request_body(&self.worker, size),
                None => relay.on_request_trailers(),
            };
        }
        if let Some(cx) = self.bodiless.take_if(|_| size > Some(0)) {
            let outcome = cx.conclude(Err(Reason::UnreadableBody.because(UNANNOUNCED_BODY)));
            if let Outcome::Reply(reply) = outcome {
                return self.reply(&reply);
            }
        }
        match mem::replace(&mut self.stage, Stage::Replied) {
            Stage::Judging(undecided) => {
                self.buffered = size.unwrap_or(self.buffered);
                let judged = undecided.on_body(&self.worker, size, ends);
                self.follow(judged)
            }
            Stage::Refusing(reply) => self.reply(&reply),
            Stage::Unseen => self.reply(&self.unjudged()),
            stage => {
                let is_barred = matches!(stage, Stage::Replied | Stage::Overtaken(_));
                self.stage = stage;
                if is_barred { Action::Pause } else { Action::Continue }
            }
        }
    }

    fn on_answer_headers(&mut self, count: usize, ends: bool) -> Action {
        let worker = &self.worker;
        let overtaken = |reply| {
            let (passage, action) = Passage::replace(worker, reply, count, ends);
            (Stage::Overtaken(Box::new(passage)), action)
        };
        let action;
        (self.stage, action) = match mem::replace(&mut self.stage, Stage::Replied) {
            Stage::Expecting(cx, guard) => {
                self.holder = cx.holder();
                let (passage, action) = Passage::guard(worker, &cx, guard, count, ends);
                (Stage::Answering(Box::new(passage)), action)
            }
            Stage::Socket(mut relay) => match relay.on_answer_headers(worker) {
                Ok(action) => (Stage::Socket(relay), action),
                Err(Declined::Withheld(reply)) => overtaken(reply),
                Err(Declined::Passes) if worker.authorizer.config.mode == Mode::Audit => {
                    (Stage::Open, Action::Continue)
                }
                Err(Declined::Passes) => (Stage::Replied, Action::Continue),
            },
            stage @ (Stage::Unseen | Stage::Judging(_)) if worker.authorizer.config.mode == Mode::Audit => {
                (stage, Action::Continue)
            }
            Stage::Unseen | Stage::Judging(_) if worker.host.answer_is_proxy_error() => {
                (Stage::Replied, Action::Continue)
            }
            Stage::Refusing(reply) => overtaken(*reply),
            Stage::Unseen => overtaken(self.unjudged()),
            Stage::Judging(undecided) => {
                let denial =
                    Reason::EarlyResponse.because("the service answered before the request's body could be checked");
                overtaken(undecided.trial.cx.withhold_response(&denial.hint("`hold_headers` prevents this")))
            }
            stage => (stage, Action::Continue),
        };
        action
    }

    fn on_answer_body(&mut self, size: usize, ends: bool) -> Action {
        match &mut self.stage {
            Stage::Answering(passage) | Stage::Overtaken(passage) => passage.on_body(&self.worker, size, ends),
            Stage::Socket(relay) => relay.on_answer_body(size, ends),
            Stage::Unseen | Stage::Expecting(..) if self.worker.authorizer.config.mode == Mode::Enforce => {
                host::replace_buffer(BufferType::HttpResponseBody, size, &[]);
                Action::Continue
            }
            _ => Action::Continue,
        }
    }

    fn unjudged(&self) -> Response {
        self.worker.authorizer.reply(&Reason::PolicyUnavailable.because("the filter was restarted during this request"))
    }
}

/// The SDK owns this, and the root keeps weak handles to the stream inside.
pub struct StreamContext(Rc<RefCell<Stream>>);

impl StreamContext {
    pub fn new(id: u32, worker: Rc<Worker>) -> Self {
        Self(Rc::new_cyclic(|itself| {
            RefCell::new(Stream {
                id,
                worker,
                itself: itself.clone(),
                stage: Stage::Unseen,
                buffered: 0,
                bodiless: None,
                holder: String::new(),
                is_counted: false,
                request: Valve::of_request(),
                response: Valve::of_response(),
            })
        }))
    }
}

impl HttpContext for StreamContext {
    fn on_http_request_headers(&mut self, count: usize, ends: bool) -> Action {
        self.0.borrow_mut().step(|stream| stream.follow(Trial::begin(&stream.worker, count, ends)))
    }

    fn on_http_request_body(&mut self, size: usize, ends: bool) -> Action {
        let mut stream = self.0.borrow_mut();
        let action = stream.step(|stream| stream.on_request_body(Some(size), ends));
        stream.request.after_body(action, ends)
    }

    fn on_http_request_trailers(&mut self, _: usize) -> Action {
        for (name, _) in host::headers(MapType::HttpRequestTrailers).iter().filter(|(name, _)| is_reserved_header(name))
        {
            host::edit_headers(MapType::HttpRequestTrailers, &Edit::Remove(name.to_owned()));
        }
        self.0.borrow_mut().step(|stream| stream.on_request_body(None, true))
    }

    fn on_http_response_headers(&mut self, count: usize, ends: bool) -> Action {
        self.0.borrow_mut().step(|stream| stream.on_answer_headers(count, ends))
    }

    fn on_http_response_body(&mut self, size: usize, ends: bool) -> Action {
        let mut stream = self.0.borrow_mut();
        let action = stream.step(|stream| stream.on_answer_body(size, ends));
        stream.response.after_body(action, ends)
    }

    fn on_http_response_trailers(&mut self, _: usize) -> Action {
        self.0.borrow_mut().step(|stream| match &mut stream.stage {
            Stage::Answering(passage) | Stage::Overtaken(passage) => passage.on_trailers(&stream.worker),
            Stage::Socket(relay) => relay.on_answer_trailers(),
            _ => Action::Continue,
        })
    }
}

impl Context for StreamContext {
    fn on_http_call_response(&mut self, token: u32, header_count: usize, body_size: usize, _: usize) {
        let mut stream = self.0.borrow_mut();
        if let Some(ticket) = stream.pending_call().filter(|ticket| ticket.token == token) {
            stream.wake(HostResponse::Call(ticket.collect(header_count, body_size)));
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
