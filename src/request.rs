//! A request from its headers to its verdict. Until then nothing that would complete it may reach the service.

use std::rc::Rc;

use postern_engine::authz::Outcome;
use postern_engine::base::task::{CallError, HostResponse, Task, TaskState};
use postern_engine::{Denial, Permit, Reason, RequestContext, Time};
use proxy_wasm::types::BufferType;

use crate::call::Ticket;
use crate::host;
use crate::worker::{Progress, Wait, Worker};

type Verdict = Result<Permit, Denial>;

const NO_FURTHER_CALL: &str = "this host cannot make a call after one that failed or whose answer was empty";

/// What a waiting request takes besides its head and body, in the module and in the host.
const REQUEST_OVERHEAD: usize = 4 << 10;

pub struct Trial {
    pub cx: Rc<RequestContext>,
    /// What lifts the host's bar on an undecided request.
    unbar: Option<Vec<u8>>,
    headers_have_left: bool,
    /// What the host has buffered of the body, once it has shown any.
    body: Option<Buffered>,
    /// Set when the body is first waited for, on a host that leaves that waiting to the filter.
    body_deadline: Option<Time>,
    /// In audit mode, the part of the body that has gone on to the service.
    passed: Vec<u8>,
    /// A call that this host [does not recover from](host::Host::recovers_from_empty_answers).
    last_possible_call: Option<Ticket>,
}

#[derive(Clone, Copy)]
struct Buffered {
    size: usize,
    is_whole: bool,
}

/// A trial that is waiting for something.
pub struct Undecided {
    pub trial: Trial,
    pub wait: Wait,
    task: Task<Verdict>,
}

pub enum Judged {
    /// The request stays paused.
    Hold(Undecided),
    /// The headers must go on for the body to come, or in audit mode what has come of it.
    ReleaseHeaders(Undecided),
    /// For a request that is forwarded, its edits have been applied.
    Decided(Rc<RequestContext>, Outcome),
}

impl Trial {
    pub fn begin(worker: &Worker, header_count: usize, ends: bool) -> Judged {
        let unbar = worker.host.bar_request();
        let (request, legible) = worker.host.read_request(header_count, ends, &worker.authorizer.config);
        let cx = RequestContext::new(&worker.authorizer, request);
        let step = legible.map_or_else(|denial| TaskState::Done(Err(denial)), |()| cx.decide());
        Self {
            cx,
            unbar,
            headers_have_left: false,
            body: None,
            body_deadline: None,
            passed: Vec::new(),
            last_possible_call: None,
        }
        .pursue(worker, step)
    }

    fn pursue(mut self, worker: &Worker, step: TaskState<Verdict>) -> Judged {
        let progress = match self.last_possible_call {
            Some(_) => Worker::pursue_with(step, |_| Err(CallError::NotSent(NO_FURTHER_CALL.into()))),
            None => worker.pursue(step),
        };
        let (wait, task) = match progress {
            Progress::Done(verdict) => return self.conclude(worker, verdict),
            Progress::Waiting(wait, task) => (wait, task),
        };
        if let Wait::Bytes = wait {
            if let Some(body) = self.read_body() {
                return self.pursue(worker, task.resume(HostResponse::Body(body)));
            }
            if self.body_deadline.is_none() && worker.host.capabilities().waits {
                self.body_deadline =
                    Some(worker.authorizer.platform.now() + worker.authorizer.config.limits.body_seconds.0);
            }
            if !self.cx.enforces() {
                return self.let_pass(worker, task);
            }
            // A body that came while the headers were paused shows that the host holds them, whatever is configured.
            if !self.headers_have_left && self.body.is_none() && !worker.host.holds_headers(&worker.authorizer.config) {
                self.release_headers(worker);
                return Judged::ReleaseHeaders(Undecided { trial: self, wait, task });
            }
        }
        Judged::Hold(Undecided { trial: self, wait, task })
    }

