//! Passes a WebSocket's two directions through the engine, from the allowed upgrade on.
//!
//! The host lets a filter write to a direction only in that direction's callback, or while it has paused it. So a
//! direction that may have to be written to later is paused, with only filler in the host's buffer.

use postern_engine::Time;
use postern_engine::authz::socket::{Flow, Socket, Verification};
use postern_engine::base::http::Response;
use postern_engine::base::task::{HostResponse, Task, TaskState};
use proxy_wasm::hostcalls;
use proxy_wasm::types::{Action, BufferType, MapType};

use crate::host;
use crate::lane::Lane;
use crate::parking::{MAX_PAUSED_BYTES, SPARE_ROOM};
use crate::worker::{Progress, Wait, Worker};

pub struct Relay {
    /// `None` once it has been closed, or in audit mode would have been.
    socket: Option<Box<Socket>>,
    enforces: bool,
    is_accepted: bool,
    /// What the client's next message waits for.
    waiting: Option<(Wait, Task<Option<Verification>>)>,
    request: Lane,
    response: Lane,
    /// Set for the stream, which does the resuming.
    pub resumes_request: bool,
    pub resumes_response: bool,
}

/// What became of an upgrade that the service did not accept.
pub enum Declined {
    Passes,
    Withheld(Response),
}

impl Relay {
    pub fn new(socket: Box<Socket>) -> Self {
        Self {
            enforces: socket.enforces(),
            socket: Some(socket),
            is_accepted: false,
            waiting: None,
            resumes_request: false,
            resumes_response: false,
            request: Lane::new(BufferType::HttpRequestBody),
            response: Lane::new(BufferType::HttpResponseBody),
        }
    }

    pub fn wait(&self) -> Option<Wait> {
        self.waiting.as_ref().map(|(wait, _)| *wait)
    }

    /// Judges the frames that the host buffered while the upgrade was undecided: they leave along with it.
    pub fn start(&mut self, worker: &Worker, buffered: usize) -> Action {
        if buffered == 0 {
            return Action::Continue;
        }
        self.read_client(worker, buffered, true)
    }

    /// Frames sent ahead of the 101 wait for it. A service that dropped some of them with the handshake's bytes
    /// would start reading in the middle of a frame.
    pub fn on_request_body(&mut self, worker: &Worker, size: usize) -> Action {
        // Envoy follows an upgrade with an empty read. Pausing for it would put the first real one in the buffer.
        let action = self.read_client(worker, size, self.is_accepted || (size == 0 && !self.request.is_paused()));
        if action == Action::Continue {
            self.request.note_flowing();
        }
        action
    }

    /// Trailers end the request, and would release it from a pause.
    pub fn on_request_trailers(&self) -> Action {
        if self.request.is_paused() || self.socket.is_none() { self.after_close() } else { Action::Continue }
    }

    pub fn on_answer_headers(&mut self, worker: &Worker) -> Result<Action, Declined> {
        let Some(socket) = &mut self.socket else { return Ok(self.after_close()) };
        let status = host::status(MapType::HttpResponseHeaders).unwrap_or(200);
        if status != 101 {
            return Err(socket
                .declined(status)
                .map_or_else(|denial| Declined::Withheld(worker.authorizer.reply(&denial)), |()| Declined::Passes));
        }
        if let Some(edit) = socket.accept(&host::headers(MapType::HttpResponseHeaders)) {
            host::edit_headers(MapType::HttpResponseHeaders, &edit);
        }
        self.is_accepted = true;
        self.response.note_flowing();
        if socket.owed_to_service() > 0 && self.waiting.is_none() {
            let flow = socket.resume(None);
            self.go_on(worker, flow);
        }
        Ok(Action::Continue)
    }

    pub fn on_answer_body(&mut self, size: usize, ends: bool) -> Action {
        let Some(socket) = &mut self.socket else { return self.after_close() };
        let flow = match socket.reads_service().then(|| self.response.read(size)) {
            Some(None) => Flow::Close,
            bytes => socket.read_service(&bytes.flatten().unwrap_or_default()),
        };
        let bytes = match flow {
            Flow::Close | Flow::Wait(_) => return self.close(),
            Flow::Send(bytes) if self.enforces => Some(bytes),
            Flow::Send(_) | Flow::Unchanged => None,
        };
        // More than any buffer is sure to take waits for the service's next read instead.
        let replies = socket.waiting_replies().filter(|bytes| !ends && bytes + SPARE_ROOM <= MAX_PAUSED_BYTES);
        if let Some(owed) = replies.filter(|_| bytes.as_ref().is_some_and(Vec::is_empty)) {
            self.response.park(size, owed);
            return Action::Pause;
        }
        if !self.response.release(size, bytes) {
            return self.overflow();
        }
        self.response.note_flowing();
        Action::Continue
    }

