//! Logs and counts the decisions on one socket.

use std::rc::Rc;

use super::Judgement;
use crate::authz::{DecisionLog, Environment, RequestContext};
use crate::base::{Denial, Rule, Time};

/// A refusal costs a client six bytes, and needs no token. Past this many a second, they are only counted.
const REFUSAL_LINES_A_SECOND: u8 = 50;

/// As much of the upgrade as a log line shows.
const MAX_FIELD: usize = 256;

type Verdict<'a> = Result<Option<&'a Rule>, &'a Denial>;

pub(super) struct Log {
    env: Rc<Environment>,
    request_id: Option<Box<[u8]>>,
    subject: Option<Box<str>>,
    path: Box<[u8]>,
    second: Time,
    refusal_lines: u8,
    /// Takes the steps of an explanation.
    pub(super) explaining: Option<Rc<RequestContext>>,
    /// The latest verdict of a socket that is being explained.
    pub(super) verdict: Option<Box<Result<Option<Rule>, Denial>>>,
}

impl Log {
    pub(super) fn new(cx: &RequestContext) -> Self {
        let field = |bytes: &[u8]| bytes.get(..MAX_FIELD).unwrap_or(bytes).into();
        let (request_id, path) = (cx.request.headers.first("x-request-id").map(field), field(cx.request.raw_path()));
        let subject = cx.caller().and_then(|caller| caller.qualified_subject()).map(Box::from);
        let (second, refusal_lines, explaining, verdict) = Default::default();
        Self { env: cx.env.clone(), request_id, subject, path, second, refusal_lines, explaining, verdict }
    }

    /// The line's `method` is the message's action, and its `path` ends in the topic.
    pub(super) fn message(&mut self, judgement: &Judgement, now: Time) {
        let subject = judgement.caller.as_ref().and_then(|caller| caller.qualified_subject());
        let verdict = judgement.verdict.as_ref().map(|(rule, _)| rule.as_ref());
        if verdict.is_ok() && subject.is_some() && subject != self.subject.as_deref() {
            self.subject = subject.map(Box::from);
        }
        if self.explaining.is_some() {
            self.verdict = Some(Box::new(verdict.map(Option::<&Rule>::cloned).map_err(Denial::clone)));
        }
        let is_logged = verdict.is_ok() || self.has_line_left(now);
        let path = judgement.topic.as_ref().map(|topic| [&self.path, &b" "[..], topic.as_bytes()].concat());
        let path = path.as_deref().unwrap_or(&self.path);
        if verdict.is_err() {
            self.env.platform.count("sockets.messages_refused", 1);
        }
        self.publish(judgement.action, path, subject, verdict, is_logged);
    }

    /// The line's `subject` is the last who was allowed anything.
    pub(super) fn end(&self, denial: &Denial) {
        self.env.platform.count("sockets.closed", 1);
        self.publish("close", &self.path, self.subject.as_deref(), Err(denial), true);
    }

    fn publish(&self, method: &str, path: &[u8], subject: Option<&str>, verdict: Verdict<'_>, is_logged: bool) {
        let policy = self.env.policy();
        let revision = policy.as_ref().map(|policy| policy.revision.as_str());
        let record = DecisionLog { request_id: self.request_id.as_deref(), subject, method, path, verdict, revision };
        if is_logged { record.publish(&self.env) } else { record.count(&self.env) }
    }

    fn has_line_left(&mut self, now: Time) -> bool {
        if now - self.second >= 1.0 {
            (self.second, self.refusal_lines) = (now, 0);
        }
        self.refusal_lines = self.refusal_lines.saturating_add(1);
        self.refusal_lines <= REFUSAL_LINES_A_SECOND
    }
}
