//! A socket on which every message is shown to a guard.

use super::frame::{self, Opcode, Sender};
use super::log::Log;
use super::message::{Message, Messages, Output};
use super::replies::Replies;
use super::{Context, Delivery, Flow, Judgement, MessageGuard, Turn, Verification};
use crate::config::Mode;
use crate::{Denial, Reason, Rule};

pub(super) struct Judged {
    guard: Box<dyn MessageGuard>,
    client: Direction,
    service: Direction,
    replies: Replies,
    /// Of the client's latest message that has been judged.
    turn: Turn,
    has_authorized: bool,
    parked: Option<Box<Parked>>,
    /// As of the client's latest read, so that an event need not add it up.
    guard_weight: usize,
}

struct Direction {
    messages: Messages,
    /// Nothing may follow a Close frame.
    has_closed: bool,
}

/// A read that stopped at a message whose token waits for a key.
struct Parked {
    before: Vec<u8>,
    message: Message<'static>,
    after: Vec<u8>,
}

impl Judged {
    pub(super) fn new(guard: Box<dyn MessageGuard>, message_bytes: usize) -> Self {
        let direction = |sender| Direction { messages: Messages::new(sender, message_bytes), has_closed: false };
        let (client, service) = (direction(Sender::Client), direction(Sender::Service));
        let replies = Replies::default();
        Self { guard, client, service, replies, turn: 0, has_authorized: false, parked: None, guard_weight: 0 }
    }

    pub(super) fn has_authorized(&self) -> bool {
        self.has_authorized
    }

    fn holds_replies(&self) -> bool {
        !self.replies.is_empty() && !self.service.has_closed
    }

    pub(super) fn owed_to_service(&self) -> usize {
        let parked = self.parked.iter().map(|it| it.before.len() + it.message.payload.len() + it.after.len());
        self.client.messages.unfinished() + parked.sum::<usize>()
    }

    pub(super) fn waiting_replies(&self) -> Option<usize> {
        (self.holds_replies() && self.service.messages.unfinished() == 0).then(|| self.replies.wire_bytes())
    }

    pub(super) fn weight(&self) -> usize {
        self.owed_to_service() + self.service.messages.unfinished() + self.replies.wire_bytes() + self.guard_weight
    }

    pub(super) fn review(&mut self, context: &Context<'_>, policy_is_new: bool) -> Result<(), Denial> {
        self.guard.review(context, policy_is_new)
    }

    pub(super) fn explain(&mut self, text: &[u8], context: &mut Context<'_>) -> Option<Result<Option<Rule>, Denial>> {
        let verdict = self.guard.judge(1, text, context).map(|judgement| judgement.verdict.map(|(rule, _)| rule));
        verdict.or_else(|| Some(Err(Reason::KeysUnavailable.because("the message's token needs a key to be fetched"))))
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
        verification: Verification,
        bytes: &[u8],
        context: &mut Context<'_>,
        log: &mut Log,
    ) -> Result<Flow, Denial> {
        let Some(parked) = self.parked.take() else { return self.read_client(bytes, context, log) };
        let Parked { before, message, mut after } = *parked;
        after.extend_from_slice(bytes);
        let mut out = Output::new(&[]);
        *out.bytes() = before;
        context.verified = Some(verification);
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
                    self.replies.release_all(&mut out);
                    out.pass(&message);
                }
                Opcode::Text => {
                    let delivery = self.guard.deliver(&message.payload, context);
                    self.deliver(delivery, &message, context, &mut out);
                }
                Opcode::Binary | Opcode::Continuation => self.deliver(Delivery::Dropped, &message, context, &mut out),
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
        while let Some(message) = first.take().map_or_else(|| self.client.next(&mut input), |first| Ok(Some(first)))? {
            let judgement = match message.opcode {
                Opcode::Text => self.guard.judge(self.turn + 1, &message.payload, context),
                Opcode::Binary | Opcode::Continuation => Some(binary()),
                Opcode::Ping | Opcode::Pong | Opcode::Close => {
                    self.pass_control(&message, &mut out);
                    continue;
                }
            };
            context.verified = None;
            let Some(judgement) = judgement else {
                let before = std::mem::take(out.bytes());
                self.parked = Some(Box::new(Parked { before, message: message.into_owned(), after: input.to_vec() }));
                return Ok(context.verifying.take().map_or(Flow::Close, Flow::Verify));
            };
            self.turn += 1;
            log.message(context, &judgement);
            self.carry_out(judgement, &message, context, &mut out)?;
        }
        self.replies.write_ping(&mut out);
        self.guard_weight = self.guard.weight();
        Ok(out.finish().into())
    }

    fn carry_out(
        &mut self,
        judgement: Judgement,
        message: &Message<'_>,
        context: &Context<'_>,
        out: &mut Output<'_>,
    ) -> Result<(), Denial> {
        let mask = message.mask().unwrap_or_default();
        let (rule, effect) = match judgement.verdict {
            Ok(allowed) => allowed,
            Err(_) if context.gate.config.mode == Mode::Audit => return Ok(()),
            Err(denial) if self.replies.hold(self.turn, mask, &self.guard.refusal(&denial), context.now) => {
                return Ok(());
            }
            Err(_) => {
                return Err(Reason::MessageTooLarge.because("too many refused messages are waiting for an answer"));
            }
        };
        if effect.renews {
            self.guard.review(context, false)?;
        }
        self.has_authorized |= rule.is_some();
        self.replies.ping_if_overdue(self.turn - 1, mask, context.now);
        self.replies.write_ping(out);
        if !effect.is_answered {
            self.replies.note_told(self.turn);
        }
        out.pass(message);
        Ok(())
    }

    fn pass_control(&mut self, message: &Message<'_>, out: &mut Output<'_>) {
        self.replies.write_ping(out);
        if message.opcode == Opcode::Ping {
            self.replies.note_client_ping(self.turn, &message.payload);
        }
        out.pass(message);
    }

    fn deliver(&mut self, delivery: Delivery, message: &Message<'_>, context: &Context<'_>, out: &mut Output<'_>) {
        match delivery {
            Delivery::Unchanged => out.pass(message),
            Delivery::Answer(turn) => {
                self.replies.confirm(turn);
                let unanswered = self.guard.oldest_unanswered().map_or(turn, |oldest| oldest.min(turn));
                self.replies.release(Some(unanswered), context.now, out);
                out.pass(message);
            }
            Delivery::Rewritten(text) => frame::write(Opcode::Text, None, &text, out.bytes()),
            Delivery::Dropped => context.gate.platform.count("sockets.messages_dropped", 1),
        }
    }

    fn release(&mut self, context: &Context<'_>, out: &mut Output<'_>) {
        if self.holds_replies() {
            self.replies.release(self.guard.oldest_unanswered(), context.now, out);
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
    let verdict = Err(Reason::BadMessage.because("binary messages cannot be checked"));
    Judgement { action: "message", topic: None, caller: None, verdict }
}