    /// Trailers end the response, and would take the filler along.
    pub fn on_answer_trailers(&mut self) -> Action {
        if self.socket.is_none() {
            return self.after_close();
        }
        if self.response.release(self.response.held(), None) { Action::Continue } else { self.overflow() }
    }

    /// Brings what a waiting message needed.
    pub fn wake(&mut self, worker: &Worker, given: HostResponse) {
        if let Some((_, task)) = self.waiting.take() {
            self.go_on(worker, Flow::Wait(task.resume(given)));
        }
    }

    /// Whether [`Self::on_sweep`] has work. This makes no call that needs the stream's context.
    pub fn needs_sweep(&mut self, now: Time) -> bool {
        let is_ending = self.socket.take_if(|socket| !socket.may_stay_open(now)).is_some();
        is_ending || (self.socket.is_some() && self.response.is_paused())
    }

    /// Closes the socket, or sends the replies that have waited long enough.
    pub fn on_sweep(&mut self) {
        match self.socket.as_mut().map(|socket| socket.read_service(&[])) {
            Some(Flow::Unchanged) => {}
            Some(Flow::Send(bytes)) => match self.response.release(self.response.held(), Some(bytes)) {
                true => self.resumes_response = true,
                false => _ = self.overflow(),
            },
            Some(Flow::Close | Flow::Wait(_)) | None => _ = self.close(),
        }
    }

    fn read_client(&mut self, worker: &Worker, size: usize, may_leave: bool) -> Action {
        let Some(socket) = &mut self.socket else { return self.after_close() };
        let Some(bytes) = self.request.read(size) else { return self.close() };
        if may_leave && self.waiting.is_none() {
            let flow = socket.read_client(&bytes);
            let flow = self.drive_all(worker, flow);
            return self.follow(flow, size);
        }
        if socket.hold(&bytes) { self.pause_request(size) } else { self.close() }
    }

    /// Follows `flow` from outside the request's callbacks.
    fn go_on(&mut self, worker: &Worker, flow: Flow) {
        let (was_paused, size) = (self.request.is_paused(), self.request.held());
        match self.drive_all(worker, flow) {
            // After a resume, the read that finishes the message would find no room for all of it.
            Some(Flow::Send(bytes)) if was_paused && self.owed_to_service() > 0 => {
                if !self.socket.as_mut().is_some_and(|socket| socket.put_back(bytes)) {
                    self.close();
                }
            }
            flow => self.resumes_request = self.follow(flow, size) == Action::Continue && was_paused,
        }
    }

    /// `size` is that of the host's buffer for the client's bytes.
    fn follow(&mut self, flow: Option<Flow>, size: usize) -> Action {
        match flow {
            Some(Flow::Unchanged) => self.release_request(size, None),
            Some(Flow::Send(bytes)) => self.release_request(size, Some(bytes)),
            Some(Flow::Close | Flow::Wait(_)) => self.close(),
            None => self.pause_request(size),
        }
    }

    /// `None` while a key or a tick is still to come.
    fn drive_all(&mut self, worker: &Worker, mut flow: Flow) -> Option<Flow> {
        while let Flow::Wait(step) = flow {
            flow = self.drive(worker, step)?;
        }
        Some(flow)
    }

    fn drive(&mut self, worker: &Worker, step: TaskState<Option<Verification>>) -> Option<Flow> {
        match worker.pursue(step) {
            Progress::Done(verification) => {
                Some(self.socket.as_mut().map_or(Flow::Close, |socket| socket.resume(verification)))
            }
            Progress::Waiting(wait, task) => {
                self.waiting = Some((wait, task));
                None
            }
        }
    }

    fn pause_request(&mut self, size: usize) -> Action {
        if !self.enforces {
            return Action::Continue;
        }
        self.request.park(size, self.owed_to_service());
        Action::Pause
    }

    fn owed_to_service(&self) -> usize {
        self.socket.as_ref().map_or(0, |socket| socket.owed_to_service())
    }

    fn release_request(&mut self, size: usize, bytes: Option<Vec<u8>>) -> Action {
        if self.request.release(size, bytes.filter(|_| self.enforces)) { Action::Continue } else { self.overflow() }
    }

    fn overflow(&mut self) -> Action {
        self.socket.iter_mut().for_each(|socket| socket.log_overflow());
        self.close()
    }

    /// A Close frame cannot be written from every place that ends a socket, so the connection is dropped.
    fn close(&mut self) -> Action {
        (self.socket, self.waiting) = (None, None);
        if self.enforces {
            _ = hostcalls::reset_http_request();
        }
        self.after_close()
    }

    fn after_close(&self) -> Action {
        if self.enforces { Action::Pause } else { Action::Continue }
    }
}
