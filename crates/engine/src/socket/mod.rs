//! A WebSocket after its upgrade: reads both directions, and lets a model's guard judge each message.
//!
//! The host hands a [`Socket`] each read and sends on what it gets back. Nothing here knows a policy model.

mod frame;
mod guard;
pub mod handshake;
mod judged;
mod log;
mod message;
mod replies;
#[cfg(test)]
#[cfg(not(target_arch = "wasm32"))]
mod tests;
mod unread;

use std::rc::{Rc, Weak};

pub use guard::{Admission, Context, Delivery, Effect, Judgement, MessageGuard, Traffic, Verification};
use judged::Judged;
use log::Log;
pub use replies::Turn;
use unread::Unread;

use crate::config::Mode;
use crate::gate::PolicyInForce;
use crate::http::{CleanPath, Edit, Headers};
use crate::job::Step;
use crate::{Denial, Gate, Inquiry, Reason, Time};

pub struct Socket {
    gate: Rc<Gate>,
    /// The policy by which the socket was last judged.
    policy: Weak<PolicyInForce>,
    carriage: Carriage,
    log: Log,
    offer: Option<Box<handshake::Selection>>,
    /// Until something has been authorized.
    deadline: Option<Time>,
    is_open: bool,
    /// The client's bytes that wait with the host.
    inbox_bytes: usize,
    /// This socket's part of the gate's `socket_memory`.
    charged: usize,
}

enum Carriage {
    Judged(Box<Judged>),
    Unread(Unread),
}

/// What the host is to do with a read.
pub enum Flow {
    /// Let it go on as it is.
    Unchanged,
    /// Send these bytes in its place.
    Send(Vec<u8>),
    /// Send nothing yet: see the job to its end, and then call [`Socket::resume`]. Keep later reads until then.
    Verify(Step<Verification>),
    /// End the connection. The cause has been logged.
    Close,
}

impl Socket {
    fn new(inquiry: &Inquiry, path: &CleanPath, traffic: Traffic) -> Self {
        let (gate, now) = (inquiry.gate.clone(), inquiry.gate.platform.now());
        let limits = &gate.config.limits;
        let (carriage, deadline) = match traffic {
            Traffic::Unread { client_may_write } => {
                (Carriage::Unread(Unread::new(path.clone(), inquiry.caller().cloned(), client_may_write)), None)
            }
            Traffic::Judged { guard, is_authorized } => (
                Carriage::Judged(Box::new(Judged::new(guard, limits.message_bytes))),
                (!is_authorized).then_some(now + limits.unauthorized_socket_seconds.0),
            ),
        };
        let policy = inquiry.policy().map(Rc::downgrade).unwrap_or_default();
        let offer = handshake::Selection::of(&inquiry.request).map(Box::new);
        Self {
            gate,
            policy,
            carriage,
            log: Log::new(inquiry),
            offer,
            deadline,
            is_open: false,
            inbox_bytes: 0,
            charged: 0,
        }
    }

    /// Takes the service's 101, and gives the edits that it needs.
    pub fn accept(&mut self, answer: &Headers) -> Option<Edit> {
        self.is_open = true;
        self.gate.platform.adjust("sockets.open", 1);
        self.offer.take().filter(|_| self.enforces())?.edit(answer)
    }

    /// Judges an answer that is no 101. The socket's own path may be open to callers who may not read it.
    pub fn declined(&mut self, status: u16) -> Result<(), Denial> {
        if !(matches!(self.carriage, Carriage::Judged(_)) && (200..300).contains(&status)) {
            return Ok(());
        }
        let denial = crate::answer::unfilterable(format_args!("it answers an upgrade with {status}"));
        self.log.end(&self.gate, &denial);
        if self.enforces() { Err(denial) } else { Ok(()) }
    }

    /// In audit mode the host shows the socket every read, and heeds nothing that comes back.
    pub fn enforces(&self) -> bool {
        self.gate.config.mode == Mode::Enforce
    }

    /// Where this is false, [`Self::read_service`] needs no bytes.
    pub fn reads_service(&self) -> bool {
        matches!(self.carriage, Carriage::Judged(_))
    }

    pub fn read_client(&mut self, bytes: &[u8]) -> Flow {
        self.inbox_bytes = 0;
        self.step(self.gate.platform.now(), |carriage, context, log| match carriage {
            Carriage::Judged(judged) => judged.read_client(bytes, context, log),
            Carriage::Unread(unread) => unread.read_client(bytes),
        })
    }

    /// Goes on after [`Flow::Verify`], with the reads that have come since.
    pub fn resume(&mut self, verification: Verification, bytes: &[u8]) -> Flow {
        self.inbox_bytes = 0;
        self.step(self.gate.platform.now(), |carriage, context, log| match carriage {
            Carriage::Judged(judged) => judged.resume(verification, bytes, context, log),
            Carriage::Unread(unread) => unread.read_client(bytes),
        })
    }

