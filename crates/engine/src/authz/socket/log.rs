//! Logs and counts the decisions on one socket.

use super::{Context, Judgement};
use crate::authz::{DecisionLog, Environment, RequestContext};
use crate::base::{Denial, Rule, Time};

/// A refusal costs a client six bytes, and needs no token. Past this many a second, they are only counted.
const REFUSAL_LINES_A_SECOND: u8 = 50;

/// As much of the upgrade as a log line shows.
const MAX_FIELD: usize = 256;

pub(super) struct Log {
    request_id: Option<Box<[u8]>>,
    subject: Option<Box<str>>,
    path: Box<[u8]>,
    second: Time,
    refusal_lines: u8,
    /// The latest verdict of a socket that is being explained.
    pub(super) verdict: Option<Box<Result<Option<Rule>, Denial>>>,
}

impl Log {
    pub(super) fn new(cx: &RequestContext) -> Self {
        let field = |bytes: &[u8]| bytes.get(..MAX_FIELD).unwrap_or(bytes).into();
        Self {
            request_id: cx.request.headers.first("x-request-id").map(field),
            subject: cx.caller().and_then(|caller| caller.subject()).map(Box::from),
            path: field(cx.request.raw_path()),
            second: Time::default(),
            refusal_lines: 0,
            verdict: None,
        }
    }

    /// The line's `method` is the message's action, and its `path` ends in the topic.
    pub(super) fn message(&mut self, context: &Context<'_>, judgement: &Judgement) {
        let subject = judgement.caller.as_ref().and_then(|caller| caller.subject());
        let verdict = judgement.verdict.as_ref().map(|(rule, _)| rule.as_ref());
        if verdict.is_ok() && subject.is_some() && subject != self.subject.as_deref() {
            self.subject = subject.map(Box::from);
        }
        if context.is_explaining() {
            self.verdict = Some(Box::new(verdict.map(Option::<&Rule>::cloned).map_err(Denial::clone)));
        }
        let is_logged = verdict.is_ok() || self.has_line_left(context.now);
        let path = judgement.topic.as_ref().map(|topic| [&self.path, &b" "[..], topic.as_bytes()].concat());
        let path = path.as_deref().unwrap_or(&self.path);
        if verdict.is_err() {
            context.env.platform.count("sockets.messages_refused", 1);
        }
        self.publish(context.env, (judgement.action, path, subject), verdict, is_logged);
    }

    /// The line's `subject` is the last who was allowed anything.
    pub(super) fn end(&self, env: &Environment, denial: &Denial) {
        env.platform.count("sockets.closed", 1);
        self.publish(env, ("close", &self.path, self.subject.as_deref()), Err(denial), true);
    }

    fn publish(
        &self,
        env: &Environment,
        (method, path, subject): (&str, &[u8], Option<&str>),
        verdict: Result<Option<&Rule>, &Denial>,
        is_logged: bool,
    ) {
        let policy = env.policy();
        let revision = policy.as_ref().map(|policy| policy.revision.as_str());
        let record = DecisionLog { request_id: self.request_id.as_deref(), subject, method, path, verdict, revision };
        if is_logged { record.publish(env) } else { record.count(env) }
    }

    fn has_line_left(&mut self, now: Time) -> bool {
        if now - self.second >= 1.0 {
            (self.second, self.refusal_lines) = (now, 0);
        }
        self.refusal_lines = self.refusal_lines.saturating_add(1);
        self.refusal_lines <= REFUSAL_LINES_A_SECOND
    }
}
