//! Passes the service's answer through a guard, chunk by chunk, or puts a reply in its place.

use std::mem;
use std::rc::Rc;

use postern_engine::authz::response::{ResponseFilter, UpstreamResponse, unfilterable};
use postern_engine::base::http::{Edit, Headers, Response};
use postern_engine::base::platform::Level;
use postern_engine::base::task::{HostResponse, Task, TaskState};
use postern_engine::{Denial, Reason, RequestContext};
use proxy_wasm::types::{Action, BufferType, MapType};

use crate::host;
use crate::parking::{BodyBuffer, MAX_PAUSED_BYTES, SPARE_ROOM, USUAL_BUFFER_LIMIT};
use crate::platform::log;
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
    /// Taken from the service, less what has left: the most that can still come out of it.
    owed: usize,
    buffer: BodyBuffer,
    has_shown_body: bool,
    is_paused: bool,
}

enum State {
    Guarded(Rc<UpstreamResponse>, Wait, Task<Result<(), Denial>>),
    /// The rest passes unread.
    Cleared,
    /// The rest is dropped.
    Withheld,
    /// The same, once the host was told to end the answer.
    CutOff,
}

impl Passage {
    pub fn guard(
        worker: &Worker,
        cx: &Rc<RequestContext>,
        guard: Box<dyn ResponseFilter>,
        header_count: usize,
        ends: bool,
    ) -> (Self, Action) {
        let (Some(headers), Some(status)) =
            (worker.host.answer_headers(header_count), host::status(MapType::HttpResponseHeaders))
        else {
            let reply = cx.withhold_response(&unfilterable("its headers cannot be read"));
            return Self::replace(worker, reply, header_count, ends);
        };
        let mut passage = Self::new(headers.clone(), ends);
        let (answer, step) = cx.filter_response(guard, status, headers);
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
            State::Cleared | State::Withheld | State::CutOff => None,
        }
    }

    /// The memory that this response takes between callbacks, in the module and in the host's buffer.
    pub fn held_bytes(&self) -> usize {
        let by_guard = match &self.state {
            State::Guarded(answer, ..) => answer.held(),
            State::Cleared | State::Withheld => 0,
            State::CutOff => return 0,
        };
        by_guard + self.inbox.len() + self.outbox.len() + self.buffer.parked().unwrap_or(0)
    }

    /// Gives up the response to free its memory. The host's calls must be aimed at this stream.
    pub fn abort(&mut self, worker: &Worker) {
        let denial = Reason::Overloaded.because("the response is cut off, since this worker holds too many bodies");
        match &self.state {
            State::Guarded(answer, ..) => _ = answer.cx.withhold_response(&denial),
            State::Cleared | State::Withheld => log(Level::Warn, &format!("postern: {}", denial.message)),
            State::CutOff => return,
        }
        self.inbox = Vec::new();
        self.cut_off(worker);
    }

    pub fn on_body(&mut self, worker: &Worker, size: usize, ends: bool) -> Action {
        if matches!(self.state, State::Cleared) && self.outbox.is_empty() && !self.is_paused {
            return Action::Continue;
        }
        self.has_shown_body = true;
        let fresh = self.buffer.fresh(size);
        self.owed = self.owed.saturating_add(fresh);
        self.still_announced = self.still_announced.map(|bytes| bytes.saturating_sub(fresh as u64));
        self.has_ended |= ends || self.still_announced == Some(0);
        if !matches!(self.state, State::Withheld | State::CutOff) {
            self.take_in(worker, self.buffer.read(size));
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
        self.settle(worker, self.buffer.parked())
    }

    /// Returns whether the response is paused and may now go on.
    pub fn wake(&mut self, worker: &Worker, given: HostResponse) -> bool {
        match mem::replace(&mut self.state, State::Withheld) {
            State::Guarded(answer, _, task) => self.pursue(worker, answer, task.resume(given)),
            other => self.state = other,
        }
        // After a resume Envoy treats the next chunk as paused, with no room kept. So that chunk does the resuming.
        let awaits_chunk = self.buffer.parked().is_some() && (self.wait().is_some() || !self.has_ended);
        self.is_paused && !awaits_chunk && self.settle(worker, self.buffer.parked()) == Action::Continue
    }

    fn new(headers: Headers, has_ended: bool) -> Self {
        Self {
            state: State::Withheld,
            still_announced: headers.content_length(),
            headers: Some(headers),
            inbox: Vec::new(),
            outbox: Vec::new(),
            has_ended,
            owed: 0,
            buffer: BodyBuffer::new(BufferType::HttpResponseBody),
            has_shown_body: false,
            is_paused: false,
        }
    }

    fn take_in(&mut self, worker: &Worker, chunk: Option<Vec<u8>>) {
        let has_room = self.inbox.len() <= worker.authorizer.config.limits.body_bytes;
        match (mem::replace(&mut self.state, State::Withheld), chunk.filter(|_| has_room)) {
            (State::Guarded(answer, Wait::Bytes, task), Some(chunk)) => {
                self.inbox = chunk;
                self.feed(worker, answer, task);
            }
            (waiting @ State::Guarded(..), Some(chunk)) => {
                self.inbox.extend(chunk);
                self.state = waiting;
            }
            (State::Guarded(answer, ..), None) => {
                self.withhold(worker, answer.cx.withhold_response(&unfilterable("it is too large to hold")), true);
            }
            (State::Cleared, Some(chunk)) => {
                self.outbox.extend(chunk);
                self.state = State::Cleared;
            }
            (State::Cleared, None) => self.cut_off(worker),
            (over @ (State::Withheld | State::CutOff), _) => self.state = over,
        }
    }

    fn feed(&mut self, worker: &Worker, answer: Rc<UpstreamResponse>, task: Task<Result<(), Denial>>) {
        match Some(mem::take(&mut self.inbox)).filter(|chunk| !chunk.is_empty()) {
            None if !self.has_ended => self.state = State::Guarded(answer, Wait::Bytes, task),
            chunk => self.pursue(worker, answer, task.resume(HostResponse::Chunk(chunk))),
        }
    }

    fn pursue(&mut self, worker: &Worker, answer: Rc<UpstreamResponse>, step: TaskState<Result<(), Denial>>) {
        if self.headers.is_some() {
            answer.take_edits().iter().for_each(|edit| host::edit_headers(MapType::HttpResponseHeaders, edit));
        }
        append(&mut self.outbox, answer.take_sent());
        match worker.pursue(step) {
            Progress::Waiting(Wait::Bytes, task) => self.feed(worker, answer, task),
            Progress::Waiting(wait, task) => self.state = State::Guarded(answer, wait, task),
            Progress::Done(Ok(())) => {
                append(&mut self.outbox, mem::take(&mut self.inbox));
                self.state = State::Cleared;
            }
            Progress::Done(Err(denial)) => {
                let has_room_for_body = answer.may_have_body() && (!self.has_ended || self.has_shown_body);
                self.withhold(worker, answer.cx.withhold_response(&denial), has_room_for_body);
            }
        }
    }

    /// `has_room_for_body`: a body callback is running, or will come.
    fn withhold(&mut self, worker: &Worker, reply: Response, has_room_for_body: bool) {
        (self.state, self.inbox, self.outbox) = (State::Withheld, Vec::new(), Vec::new());
        let Some(headers) = &self.headers else { return self.cut_off(worker) };
        let edit = |edit| host::edit_headers(MapType::HttpResponseHeaders, &edit);
        // Removing `connection` crashes Kong's worker.
        let removable = headers.iter().filter(|(name, _)| !name.starts_with(':') && *name != "connection");
        removable.for_each(|(name, _)| edit(Edit::Remove(name.to_owned())));
        edit(Edit::Set(":status".into(), reply.status.to_string()));
        host::text_pairs(&reply.headers).for_each(|(name, value)| edit(Edit::Set(name.into(), value.into())));
        self.outbox = if has_room_for_body { reply.body } else { Vec::new() };
        edit(Edit::Set("content-length".into(), self.outbox.len().to_string()));
    }

    /// Hands the host what may leave. `size` is that of its body buffer, where that can be written to.
    fn settle(&mut self, worker: &Worker, size: Option<usize>) -> Action {
        self.is_paused = self.must_pause(worker, size.is_some());
        if self.is_paused {
            let room = self
                .owed
                .saturating_add(SPARE_ROOM)
                .min(worker.authorizer.config.limits.body_bytes.max(USUAL_BUFFER_LIMIT));
            size.into_iter().for_each(|size| self.buffer.park(size, room));
            return Action::Pause;
        }
        let must_ration = self.headers.is_some() && !self.has_ended;
        let later =
            if must_ration { self.outbox.split_off(self.outbox.len().min(MAX_PAUSED_BYTES)) } else { Vec::new() };
        let is_stranded = match size {
            Some(size) => !self.buffer.has_room(size, &self.outbox),
            None => self.has_ended && self.headers.is_none() && !self.outbox.is_empty(),
        };
        if is_stranded {
            log(Level::Warn, "postern: an answer is cut off: more of it had to wait than the proxy can hold");
            self.cut_off(worker);
        }
        if let Some(size) = size {
            self.owed = self.owed.saturating_sub(self.outbox.len());
            self.buffer.release(size, &mem::take(&mut self.outbox));
        }
        if !is_stranded {
            append(&mut self.outbox, later);
        }
        self.headers = None;
        // Envoy crashes if trailers go on in a stream that was reset.
        if matches!(self.state, State::CutOff) && worker.host.holds_answers() {
            Action::Pause
        } else {
            Action::Continue
        }
    }

    fn cut_off(&mut self, worker: &Worker) {
        (self.state, self.outbox) = (State::CutOff, Vec::new());
        worker.host.cut_off_answer();
    }

    fn has_begun_well(&self) -> bool {
        matches!(&self.state, State::Guarded(answer, ..) if answer.has_begun_well())
    }

    fn must_pause(&self, worker: &Worker, is_in_body: bool) -> bool {
        let Some(wait) = self.wait().filter(|_| worker.host.holds_answers()) else { return false };
        let awaits_bytes = matches!(wait, Wait::Bytes);
        match (is_in_body, &self.headers) {
            (true, _) if self.has_ended => true,
            (true, None) if awaits_bytes => false,
            // Envoy adds its next read, of up to a megabyte, to a paused buffer, and answers 500 if that overflows.
            (true, Some(_)) if awaits_bytes && self.still_announced.is_none() && self.has_begun_well() => false,
            // Holding on until there is something to send keeps a 502 possible.
            (true, _) => self.outbox.is_empty() && self.owed <= MAX_PAUSED_BYTES,
            (false, None) => self.has_ended,
            (false, Some(_)) if !awaits_bytes => true,
            (false, Some(_)) => {
                let is_long = self.still_announced.is_some_and(|bytes| bytes > MAX_PAUSED_BYTES as u64);
                worker.host.holds_headers(&worker.authorizer.config) && !is_long
            }
        }
    }
}

fn append(bytes: &mut Vec<u8>, more: Vec<u8>) {
    if bytes.is_empty() { *bytes = more } else { bytes.extend(more) }
}
