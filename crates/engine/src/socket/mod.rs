//! A WebSocket after its upgrade: reads both directions, and lets a model's guard judge each message.
//!
//! The host hands a [`Socket`] each read and sends on what it gets back. Nothing here knows a policy model.

mod frame;
mod guard;
pub mod handshake;
mod judged;
mod log;
mod memory;
mod message;
mod outgoing;
mod pace;
mod replies;
#[cfg(test)]
#[cfg(not(target_arch = "wasm32"))]
mod tests;
mod unread;

use std::cell::RefCell;
use std::mem;
use std::rc::{Rc, Weak};

pub use guard::{Admission, Context, Delivery, Effect, Judgement, MessageGuard, Traffic, Verification};
use judged::Judged;
use log::Log;
use memory::{Account, Memory};
pub use memory::{Holdings, path_weight};
pub use replies::Turn;
use unread::Unread;

use crate::config::Mode;
use crate::gate::PolicyInForce;
use crate::http::{CleanPath, Edit, Headers};
use crate::job::Step;
use crate::{Denial, Gate, Inquiry, Reason, Time};

/// About what a socket takes that holds nothing.
const BASE_BYTES: usize = 1 << 10;

pub struct Socket {
    gate: Rc<Gate>,
    /// The policy by which the socket was last judged.
    policy: Weak<PolicyInForce>,
    state: Rc<Slot>,
    is_judged: bool,
    log: Log,
    /// Until something has been authorized.
    deadline: Option<Time>,
    is_open: bool,
}

/// What all of a worker's sockets share.
#[derive(Default)]
pub(crate) struct Shared {
    memory: RefCell<Memory>,
    share: pace::Share,
}

impl Shared {
    pub(crate) fn tick(&self) {
        self.memory.borrow_mut().tick();
    }
}

/// Emptied from outside, when the socket has to make room for others.
type Slot = RefCell<Option<State>>;

