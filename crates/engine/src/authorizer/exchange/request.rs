//! A request from its headers to its verdict. Until then, nothing that would complete it may reach the service.

use std::mem;
use std::rc::Rc;

use super::response::ResponsePhase;
use super::websocket::WebSocketPhase;
use super::{AT_ONCE, Awaits, Command, Event, Interest, Phase, Shared, Side, Suspended, append, fetch};
use crate::authz::{DecisionLog, Obligation, Permit, RequestContext, ResponseFilter, Verdict};
use crate::base::{Denial, HostResponse, Reason, Request, Task, TaskState, Time};

/// What a waiting request takes besides its head and body, in the engine and in the host.
const REQUEST_OVERHEAD: usize = 4 << 10;

pub(super) struct RequestPhase {
    cx: Rc<RequestContext>,
    waiting: Suspended<Verdict>,
    /// Set when the body is first waited for, on a host that leaves that waiting to the filter.
    body_deadline: Option<Time>,
    /// In audit mode the body goes on as it comes, since a proxy refuses one that outgrows its buffer. This is a copy.
    copy: Vec<u8>,
}

impl RequestPhase {
    pub fn start(head: Request, headers_unreadable: bool, shared: &mut Shared) -> Phase {
        let cx = match shared.presumed.clone() {
            Some(caller) => RequestContext::presuming(&shared.authorizer.env, head, caller),
            None => RequestContext::new(&shared.authorizer.env, head),
        };
        shared.cx = Some(cx.clone());
        if headers_unreadable {
            let denial = Reason::ReservedHeader.because("the request has more headers than this proxy can show");
            return enforce(cx, Err(denial), shared);
        }
        let deciding = cx.clone();
        let task =
            Task::start(cx.io.clone(), async move { fetch::where_needed(&deciding, deciding.verdict().await?).await });
        Self::drive(cx, task, None, shared)
    }

    pub fn interest(&self, side: Side) -> Interest {
        match (side, self.waiting.awaits, self.cx.enforces()) {
            (Side::Request, Awaits::Data, true) => Interest::Whole { limit: self.cx.env.limits.body_bytes },
            (Side::Request, Awaits::Data, false) => Interest::Chunks,
            (Side::Response, _, false) => Interest::Pass,
            _ => Interest::Hold,
        }
    }

    pub fn wake_at(&self) -> Option<Time> {
        match self.waiting.awaits {
            Awaits::Tick => Some(AT_ONCE),
            Awaits::Data => self.body_deadline,
            Awaits::Call | Awaits::Route => None,
        }
    }

    pub fn held_bytes(&self) -> usize {
        REQUEST_OVERHEAD + self.cx.head_weight() + self.copy.len()
    }

    pub fn handle(mut self: Box<Self>, event: Event<'_>, shared: &mut Shared) -> Phase {
        let awaits_body = self.waiting.awaits == Awaits::Data;
        match event {
            Event::Response { .. } if !self.cx.enforces() => Phase::Request(self),
            Event::Response { from_proxy: true, .. } => Phase::REPLIED,
            Event::Response { .. } => {
                let denial =
                    Reason::EarlyResponse.because("the service answered before the request's body could be checked");
                let reply = shared.withhold(&self.cx, denial.hint("`hold_headers` prevents this"));
                shared.end(Command::Replace(reply), Phase::ABORTED)
            }
            Event::Data { side: Side::Request, bytes, end } if awaits_body => {
                append(&mut self.copy, bytes);
                match self.cx.check_body_length(self.copy.len() as u64) {
                    Ok(()) if !end => shared.end(Command::Pass(Side::Request), Phase::Request(self)),
                    checked => {
                        let body = checked.map(|()| mem::take(&mut self.copy));
                        self.give_body(body, shared)
                    }
                }
            }
            Event::Overflow(Side::Request, bytes) if awaits_body => {
                let denial = self.cx.check_body_length(bytes as u64).err().unwrap_or_else(|| {
                    Reason::BodyTooLarge
                        .because("the body must be checked, and is too large for the proxy to hold")
                        .hint("raise the proxy's buffer for request bodies: on Kong, `client_body_buffer_size`")
                });
                self.give_body(Err(denial), shared)
            }
            Event::Wake
                if awaits_body && self.body_deadline.is_some_and(|it| shared.authorizer.platform.now() >= it) =>
            {
                let seconds = shared.authorizer.config.limits.body_seconds.0;
                self.refuse(Reason::BodyTimeout.because(format!("the body did not come within {seconds} s")), shared)
            }
            event => match self.waiting.resume(event) {
                Ok(task) => Self::drive(self.cx, task, self.body_deadline, shared),
                Err(waiting) => Phase::Request(Box::new(Self { waiting, ..*self })),
            },
        }
    }

