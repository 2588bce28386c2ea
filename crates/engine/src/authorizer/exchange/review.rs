//! Ends a long response, as a socket is ended, when its token or its right ends.

use std::rc::Rc;

use super::{AT_ONCE, Awaits, Event, Shared, Suspended};
use crate::authz::{DecisionLog, Obligation, RequestContext, Verdict};
use crate::base::{CallError, Denial, HostRequest, HostResponse, Reason, Task, TaskState, Time};
use crate::identity::TokenUse;

/// A response that ends sooner is never checked again.
const LONG_SECONDS: f64 = 1.0;

/// How often the token is checked, and whether the policy or the stored rules have changed.
const REVIEW_SECONDS: f64 = 0.4;

/// How often the request is decided again without such a change, since a right may rest on a broker or a registry.
const DECISION_SECONDS: f64 = 10.0;

/// What a long response may keep of its request and token before that counts towards the worker's limit.
const UNCOUNTED_BYTES: usize = 32 << 10;

pub(super) struct Review {
    store_version: u64,
    /// `None` until the first wake, so that a short response costs no look at the clock.
    clock: Option<Box<Clock>>,
}

struct Clock {
    next_review: Time,
    next_decision: Time,
    token_use: TokenUse,
    deciding: Option<(Rc<RequestContext>, Suspended<Verdict>)>,
    held_bytes: usize,
}

/// The request is still allowed, in this context and with this obligation.
pub(super) type Renewal = (Rc<RequestContext>, Obligation);

impl Review {
    pub fn new(cx: &RequestContext) -> Self {
        Self { store_version: store_version(cx), clock: None }
    }

    pub fn is_deciding(&self) -> bool {
        self.clock.as_ref().is_some_and(|clock| clock.deciding.is_some())
    }

    pub fn wake_at(&self) -> Time {
        match self.clock.as_deref() {
            None | Some(Clock { deciding: Some((_, Suspended { awaits: Awaits::Tick, .. })), .. }) => AT_ONCE,
            Some(clock) => clock.next_review,
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.clock.as_ref().map_or(0, |clock| clock.held_bytes)
    }

    /// An error ends the response.
    pub fn handle(
        &mut self,
        event: Event<'_>,
        cx: &RequestContext,
        shared: &mut Shared,
    ) -> Result<Option<Renewal>, Denial> {
        let (env, now) = (&cx.env, cx.env.platform.now());
        let clock = self.clock.get_or_insert_with(|| Box::new(Clock::start(cx, now)));
        let is_due = now >= clock.next_review;
        if is_due {
            clock.next_review = now + REVIEW_SECONDS;
            clock.held_bytes =
                (cx.head_weight() + cx.caller().map_or(0, |caller| caller.weight())).saturating_sub(UNCOUNTED_BYTES);
            cx.caller().map_or(Ok(()), |caller| env.verifier.still_valid(caller, clock.token_use, now))?;
        }
        if let Some((again, waiting)) = clock.deciding.take() {
            return match waiting.resume(event) {
                Ok(task) => clock.drive(again, task, shared),
                Err(waiting) => {
                    clock.deciding = Some((again, waiting));
                    Ok(None)
                }
            };
        }
        let has_changed = !cx.has_current_policy() || store_version(cx) != self.store_version;
        if !is_due || !(has_changed || (now >= clock.next_decision && cx.can_be_decided_again())) {
            return Ok(None);
        }
        (self.store_version, clock.next_decision) = (store_version(cx), now + DECISION_SECONDS);
        let (again, task) = {
            let again = cx.again();
            (again.clone(), Task::start(again.io.clone(), async move { again.verdict().await }))
        };
        clock.drive(again, task, shared)
    }

    /// In audit mode the response goes on, and its end is logged once.
    pub fn stop(&mut self, cx: &RequestContext, denial: &Denial) {
        DecisionLog::of(cx, Err(denial)).publish(&cx.env);
        self.clock.iter_mut().for_each(|clock| (clock.next_review, clock.deciding) = (Time(f64::MAX), None));
    }
}

impl Clock {
    fn start(cx: &RequestContext, now: Time) -> Self {
        // A token that was accepted late in `clock_skew_seconds` keeps the rest of that.
        let is_late = cx.caller().is_some_and(|caller| now >= cx.env.verifier.connection_expiry(caller));
        let token_use = match cx.env.sockets.token_use() {
            TokenUse::Connection if is_late => TokenUse::Request,
            token_use => token_use,
        };
        let (next_review, next_decision) = (now + LONG_SECONDS, now + DECISION_SECONDS);
        Self { next_review, next_decision, token_use, deciding: None, held_bytes: 0 }
    }

    fn drive(
        &mut self,
        cx: Rc<RequestContext>,
        mut task: TaskState<Verdict>,
        shared: &mut Shared,
    ) -> Result<Option<Renewal>, Denial> {
        let may_call = cx.env.platform.capabilities().calls_during_responses;
        loop {
            task = match task {
                TaskState::Wants(HostRequest::Body, task) => {
                    let gone = || {
                        Reason::UnreadableBody
                            .because("the rules have changed, and the request's body was too large to keep")
                    };
                    task.resume(HostResponse::Body(cx.kept_body().ok_or_else(gone)))
                }
                // Else the request would have had a local reply.
                TaskState::Wants(HostRequest::Route(_), task) => task.resume(HostResponse::Route(true)),
                TaskState::Wants(HostRequest::Call(_), task) if !may_call => {
                    let cause = "this host cannot make a call while a response passes";
                    task.resume(HostResponse::Call(Err(CallError::NotSent(cause.into()))))
                }
                task => {
                    break match shared.drive(task) {
                        Ok(verdict) => verdict.map(|permit| Some((cx, permit.obligation))),
                        Err(waiting) => {
                            self.deciding = Some((cx, waiting));
                            Ok(None)
                        }
                    };
                }
            };
        }
    }
}

fn store_version(cx: &RequestContext) -> u64 {
    cx.env.store.as_ref().map_or(0, |store| store.version())
}
