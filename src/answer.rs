//! Passes the service's answer through a guard, chunk by chunk, or puts a reply in its place.

use std::mem;
use std::rc::Rc;

use postern_engine::answer::{Answer, AnswerGuard, unfilterable};
use postern_engine::http::{Edit, Headers, Response};
use postern_engine::job::{Given, Job, Step};
use postern_engine::{Denial, Inquiry};
use proxy_wasm::types::{Action, BufferType, MapType};

use crate::host;
use crate::worker::{Progress, Wait, Worker};

pub struct Passage {
    state: State,
    /// Until they have left for the client.
    headers: Option<Headers>,
    /// From the service, and not yet shown to the guard.
    inbox: Vec<u8>,
    /// For the client, and not yet handed to the host.
    outbox: Vec<u8>,
    /// Kong may never say that an answer of known length has ended.
    still_announced: Option<u64>,
    has_ended: bool,
    paused: Option<Paused>,
}

enum State {
    Guarded(Rc<Answer>, Wait, Job<Result<(), Denial>>),
    /// The rest passes unread.
    Cleared,
    /// The rest is dropped.
    Withheld,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Paused {
    InHeaders,
    /// The host's buffer, which is empty, can be written to.
    InBody,
}

impl Passage {
    pub fn guard(
        worker: &Worker,
        inquiry: &Rc<Inquiry>,
        guard: Box<dyn AnswerGuard>,
        header_count: usize,
        ends: bool,
    ) -> (Self, Action) {
        let (Some(headers), Some(status)) =
            (worker.host.answer_headers(header_count), host::status(MapType::HttpResponseHeaders))
        else {
            let reply = inquiry.withhold_answer(&unfilterable("its headers cannot be read"));
            return Self::replace(worker, reply, header_count, ends);
        };
        let mut passage = Self::new(headers.clone(), ends);
        let (answer, step) = inquiry.guard_answer(guard, status, headers);
        passage.pursue(worker, answer, step);
        let action = passage.settle(worker, None);
        (passage, action)
    }

    /// Edits the answer into `reply`. A local reply would skip the CORS filter on Envoy, and leak on Kong.
    pub fn replace(worker: &Worker, reply: Response, header_count: usize, ends: bool) -> (Self, Action) {
        let unlisted = || Headers::from([("content-encoding", ""), ("content-length", ""), ("etag", "")]);
        let mut passage = Self::new(worker.host.answer_headers(header_count).unwrap_or_else(unlisted), ends);
        passage.withhold(worker, reply, !ends);
        let action = passage.settle(worker, None);
        (passage, action)
    }

    pub fn wait(&self) -> Option<Wait> {
        match self.state {
            State::Guarded(_, wait, _) => Some(wait),
            State::Cleared | State::Withheld => None,
        }
    }

    pub fn on_body(&mut self, worker: &Worker, size: usize, ends: bool) -> Action {
        if matches!(self.state, State::Cleared) && self.outbox.is_empty() {
            return Action::Continue;
        }
        self.still_announced = self.still_announced.map(|bytes| bytes.saturating_sub(size as u64));
        self.has_ended |= ends || self.still_announced == Some(0);
        if !matches!(self.state, State::Withheld) {
            self.take_in(worker, host::read_buffer(BufferType::HttpResponseBody, size));
        }
        self.settle(worker, Some(size))
    }

    pub fn on_trailers(&mut self, worker: &Worker) -> Action {
        // They may describe what was removed.
        for (name, _) in host::headers(MapType::HttpResponseTrailers).iter() {
            host::edit_headers(MapType::HttpResponseTrailers, &Edit::Remove(name.to_owned()));
        }
        self.has_ended = true;
        self.take_in(worker, Some(Vec::new()));
        self.settle(worker, self.paused_buffer())
    }

    /// Returns whether the response is paused and may now go on.
    pub fn wake(&mut self, worker: &Worker, given: Given) -> bool {
        if let State::Guarded(answer, _, job) = mem::replace(&mut self.state, State::Withheld) {
            self.pursue(worker, answer, job.resume(given));
        }
        self.paused.is_some() && self.settle(worker, self.paused_buffer()) == Action::Continue
    }

    fn new(headers: Headers, has_ended: bool) -> Self {
        let (inbox, outbox, still_announced) = (Vec::new(), Vec::new(), headers.content_length());
        Self { state: State::Withheld, headers: Some(headers), inbox, outbox, still_announced, has_ended, paused: None }
    }