    /// Stops waiting.
    pub fn refuse(self, denial: Denial, shared: &mut Shared) -> Phase {
        enforce(self.cx, Err(denial), shared)
    }

    fn give_body(self, body: Result<Vec<u8>, Denial>, shared: &mut Shared) -> Phase {
        Self::drive(self.cx, self.waiting.task.resume(HostResponse::Body(body)), self.body_deadline, shared)
    }

    fn drive(
        cx: Rc<RequestContext>,
        task: TaskState<Verdict>,
        mut body_deadline: Option<Time>,
        shared: &mut Shared,
    ) -> Phase {
        let waiting = match shared.drive(task) {
            Ok(verdict) => return enforce(cx, verdict, shared),
            Err(waiting) => waiting,
        };
        if waiting.awaits == Awaits::Data {
            if cx.env.platform.capabilities().waits {
                body_deadline.get_or_insert_with(|| cx.env.platform.now() + cx.env.limits.body_seconds.0);
            }
            shared.edit_request(&cx, true);
            if !cx.enforces() {
                shared.push(Command::Pass(Side::Request));
            }
        }
        Phase::Request(Box::new(Self { cx, waiting, body_deadline, copy: Vec::new() }))
    }
}

/// Logs and counts a verdict, and does what follows from it in the configured mode.
pub(super) fn enforce(cx: Rc<RequestContext>, verdict: Verdict, shared: &mut Shared) -> Phase {
    let enforces = cx.enforces();
    DecisionLog::of(&cx, verdict.as_ref().map(|permit| permit.rule.as_ref())).publish_as(&cx.env, enforces);
    let Permit { rule, obligation } = match verdict {
        Ok(permit) => permit,
        Err(denial) => {
            let reply = (enforces || denial.reason.holds_in_audit_mode()).then(|| shared.authorizer.reply(&denial));
            shared.verdict = Some(Err(denial));
            if let Some(reply) = reply {
                return shared.end(Command::Respond(reply), Phase::REPLIED);
            }
            shared.edit_request(&cx, false);
            return shared.end(Command::Pass(Side::Request), Phase::OPEN);
        }
    };
    shared.verdict = Some(Ok(rule));
    shared.is_filtered = matches!(obligation, Obligation::Filter(_));
    let filter: Option<Box<dyn ResponseFilter>> = match obligation {
        Obligation::Reply(reply) if enforces => return shared.end(Command::Respond(reply), Phase::REPLIED),
        Obligation::Socket(socket) => {
            shared.edit_request(&cx, false);
            return WebSocketPhase::start(cx, socket, shared);
        }
        Obligation::Filter(filter) if enforces => Some(filter),
        Obligation::Observe(filter) => Some(filter),
        Obligation::Forward | Obligation::Filter(_) | Obligation::Reply(_) => None,
    };
    shared.edit_request(&cx, filter.is_some());
    cx.forget_long_body();
    shared.end(Command::Pass(Side::Request), Phase::Response(ResponsePhase::new(cx, filter, !shared.is_filtered)))
}

impl Shared {
    /// `keeps`: a response filter may yet ask what the service was sent.
    fn edit_request(&mut self, cx: &RequestContext, keeps: bool) {
        self.commands.extend(cx.new_edits(keeps).into_iter().map(|edit| Command::EditHeaders(Side::Request, edit)));
    }
}
