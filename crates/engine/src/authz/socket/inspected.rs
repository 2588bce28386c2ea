//! A socket on which every message is shown to a guard.

use std::rc::Rc;

use super::closing::Boundaries;
use super::log::Log;
use super::message::{Message, Messages, Output};
use super::outgoing::{Outgoing, PART_BYTES};
use super::pace::Pace;
use super::replies::Replies;
use super::{Context, Delivery, Effect, Flow, Holdings, Judgement, MessageGuard, Turn, Verification};
use crate::authz::Mode;
use crate::base::{Denial, HostIo, Reason, Task, TaskState};
use crate::identity::Caller;
use crate::stream::frame::{Opcode, Sender};

/// Each costs a signature check, and needs no token of the issuer's.
const MAX_WRONG_SIGNATURES: u8 = 5;

pub(super) struct Inspected {
    guard: Box<dyn MessageGuard>,
    client: Direction,
    service: Direction,
    outgoing: Outgoing,
    replies: Replies,
    /// Of the client's latest message that has been judged.
    turn: Turn,
    /// Who was first allowed something by a rule, until the socket takes note. The inner `None` is a guest.
    authorized: Option<Option<Rc<Caller>>>,
    wrong_signatures: u8,
    parked: Option<Box<Parked>>,
}

struct Direction {
    messages: Messages,
    /// Nothing may follow a Close frame.
    has_closed: bool,
}

/// A read that stopped at a message that waits for a key, or for the next tick.
struct Parked {
    before: Vec<u8>,
    message: Message<'static>,
    after: Vec<u8>,
}

impl Inspected {
    pub(super) fn new(guard: Box<dyn MessageGuard>, message_bytes: usize) -> Self {
        Self {
            guard,
            client: Direction { messages: Messages::new(Sender::Client, message_bytes), has_closed: false },
            service: Direction { messages: Messages::in_parts(Sender::Service, PART_BYTES), has_closed: false },
            outgoing: Outgoing::default(),
            replies: Replies::default(),
            turn: 0,
            authorized: None,
            wrong_signatures: 0,
            parked: None,
        }
    }

    pub(super) fn take_authorized(&mut self) -> Option<Option<Rc<Caller>>> {
        self.authorized.take()
    }

    pub(super) fn holdings(&mut self) -> Option<Holdings> {
        self.guard.holdings()
    }

    fn holds_replies(&self) -> bool {
        !self.replies.is_empty() && !self.service.has_closed
    }

    pub(super) fn owed_to_service(&self) -> usize {
        let parked = self.parked.iter().map(|it| it.before.len() + it.message.payload.len() + it.after.len());
        self.client.messages.unfinished() + parked.sum::<usize>()
    }

    pub(super) fn waiting_replies(&self) -> Option<usize> {
        (self.holds_replies() && !self.service.messages.expects_more()).then(|| self.replies.wire_bytes())
    }

    /// The bytes that it holds on their way, in both directions.
    pub(super) fn passing(&self) -> usize {
        let to_client = self.service.messages.unfinished() + self.guard.unfinished() + self.outgoing.kept.len();
        self.owed_to_service() + to_client + self.replies.wire_bytes()
    }

    pub(super) fn review(&mut self, context: &Context<'_>, policy_is_new: bool) -> Result<(), Denial> {
        self.guard.review(context, policy_is_new)
    }

    /// Only whole frames are ever sent on.
    pub(super) fn boundaries(&self) -> Boundaries {
        Boundaries { to_service: !self.client.has_closed, to_client: !self.service.has_closed }
    }

    /// The model's error message for `denial`, unless a long message of the service's is half sent.
    pub(super) fn last_message(&self, denial: &Denial) -> Option<String> {
        (!self.outgoing.has_begun()).then(|| self.guard.refusal(denial))
    }

    pub(super) fn read_client(
        &mut self,
        bytes: &[u8],
        context: &mut Context<'_>,
        log: &mut Log,
    ) -> Result<Flow, Denial> {
        self.run_client(None, bytes, Output::new(bytes), context, log)
    }

    pub(super) fn resume(
        &mut self,
        verification: Option<Verification>,
        bytes: &[u8],
        context: &mut Context<'_>,
        log: &mut Log,
    ) -> Result<Flow, Denial> {
        let Some(parked) = self.parked.take() else { return self.read_client(bytes, context, log) };
        let Parked { before, message, mut after } = *parked;
        after.extend_from_slice(bytes);
        let mut out = Output::new(&[]);
        *out.bytes() = before;
        context.verified = verification;
        self.run_client(Some(message), &after, out, context, log)
    }

    pub(super) fn read_service(&mut self, bytes: &[u8], context: &Context<'_>) -> Result<Flow, Denial> {
        let (mut input, mut out) = (bytes, Output::new(bytes));
        self.release(context, &mut out);
        while let Some(message) = self.service.next(&mut input)? {
            match message.opcode {
                Opcode::Pong if self.replies.take_pong(&message.payload, &mut out) => {}
                Opcode::Ping | Opcode::Pong => out.pass(&message),
                Opcode::Close => {
                    if !self.outgoing.has_begun() {
                        self.replies.release_all(&mut out);
                    }
                    out.pass(&message);
                }
                Opcode::Text | Opcode::Binary | Opcode::Continuation => self.deliver(&message, context, &mut out)?,
            }
            self.release(context, &mut out);
        }
        Ok(out.finish().into())
    }