    /// Audit mode judges a copy of the body, since the proxy itself refuses one that outgrows its buffer.
    fn let_pass(mut self, worker: &Worker, task: Task<Verdict>) -> Judged {
        let size = self.body.take().map_or(0, |body| body.size);
        self.passed.extend(host::read_buffer(BufferType::HttpRequestBody, size).unwrap_or_default());
        self.release_headers(worker);
        Judged::ReleaseHeaders(Undecided { trial: self, wait: Wait::Bytes, task })
    }

    /// `None` while more of it is to come.
    fn read_body(&self) -> Option<Result<Vec<u8>, Denial>> {
        let Buffered { size, is_whole } = self.body?;
        let unreadable = || {
            let hint = "raise the proxy's buffer for request bodies: on Kong, `client_body_buffer_size`";
            Reason::BodyTooLarge.because("the body must be checked, and is too large for the proxy to hold").hint(hint)
        };
        let whole = |last: Vec<u8>| if self.passed.is_empty() { last } else { [&self.passed[..], &last].concat() };
        match self.cx.check_body_length((self.passed.len() + size) as u64) {
            Ok(()) => {
                is_whole.then(|| host::read_buffer(BufferType::HttpRequestBody, size).map(whole).ok_or_else(unreadable))
            }
            Err(denial) => Some(Err(denial)),
        }
    }

    fn conclude(mut self, worker: &Worker, verdict: Verdict) -> Judged {
        if worker.authorizer.config.log.access_log {
            worker.host.publish_verdict(&verdict);
        }
        let mut outcome = self.cx.conclude(verdict);
        match &mut outcome {
            Outcome::Forward(_) => {
                self.release_headers(worker);
                self.unbar.iter().for_each(|undo| worker.host.unbar_request(undo));
            }
            Outcome::Reply(reply) if self.last_possible_call.is_some_and(|call| call.sent_body) => reply.body.clear(),
            Outcome::Reply(_) | Outcome::Socket(_) => {}
        }
        Judged::Decided(self.cx, outcome)
    }

    fn release_headers(&mut self, worker: &Worker) {
        if !self.headers_have_left {
            self.cx.take_edits().iter().for_each(|edit| worker.host.edit_request(edit));
            self.headers_have_left = true;
        }
    }
}

impl Undecided {
    pub fn held_bytes(&self) -> usize {
        let Trial { cx, body, passed, .. } = &self.trial;
        let headers: usize = cx.request.headers.iter().map(|(name, value)| name.len() + value.len()).sum();
        REQUEST_OVERHEAD + headers + body.map_or(0, |body| body.size) + passed.len()
    }

    pub fn body_deadline(&self) -> Option<Time> {
        self.trial.body_deadline.filter(|_| matches!(self.wait, Wait::Bytes))
    }

    /// In audit mode the body is not held back.
    pub fn is_paused(&self) -> bool {
        self.trial.cx.enforces() || !matches!(self.wait, Wait::Bytes)
    }

    /// Stops waiting.
    pub fn refuse(self, worker: &Worker, denial: Denial) -> Judged {
        self.trial.conclude(worker, Err(denial))
    }

    pub fn resume(mut self, worker: &Worker, given: HostResponse) -> Judged {
        if let (Wait::Call(ticket), HostResponse::Call(answer)) = (self.wait, &given)
            && !worker.host.recovers_from_empty_answers()
            && !answer.as_ref().is_ok_and(|response| !response.body.is_empty())
        {
            self.trial.last_possible_call = Some(ticket);
        }
        self.trial.pursue(worker, self.task.resume(given))
    }

    /// `size` is all that the host has buffered so far. `None`: trailers have come, and nothing was added.
    pub fn on_body(mut self, worker: &Worker, size: Option<usize>, is_whole: bool) -> Judged {
        let size = size.or(self.trial.body.map(|body| body.size)).unwrap_or(0);
        self.trial.body = Some(Buffered { size, is_whole });
        match matches!(self.wait, Wait::Bytes).then(|| self.trial.read_body()).flatten() {
            Some(body) => self.resume(worker, HostResponse::Body(body)),
            None if matches!(self.wait, Wait::Bytes) && !self.trial.cx.enforces() => {
                self.trial.let_pass(worker, self.task)
            }
            None => Judged::Hold(self),
        }
    }
}
