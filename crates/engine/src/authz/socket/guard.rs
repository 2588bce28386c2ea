//! The seam between a socket and the model that has rules for it.

use std::rc::Rc;

use super::{Holdings, Origin, Turn};
use crate::authz::{ActivePolicy, AuthzRequest, Environment, RequestContext};
use crate::base::{CleanPath, Denial, HostIo, Reason, Request, Rule, Task, TaskState, Time};
use crate::identity::{Caller, TokenUse};

/// An upgrade may go on.
pub struct Admission {
    pub rule: Option<Rule>,
    pub traffic: Traffic,
}

pub enum Traffic {
    /// Messages pass unread. The socket lives by the upgrade's token, and each new policy is asked to admit it again.
    Passthrough { client_may_write: bool },
    /// `is_authorized`: the upgrade itself needed a right, so the socket may stay open without any message.
    Inspected { guard: Box<dyn MessageGuard>, is_authorized: bool },
}

/// A model's rules for the messages of one socket. Binary messages never reach it: they are refused or dropped.
pub trait MessageGuard {
    /// `None` only where [`Context::verify`] gave that. The guard is then asked again, and must have changed nothing.
    fn judge(&mut self, turn: Turn, text: &[u8], context: &mut Context<'_>) -> Option<Judgement>;

    /// What the client is sent in response to a refused message.
    fn refusal(&self, denial: &Denial) -> String;

    /// Reads the service's message, or the next part of a long one, and appends to `kept` what the client may get.
    /// After [`Delivery::Dropped`] the rest of that message is not shown.
    fn deliver(&mut self, text: &[u8], is_last: bool, context: &Context<'_>, kept: &mut Vec<u8>) -> Delivery;

    /// The bytes that it holds of an unfinished message of the service's.
    fn unfinished(&self) -> usize;

    /// The oldest request that the service has yet to respond to. Later refusals wait for that response.
    fn oldest_pending(&self) -> Option<Turn>;

    /// What it keeps for the client. `None` where nothing has changed since it was last asked.
    fn holdings(&mut self) -> Option<Holdings>;

    /// Runs before every read, after a message that renews, and on a timer. An error closes the socket.
    fn review(&mut self, context: &Context<'_>, policy_is_new: bool) -> Result<(), Denial>;
}

pub struct Judgement {
    /// These three are for the log.
    pub action: &'static str,
    pub topic: Option<String>,
    pub caller: Option<Rc<Caller>>,
    pub verdict: Result<(Option<Rule>, Effect), Denial>,
    /// A token that the socket lives by was replaced, so the guard must be reviewed. A refused message can do that too.
    pub renews: bool,
    /// How many ids, items and the like it took to judge the message.
    pub steps: usize,
}

impl Judgement {
    pub fn unreadable(denial: Denial) -> Self {
        Self { action: "message", topic: None, caller: None, verdict: Err(denial), renews: false, steps: 0 }
    }
}

/// What becomes of a client's message that is allowed.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// The service gets it, and responds even if it succeeds.
    Request,
    /// The service gets it, and responds only if it fails.
    Publish,
    /// It was meant for the filter, which replies with this text.
    LocalReply(&'static str),
}

pub enum Delivery {
    /// What has been kept is what has come.
    Unchanged,
    /// Unchanged too: it responds to the client's message of this turn.
    Response(Turn),
    Rewritten,
    Dropped,
}

pub type Verification = Result<Rc<Caller>, Denial>;

/// What a guard may use during one read.
pub struct Context<'a> {
    pub env: &'a Rc<Environment>,
    pub now: Time,
    policy: &'a ActivePolicy,
    /// Set while the socket is being explained.
    cx: Option<&'a RequestContext>,
    /// Kept where the upgrade itself needed a right.
    upgrade: Option<&'a Request>,
    pub(super) verified: Option<Verification>,
    pub(super) verifying: Option<TaskState<Option<Verification>>>,
    /// The message at hand brought a token that was not in the cache.
    pub(super) met_new_token: bool,
    /// That token's signature was wrong.
    pub(super) met_wrong_signature: bool,
}

impl<'a> Context<'a> {
    pub(super) fn new(socket: &'a Origin, policy: &'a ActivePolicy, now: Time) -> Self {
        let (env, cx, upgrade) = (&socket.env, socket.explaining.as_deref(), socket.upgrade.as_deref());
        let (verified, verifying, met_new_token, met_wrong_signature) = Default::default();
        Self { env, now, policy, cx, upgrade, verified, verifying, met_new_token, met_wrong_signature }
    }

    /// `None` where a key must be fetched first.
    pub fn verify(&mut self, token: String) -> Option<Verification> {
        if let Some(presumed) = self.cx.and_then(RequestContext::caller) {
            return Some(Ok(presumed.clone()));
        }
        let cached = || self.env.verifier.verify_cached(token.as_bytes());
        if let Some(known) = self.verified.is_none().then(cached).flatten() {
            return Some(known);
        }
        self.met_new_token = true;
        let verified = self.verified.take().or_else(|| self.start_verifying(token))?;
        self.met_wrong_signature = verified.as_ref().is_err_and(|denial| denial.reason == Reason::BadSignature);
        Some(verified)
    }

    /// Whether a token that was verified earlier still speaks on this socket.
    pub fn check_valid(&self, caller: &Caller) -> Result<(), Denial> {
        self.still_valid(caller, TokenUse::Connection)
    }

    /// Whether a socket may go on living by this token.
    pub fn check_alive(&self, caller: &Caller) -> Result<(), Denial> {
        self.still_valid(caller, self.env.sockets.token_use())
    }

    /// Decides the upgrade again.
    pub fn readmit(&self, path: &CleanPath, caller: Option<&Rc<Caller>>) -> Result<Admission, Denial> {
        let upgrade = self.upgrade.ok_or_else(|| Reason::NoRight.because("the upgrade itself was given no right"))?;
        let cx = RequestContext::new(self.env, upgrade.clone());
        self.policy.policy.admit(AuthzRequest { cx: &cx, path, caller })
    }

    pub fn is_explaining(&self) -> bool {
        self.cx.is_some()
    }

    /// Adds a step to the explanation. `note` runs only where one is wanted.
    pub fn note(&self, note: impl FnOnce() -> String) {
        if let Some(cx) = self.cx {
            cx.note(note);
        }
    }

    /// An explanation takes its caller's lifetime on trust.
    fn still_valid(&self, caller: &Caller, token_use: TokenUse) -> Result<(), Denial> {
        let token_use = if self.is_explaining() { TokenUse::KeptConnection } else { token_use };
        self.env.verifier.still_valid(caller, token_use, self.now)
    }

    fn start_verifying(&mut self, token: String) -> Option<Verification> {
        let (env, io) = (self.env.clone(), HostIo::default());
        match Task::start(io.clone(), async move { Some(env.verifier.verify(token.as_bytes(), &io).await) }) {
            TaskState::Done(verified) => verified,
            wanting => {
                self.verifying = Some(wanting);
                None
            }
        }
    }
}