    /// With no bytes, this gives the replies that have become due.
    pub fn read_service(&mut self, bytes: &[u8]) -> Flow {
        self.step(self.gate.platform.now(), |carriage, context, _| match carriage {
            Carriage::Judged(judged) => judged.read_service(bytes, context),
            Carriage::Unread(_) => Ok(Flow::Unchanged),
        })
    }

    /// The bytes of waiting replies, unless another read is sure to come. The host should stay able to write them.
    pub fn waiting_replies(&self) -> Option<usize> {
        self.judged()?.waiting_replies()
    }

    /// About how many bytes are yet to leave for the service, of those that have been read.
    pub fn owed_to_service(&self) -> usize {
        self.inbox_bytes + self.judged().map_or(0, Judged::owed_to_service)
    }

    /// Call this at least once a second. False means that the socket must be closed.
    pub fn may_stay_open(&mut self, now: Time) -> bool {
        !matches!(self.step(now, |_, _, _| Ok(Flow::Unchanged)), Flow::Close)
    }

    /// Whether the host may keep `bytes` of the client's while the socket cannot take them.
    pub fn may_hold(&mut self, bytes: usize) -> bool {
        self.inbox_bytes = bytes;
        let fits = bytes / 2 <= self.gate.config.limits.message_bytes.max(1 << 20);
        let held = if fits { self.charge() } else { Err(overflow()) };
        held.inspect_err(|denial| self.log.end(&self.gate, denial)).is_ok()
    }

    /// Logs that the host ends the socket, since it cannot take what has waited.
    pub fn log_overflow(&mut self) {
        self.log.end(&self.gate, &overflow());
    }

    /// Judges one text message of the client's in the name of the upgrade's caller, whatever token it holds.
    /// `None` where messages pass unread.
    pub fn explain(&mut self, text: &[u8], inquiry: &Inquiry) -> Option<Result<Option<crate::Rule>, Denial>> {
        match &mut self.carriage {
            Carriage::Judged(judged) => judged.explain(text, &mut Context::explaining(inquiry)?),
            Carriage::Unread(unread) => unread.check_write().err().map(Err),
        }
    }

    /// Nothing passes before the socket has been judged by the clock, the keys and the policy as they are now.
    fn step(
        &mut self,
        now: Time,
        work: impl FnOnce(&mut Carriage, &mut Context<'_>, &mut Log) -> Result<Flow, Denial>,
    ) -> Flow {
        let Some(policy) = self.gate.policy() else { return Flow::Close };
        let is_new = !std::ptr::eq(self.policy.as_ptr(), Rc::as_ptr(&policy));
        if is_new {
            self.policy = Rc::downgrade(&policy);
        }
        let context = &mut Context::new(&self.gate, &policy, now);
        let reviewed = match &mut self.carriage {
            Carriage::Unread(unread) => unread.review(context, is_new),
            Carriage::Judged(judged) => judged.review(context, is_new),
        };
        let in_time =
            || match self.deadline {
                Some(deadline) if deadline <= now => Err(Reason::NothingAuthorized
                    .because("nothing was authorized within `limits.unauthorized_socket_seconds`")),
                _ => Ok(()),
            };
        let flow = reviewed.and_then(|()| in_time()).and_then(|()| work(&mut self.carriage, context, &mut self.log));
        if self.judged().is_some_and(Judged::has_authorized) {
            self.deadline = None;
        }
        flow.and_then(|flow| self.charge().map(|()| flow)).unwrap_or_else(|denial| {
            self.log.end(&self.gate, &denial);
            Flow::Close
        })
    }

    /// Many sockets, each within its own limits, could still use up the module's memory, which is a trap.
    fn charge(&mut self) -> Result<(), Denial> {
        let weight = self.inbox_bytes + self.judged().map_or(0, Judged::weight);
        let before = std::mem::replace(&mut self.charged, weight);
        self.gate.socket_memory.update(|total| total - before + weight);
        // Strangers must not be able to crowd out the others.
        let limit = self.gate.config.limits.socket_memory_bytes / if self.deadline.is_some() { 2 } else { 1 };
        if weight > before && self.gate.socket_memory.get() > limit {
            let denial = Reason::MessageTooLarge.because("this worker's sockets hold too much");
            return Err(denial.hint("see `limits.socket_memory_bytes`"));
        }
        Ok(())
    }

    fn judged(&self) -> Option<&Judged> {
        match &self.carriage {
            Carriage::Judged(judged) => Some(judged),
            Carriage::Unread(_) => None,
        }
    }
}

fn overflow() -> Denial {
    Reason::MessageTooLarge.because("too much has piled up while the socket had to wait")
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.gate.socket_memory.update(|total| total - self.charged);
        if self.is_open {
            self.gate.platform.adjust("sockets.open", -1);
        }
    }
}

impl From<Option<Vec<u8>>> for Flow {
    fn from(bytes: Option<Vec<u8>>) -> Self {
        bytes.map_or(Self::Unchanged, Self::Send)
    }
}

impl From<frame::FrameFault> for Denial {
    fn from(fault: frame::FrameFault) -> Self {
        let reason = if fault == frame::FrameFault::TooLarge { Reason::MessageTooLarge } else { Reason::BadFrame };
        reason.because(fault.to_string())
    }
}