    fn run_client<'a>(
        &mut self,
        mut first: Option<Message<'a>>,
        mut input: &'a [u8],
        mut out: Output<'_>,
        context: &mut Context<'_>,
        log: &mut Log,
    ) -> Result<Flow, Denial> {
        let env = context.env;
        let mut pace = Pace::new(&env.open_sockets.share, context.now);
        while let Some(message) = first.take().map_or_else(|| self.client.next(&mut input), |first| Ok(Some(first)))? {
            let judgement = match message.opcode {
                _ if pace.is_spent() => None,
                Opcode::Text => self.guard.judge(self.turn + 1, &message.payload, context),
                Opcode::Binary | Opcode::Continuation => Some(binary()),
                Opcode::Ping | Opcode::Pong | Opcode::Close => {
                    self.pass_control(&message, &mut out);
                    pace.count(1);
                    pace.note(true, env.platform.now());
                    continue;
                }
            };
            context.verified = None;
            let Some(judgement) = judgement else {
                let before = std::mem::take(out.bytes());
                self.parked = Some(Box::new(Parked { before, message: message.into_owned(), after: input.to_vec() }));
                return Ok(Flow::Wait(context.verifying.take().unwrap_or_else(next_tick)));
            };
            self.turn += 1;
            log.message(context, &judgement);
            let passes = matches!(judgement.verdict, Ok((Some(_), Effect::Request | Effect::Publish)));
            let is_timed = std::mem::take(&mut context.met_new_token) || judgement.renews || !passes;
            pace.count(1 + judgement.steps);
            self.carry_out(judgement, &message, context, &mut out)?;
            if !input.is_empty() || is_timed {
                pace.note(is_timed, env.platform.now());
            }
        }
        if env.platform.capabilities().writes_to_idle_sockets {
            self.replies.spare_ping();
        }
        self.replies.write_ping(&mut out);
        Ok(out.finish().into())
    }

    fn carry_out(
        &mut self,
        judgement: Judgement,
        message: &Message<'_>,
        context: &mut Context<'_>,
        out: &mut Output<'_>,
    ) -> Result<(), Denial> {
        self.wrong_signatures += u8::from(std::mem::take(&mut context.met_wrong_signature));
        if self.wrong_signatures >= MAX_WRONG_SIGNATURES {
            let cause = format!("{MAX_WRONG_SIGNATURES} tokens on this socket had a wrong signature");
            return Err(Reason::BadSignature.because(cause));
        }
        if judgement.renews {
            self.guard.review(context, false)?;
        }
        let (rule, effect) = match judgement.verdict {
            Ok(allowed) => allowed,
            Err(denial) => return self.reply(&self.guard.refusal(&denial), message, context),
        };
        if let Effect::LocalReply(text) = effect {
            return self.reply(text, message, context);
        }
        if rule.is_some() {
            self.authorized.get_or_insert(judgement.caller);
        }
        self.replies.ping_if_overdue(self.turn - 1, message.mask().unwrap_or_default(), context.now);
        self.replies.write_ping(out);
        if effect == Effect::Publish {
            self.replies.note_told(self.turn);
        }
        out.pass(message);
        Ok(())
    }

    /// Replies to `message` in the service's place.
    fn reply(&mut self, text: &str, message: &Message<'_>, context: &Context<'_>) -> Result<(), Denial> {
        let mask = message.mask().unwrap_or_default();
        if context.env.mode == Mode::Audit || self.replies.hold(self.turn, mask, text, context.now) {
            return Ok(());
        }
        Err(Reason::MessageTooLarge.because("too many refused messages are waiting for an answer"))
    }

    fn pass_control(&mut self, message: &Message<'_>, out: &mut Output<'_>) {
        self.replies.write_ping(out);
        if message.opcode == Opcode::Ping {
            self.replies.note_client_ping(self.turn, &message.payload);
        }
        out.pass(message);
    }

    fn deliver(&mut self, part: &Message<'_>, context: &Context<'_>, out: &mut Output<'_>) -> Result<(), Denial> {
        if self.outgoing.skips(part) {
            return Ok(());
        }
        let delivery = match part.opcode {
            Opcode::Text => self.guard.deliver(&part.payload, part.is_last, context, &mut self.outgoing.kept),
            _ => Delivery::Dropped,
        };
        match delivery {
            Delivery::Unchanged => self.outgoing.send(part, true, out),
            Delivery::Response(turn) => {
                self.replies.confirm(turn);
                if !self.outgoing.has_begun() {
                    let pending = self.guard.oldest_pending().map_or(turn, |oldest| oldest.min(turn));
                    self.replies.release(Some(pending), context.now, out);
                }
                self.outgoing.send(part, true, out);
            }
            Delivery::Rewritten => self.outgoing.send(part, false, out),
            Delivery::Dropped => {
                self.outgoing.drop_message()?;
                context.env.platform.count("sockets.messages_dropped", 1);
            }
        }
        Ok(())
    }

    fn release(&mut self, context: &Context<'_>, out: &mut Output<'_>) {
        if self.holds_replies() && !self.outgoing.has_begun() {
            self.replies.release(self.guard.oldest_pending(), context.now, out);
        }
    }
}

impl Direction {
    fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Message<'a>>, Denial> {
        if self.has_closed {
            return Ok(None);
        }
        let message = self.messages.next(input)?;
        self.has_closed = message.as_ref().is_some_and(|message| message.opcode == Opcode::Close);
        Ok(message)
    }
}

fn binary() -> Judgement {
    Judgement::unreadable(Reason::BadMessage.because("binary messages cannot be checked"))
}

fn next_tick() -> TaskState<Option<Verification>> {
    let io = HostIo::default();
    Task::start(io.clone(), async move {
        io.next_tick().await;
        None
    })
}