/// All that a client can make a socket hold.
struct State {
    carriage: Carriage,
    offer: Option<Box<handshake::Selection>>,
    /// From the client, and not yet judged.
    inbox: Vec<u8>,
    /// Judged, and to leave with the next read.
    outbox: Vec<u8>,
    account: Account,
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
    /// Send nothing yet: see the job to its end, and then call [`Socket::resume`]. Until then, give later reads to
    /// [`Socket::hold`].
    Wait(Step<Option<Verification>>),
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
        let is_judged = matches!(carriage, Carriage::Judged(_));
        let state = Rc::new_cyclic(|itself| {
            let mut account = Account::open(&gate, itself.clone());
            if deadline.is_none() {
                account.assign(inquiry.caller().map(Rc::as_ref));
            }
            if let Carriage::Unread(unread) = &carriage {
                account.hold(unread.holdings());
            }
            let offer = handshake::Selection::of(&inquiry.request).map(Box::new);
            RefCell::new(Some(State { carriage, offer, inbox: Vec::new(), outbox: Vec::new(), account }))
        });
        let policy = inquiry.policy().map(Rc::downgrade).unwrap_or_default();
        let mut socket = Self { gate, policy, state, is_judged, log: Log::new(inquiry), deadline, is_open: false };
        // A socket for which there is no room learns so on its first step.
        _ = socket.charge();
        socket
    }

    /// Takes the service's 101, and gives the edits that it needs.
    pub fn accept(&mut self, answer: &Headers) -> Option<Edit> {
        self.is_open = true;
        self.gate.platform.adjust("sockets.open", 1);
        self.with_state(|state| state.offer.take())?.filter(|_| self.enforces())?.edit(answer)
    }

    /// Judges an answer that is no 101. The socket's own path may be open to callers who may not read it.
    pub fn declined(&mut self, status: u16) -> Result<(), Denial> {
        if !(self.is_judged && (200..300).contains(&status)) {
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
        self.is_judged
    }

    pub fn read_client(&mut self, bytes: &[u8]) -> Flow {
        self.step(self.gate.platform.now(), |state, context, log| {
            let flow = match &mut state.carriage {
                Carriage::Judged(judged) => judged.read_client(bytes, context, log),
                Carriage::Unread(unread) => unread.read_client(bytes),
            };
            Ok(match flow? {
                Flow::Unchanged if state.outbox.is_empty() => Flow::Unchanged,
                flow => state.behind_outbox(flow, bytes),
            })
        })
    }

    /// Goes on after [`Flow::Wait`] with what its job gave, or after the 101, and judges the reads that were held.
    /// It never gives [`Flow::Unchanged`].
    pub fn resume(&mut self, verification: Option<Verification>) -> Flow {
        self.step(self.gate.platform.now(), |state, context, log| {
            let bytes = mem::take(&mut state.inbox);
            let flow = match &mut state.carriage {
                Carriage::Judged(judged) => judged.resume(verification, &bytes, context, log),
                Carriage::Unread(unread) => unread.read_client(&bytes),
            };
            Ok(state.behind_outbox(flow?, &bytes))
        })
    }

    /// With no bytes, this gives the replies that have become due.
    pub fn read_service(&mut self, bytes: &[u8]) -> Flow {
        self.step(self.gate.platform.now(), |state, context, _| match &mut state.carriage {
            Carriage::Judged(judged) => judged.read_service(bytes, context),
            Carriage::Unread(_) => Ok(Flow::Unchanged),
        })
    }

    /// The bytes of waiting replies, unless another read is sure to come. The host should stay able to write them.
    pub fn waiting_replies(&self) -> Option<usize> {
        self.with_state(|state| state.judged()?.waiting_replies())?
    }

    /// About how many bytes are yet to leave for the service, of those that have been read.
    pub fn owed_to_service(&self) -> usize {
        let owed = |state: &mut State| {
            state.inbox.len() + state.outbox.len() + state.judged().map_or(0, |judged| judged.owed_to_service())
        };
        self.with_state(owed).unwrap_or(0)
    }

    /// Call this at least once a second. False means that the socket must be closed.
    pub fn may_stay_open(&mut self, now: Time) -> bool {
        !matches!(self.step(now, |_, _, _| Ok(Flow::Unchanged)), Flow::Close)
    }

    /// Keeps a read of the client's for [`Self::resume`]. False means that the socket must be closed.
    #[must_use]
    pub fn hold(&mut self, bytes: &[u8]) -> bool {
        self.keep(|state| state.inbox.extend_from_slice(bytes))
    }

    /// Takes back what [`Flow::Send`] gave, to send it with the next read. False means that the socket must be closed.
    #[must_use]
    pub fn put_back(&mut self, bytes: Vec<u8>) -> bool {
        self.keep(|state| state.outbox = bytes)
    }

    /// Logs that the host ends the socket, since it cannot take what has waited.
    pub fn log_overflow(&mut self) {
        self.log.end(&self.gate, &overflow());
    }

    /// Judges one text message of the client's in the name of the upgrade's caller, whatever token it holds.
    /// `None` where messages pass unread.
    pub fn explain(&mut self, text: &[u8], inquiry: &Inquiry) -> Option<Result<Option<crate::Rule>, Denial>> {
        let explain = |state: &mut State| match &mut state.carriage {
            Carriage::Judged(judged) => judged.explain(text, &mut Context::explaining(inquiry)?),
            Carriage::Unread(unread) => unread.check_write().err().map(Err),
        };
        self.with_state(explain).unwrap_or_else(|| Some(Err(crowded_out())))
    }

    /// Nothing passes before the socket has been judged by the clock, the keys and the policy as they are now.
    fn step(
        &mut self,
        now: Time,
        work: impl FnOnce(&mut State, &mut Context<'_>, &mut Log) -> Result<Flow, Denial>,
    ) -> Flow {
        let Some(policy) = self.gate.policy() else { return Flow::Close };
        let is_new = !std::ptr::eq(self.policy.as_ptr(), Rc::as_ptr(&policy));
        if is_new {
            self.policy = Rc::downgrade(&policy);
        }
        let context = &mut Context::new(&self.gate, &policy, now);
        let flow = self.state.borrow_mut().as_mut().ok_or_else(crowded_out).and_then(|state| {
            match &mut state.carriage {
                Carriage::Unread(unread) => unread.review(context, is_new),
                Carriage::Judged(judged) => judged.review(context, is_new),
            }?;
            if self.deadline.is_some_and(|deadline| deadline <= now) {
                let cause = "nothing was authorized within `limits.unauthorized_socket_seconds`";
                return Err(Reason::NothingAuthorized.because(cause));
            }
            work(state, context, &mut self.log)
        });
        flow.and_then(|flow| self.charge().map(|()| flow)).unwrap_or_else(|denial| {
            self.log.end(&self.gate, &denial);
            Flow::Close
        })
    }

    fn keep(&mut self, put: impl FnOnce(&mut State)) -> bool {
        self.with_state(put);
        let fits = self.owed_to_service() / 3 <= self.gate.config.limits.message_bytes.max(1 << 20);
        let kept = if fits { self.charge() } else { Err(overflow()) };
        kept.inspect_err(|denial| self.log.end(&self.gate, denial)).is_ok()
    }

    /// Counts what the socket holds now. That may cost this socket its place, or another.
    fn charge(&mut self) -> Result<(), Denial> {
        let (has_grown, is_strangers) =
            self.with_state(|state| (state.charge(), state.account.is_strangers())).ok_or_else(crowded_out)?;
        self.deadline.take_if(|_| !is_strangers);
        if has_grown {
            memory::make_room(&self.gate);
        }
        self.with_state(|_| ()).ok_or_else(crowded_out)
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> Option<T> {
        self.state.borrow_mut().as_mut().map(work)
    }
}

impl State {
    fn judged(&mut self) -> Option<&mut Judged> {
        match &mut self.carriage {
            Carriage::Judged(judged) => Some(judged),
            Carriage::Unread(_) => None,
        }
    }

    /// Puts what has waited ahead of what `flow` makes of `read`.
    fn behind_outbox(&mut self, flow: Flow, read: &[u8]) -> Flow {
        match flow {
            Flow::Send(bytes) if self.outbox.is_empty() => Flow::Send(bytes),
            Flow::Send(bytes) => Flow::Send([mem::take(&mut self.outbox), bytes].concat()),
            Flow::Unchanged => Flow::Send([&mem::take(&mut self.outbox), read].concat()),
            Flow::Wait(_) | Flow::Close => flow,
        }
    }

    /// Returns whether it holds more than before.
    fn charge(&mut self) -> bool {
        let mut passing = self.inbox.len() + self.outbox.len() + self.offer.as_ref().map_or(0, |offer| offer.weight());
        if let Carriage::Judged(judged) = &mut self.carriage {
            if let Some(caller) = judged.take_authorized().filter(|_| self.account.is_strangers()) {
                self.account.assign(caller.as_deref());
            }
            judged.holdings().into_iter().for_each(|holdings| self.account.hold(holdings));
            passing += judged.passing();
        }
        self.account.charge(BASE_BYTES + passing)
    }
}

fn overflow() -> Denial {
    Reason::MessageTooLarge.because("too much has piled up while the socket had to wait")
}

fn crowded_out() -> Denial {
    let denial = Reason::Overloaded.because("this worker's sockets hold too much, and this caller's hold the most");
    denial.hint("see `limits.socket_memory_bytes`")
}

impl Drop for Socket {
    fn drop(&mut self) {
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
