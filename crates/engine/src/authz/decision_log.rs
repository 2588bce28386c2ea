//! What is kept of a decision: a count, and one line of JSON.

use std::borrow::Cow;

use serde::Serialize;

use crate::authz::{Environment, Logged, Mode, RequestContext};
use crate::base::{Denial, Level, Rule, json_line};

/// Bounds what a client can write into the log.
const MAX_FIELD: usize = 1024;

const ALLOWED: &str = "decisions.allowed";

/// A decision on a request, or on one message of a socket.
pub struct DecisionLog<'a> {
    pub request_id: Option<&'a [u8]>,
    pub subject: Option<&'a str>,
    pub method: &'a str,
    /// Without the query, which may hold a token.
    pub path: &'a [u8],
    pub verdict: Result<Option<&'a Rule>, &'a Denial>,
    pub revision: Option<&'a str>,
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    request_id: Option<Cow<'a, str>>,
    subject: Option<Cow<'a, str>>,
    method: Cow<'a, str>,
    path: Cow<'a, str>,
    verdict: &'static str,
    enforced: bool,
    status: Option<u16>,
    reason: Option<&'static str>,
    message: Option<&'a str>,
    hint: Option<&'a str>,
    rule: Option<String>,
    revision: Option<&'a str>,
}

impl RequestContext {
    /// Logs and counts a verdict on this request or its response.
    pub fn log(&self, verdict: Result<Option<&Rule>, &Denial>) {
        if verdict.is_ok() && !matches!(self.env.log, Logged::All) {
            return self.env.platform.count(ALLOWED, 1);
        }
        let record = DecisionLog {
            request_id: self.request.headers.first("x-request-id"),
            subject: self.caller().and_then(|caller| caller.qualified_subject()),
            method: &self.request.method,
            path: self.request.raw_path(),
            verdict,
            revision: self.policy().map(|policy| policy.revision.as_str()),
        };
        record.publish_as(&self.env, self.enforces());
    }
}

impl DecisionLog<'_> {
    pub fn publish(&self, env: &Environment) {
        self.publish_as(env, env.mode == Mode::Enforce);
    }

    pub fn count(&self, env: &Environment) {
        match self.verdict {
            Ok(_) => env.platform.count(ALLOWED, 1),
            Err(denial) => env.platform.count(&format!("decisions.denied.{}", denial.reason.label()), 1),
        }
    }

    fn publish_as(&self, env: &Environment, is_enforced: bool) {
        self.count(env);
        let (level, verdict, denial) = match (env.log, self.verdict) {
            (Logged::All, Ok(_)) => (Level::Info, "allow", None),
            (Logged::All | Logged::Denials, Err(denial)) => (Level::Warn, "deny", Some(denial)),
            (Logged::Denials, Ok(_)) | (Logged::None, _) => return,
        };
        let line = Line {
            time: env.platform.now().to_string(),
            request_id: self.request_id.map(field),
            subject: self.subject.map(|subject| field(subject.as_bytes())),
            method: field(self.method.as_bytes()),
            path: field(self.path),
            verdict,
            enforced: is_enforced || denial.is_some_and(|denial| denial.reason.holds_in_audit_mode()),
            status: denial.map(Denial::status),
            reason: denial.map(|denial| denial.reason.label()),
            message: denial.map(|denial| denial.message.as_str()),
            hint: denial.and_then(|denial| denial.hint.as_deref()),
            rule: self.verdict.unwrap_or_else(|denial| denial.rule.as_ref()).map(Rule::to_string),
            revision: self.revision,
        };
        env.platform.log(level, &json_line(&line));
    }
}

fn field(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(bytes.get(..MAX_FIELD).unwrap_or(bytes))
}
