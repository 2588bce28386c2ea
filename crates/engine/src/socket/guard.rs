//! The seam between a socket and the model that has rules for it.

use std::rc::Rc;

use super::Turn;
use crate::config::OnExpiry;
use crate::gate::PolicyInForce;
use crate::http::{CleanPath, Request};
use crate::job::{Job, Port, Step};
use crate::model::{Case, Policy};
use crate::token::Caller;
use crate::{Denial, Gate, Inquiry, Reason, Rule, Time};

/// An upgrade may go on.
pub struct Admission {
    pub rule: Option<Rule>,
    pub traffic: Traffic,
}

pub enum Traffic {
    /// Messages pass unread. The socket lives by the upgrade's token, and each new policy is asked to admit it again.
    Unread { client_may_write: bool },
    /// `is_authorized`: the upgrade itself needed a right, so the socket may stay open without any message.
    Judged { guard: Box<dyn MessageGuard>, is_authorized: bool },
}

/// A model's rules for the messages of one socket. Binary messages never reach it: they are refused or dropped.
pub trait MessageGuard {
    /// `None` only where [`Context::verify`] gave that. The guard is then asked again, and must have changed nothing.
    fn judge(&mut self, turn: Turn, text: &[u8], context: &mut Context<'_>) -> Option<Judgement>;

    /// What the client is sent in answer to a refused message.
    fn refusal(&self, denial: &Denial) -> String;

    /// Decides what the client gets of a message from the service.
    fn deliver(&mut self, text: &[u8], context: &Context<'_>) -> Delivery;

    /// The oldest request that the service has yet to answer. Later refusals wait for that answer.
    fn oldest_unanswered(&self) -> Option<Turn>;

    /// Roughly the bytes that the client's messages have made it keep.
    fn weight(&mut self) -> usize;

    /// Runs before every read, after a renewal, and on a timer. An error closes the socket.
    fn review(&mut self, context: &Context<'_>, policy_is_new: bool) -> Result<(), Denial>;
}

pub struct Judgement {
    /// These three are for the log.
    pub action: &'static str,
    pub topic: Option<String>,
    pub caller: Option<Rc<Caller>>,
    pub verdict: Result<(Option<Rule>, Effect), Denial>,
}

/// What passing a client's message means for the socket.
#[derive(Clone, Copy, Default)]
pub struct Effect {
    /// The service answers it even if it succeeds.
    pub is_answered: bool,
    /// A token that the socket lives by was replaced, so the guard must be reviewed.
    pub renews: bool,
}

pub enum Delivery {
    Unchanged,
    /// Unchanged too: it answers the client's message of this turn.
    Answer(Turn),
    Rewritten(Vec<u8>),
    Dropped,
}

pub type Verification = Result<Rc<Caller>, Denial>;

/// What a guard may use during one read.
pub struct Context<'a> {
    pub gate: &'a Rc<Gate>,
    pub now: Time,
    policy: &'a PolicyInForce,
    /// Set while a message is being explained.
    inquiry: Option<&'a Inquiry>,
    pub(super) verified: Option<Verification>,
    pub(super) verifying: Option<Step<Verification>>,
}

impl<'a> Context<'a> {
    pub(super) fn new(gate: &'a Rc<Gate>, policy: &'a PolicyInForce, now: Time) -> Self {
        Self { gate, now, policy, inquiry: None, verified: None, verifying: None }
    }

    pub(super) fn explaining(inquiry: &'a Inquiry) -> Option<Self> {
        let context = Self::new(&inquiry.gate, inquiry.policy()?, inquiry.gate.platform.now());
        Some(Self { inquiry: Some(inquiry), verified: inquiry.caller().cloned().map(Ok), ..context })
    }

    /// The policy in force now, which need not be the one that admitted the socket.
    pub fn policy(&self) -> &'a dyn Policy {
        &*self.policy.policy
    }

    /// `None` where a key must be fetched first.
    pub fn verify(&mut self, token: String) -> Option<Verification> {
        if let Some(verified) = self.verified.take() {
            return Some(verified);
        }
        let (gate, port) = (self.gate.clone(), Port::default());
        match Job::start(port.clone(), async move { gate.verifier.verify(token.as_bytes(), &port).await }) {
            Step::Done(verified) => Some(verified),
            wanting => {
                self.verifying = Some(wanting);
                None
            }
        }
    }

    /// Whether a token that was verified earlier would still be accepted.
    pub fn check_valid(&self, caller: &Caller) -> Result<(), Denial> {
        check_key(caller)?;
        match self.inquiry {
            Some(_) => Ok(()),
            None => caller.lifetime.check(self.now, self.gate.config.clock_skew()),
        }
    }

    /// Whether a socket may go on living by this token.
    pub fn check_alive(&self, caller: &Caller) -> Result<(), Denial> {
        match self.gate.config.sockets.on_expiry {
            OnExpiry::Close => self.check_valid(caller),
            OnExpiry::Keep => check_key(caller),
        }
    }

    /// Judges an upgrade again.
    pub fn readmit(&self, path: &CleanPath, caller: Option<&Rc<Caller>>) -> Result<Admission, Denial> {
        let inquiry = Inquiry::new(self.gate, Request::new("GET", ""));
        self.policy().admit(Case { inquiry: &inquiry, path, caller })
    }

    /// Adds a step to the explanation. `note` runs only where one is wanted.
    pub fn note(&self, note: impl FnOnce() -> String) {
        if let Some(inquiry) = self.inquiry {
            inquiry.note(note);
        }
    }
}

fn check_key(caller: &Caller) -> Result<(), Denial> {
    if caller.key_is_withdrawn() {
        return Err(Reason::UnknownKey.because("the key that signed the token has been withdrawn"));
    }
    Ok(())
}