    fn take_in(&mut self, worker: &Worker, chunk: Option<Vec<u8>>) {
        let has_room = self.inbox.len() <= worker.gate.config.limits.body_bytes;
        match (mem::replace(&mut self.state, State::Withheld), chunk.filter(|_| has_room)) {
            (State::Guarded(answer, Wait::Bytes, job), Some(chunk)) => {
                self.inbox = chunk;
                self.feed(worker, answer, job);
            }
            (waiting @ State::Guarded(..), Some(chunk)) => {
                self.inbox.extend(chunk);
                self.state = waiting;
            }
            (State::Guarded(answer, ..), None) => {
                self.withhold(worker, answer.inquiry.withhold_answer(&unfilterable("it is too large to hold")), true);
            }
            (State::Cleared, Some(chunk)) => {
                self.outbox.extend(chunk);
                self.state = State::Cleared;
            }
            (State::Cleared, None) => worker.host.cut_off_answer(),
            (State::Withheld, _) => {}
        }
    }

    fn feed(&mut self, worker: &Worker, answer: Rc<Answer>, job: Job<Result<(), Denial>>) {
        match Some(mem::take(&mut self.inbox)).filter(|chunk| !chunk.is_empty()) {
            None if !self.has_ended => self.state = State::Guarded(answer, Wait::Bytes, job),
            chunk => self.pursue(worker, answer, job.resume(Given::Chunk(chunk))),
        }
    }

    fn pursue(&mut self, worker: &Worker, answer: Rc<Answer>, step: Step<Result<(), Denial>>) {
        if self.headers.is_some() {
            answer.take_edits().iter().for_each(|edit| host::edit_headers(MapType::HttpResponseHeaders, edit));
        }
        append(&mut self.outbox, answer.take_sent());
        match worker.pursue(step) {
            Progress::Waiting(Wait::Bytes, job) => self.feed(worker, answer, job),
            Progress::Waiting(wait, job) => self.state = State::Guarded(answer, wait, job),
            Progress::Done(Ok(())) => {
                append(&mut self.outbox, mem::take(&mut self.inbox));
                self.state = State::Cleared;
            }
            Progress::Done(Err(denial)) => {
                let has_room_for_body = answer.may_have_body() && (!self.has_ended || self.paused.is_some());
                self.withhold(worker, answer.inquiry.withhold_answer(&denial), has_room_for_body);
            }
        }
    }

    /// `has_room_for_body`: a body callback is running, or will come.
    fn withhold(&mut self, worker: &Worker, reply: Response, has_room_for_body: bool) {
        (self.state, self.inbox, self.outbox) = (State::Withheld, Vec::new(), Vec::new());
        let Some(headers) = &self.headers else { return worker.host.cut_off_answer() };
        let edit = |edit| host::edit_headers(MapType::HttpResponseHeaders, &edit);
        let removable = headers.iter().filter(|(name, _)| !name.starts_with(':'));
        removable.for_each(|(name, _)| edit(Edit::Remove(name.to_owned())));
        edit(Edit::Set(":status".into(), reply.status.to_string()));
        host::text_pairs(&reply.headers).for_each(|(name, value)| edit(Edit::Set(name.into(), value.into())));
        self.outbox = if has_room_for_body { reply.body } else { Vec::new() };
        edit(Edit::Set("content-length".into(), self.outbox.len().to_string()));
    }

    /// Hands the host what may leave. `buffer` is the size of its body buffer, where that can be written to.
    fn settle(&mut self, worker: &Worker, buffer: Option<usize>) -> Action {
        let must_pause = match (self.wait(), buffer) {
            (None, _) => false,
            (Some(_), _) if !worker.host.holds_answers() => false,
            // Holding on until there is something to send keeps a 502 possible.
            (Some(Wait::Bytes), Some(_)) => self.outbox.is_empty(),
            (Some(_), Some(_)) => self.outbox.is_empty() || self.has_ended,
            (Some(_), None) if self.headers.is_none() => self.has_ended,
            (Some(Wait::Bytes), None) => worker.host.holds_headers(&worker.gate.config),
            (Some(_), None) => true,
        };
        if let Some(size) = buffer {
            let leaving = if must_pause { Vec::new() } else { mem::take(&mut self.outbox) };
            host::replace_buffer(BufferType::HttpResponseBody, size, &leaving);
        }
        if must_pause {
            self.paused = Some(if buffer.is_some() { Paused::InBody } else { Paused::InHeaders });
            return Action::Pause;
        }
        (self.paused, self.headers) = (None, None);
        Action::Continue
    }

    fn paused_buffer(&self) -> Option<usize> {
        (self.paused == Some(Paused::InBody)).then_some(0)
    }
}

fn append(bytes: &mut Vec<u8>, more: Vec<u8>) {
    if bytes.is_empty() { *bytes = more } else { bytes.extend(more) }
}
