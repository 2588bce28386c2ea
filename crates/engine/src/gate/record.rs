//! What is kept of a decision: a count, and one line of JSON.

use std::borrow::Cow;

use serde::Serialize;

use super::{Gate, Inquiry};
use crate::config::{Logged, Mode};
use crate::platform::Level;
use crate::text::json_line;
use crate::{Denial, Rule};

/// Bounds what a client can write into the log.
const LONGEST_FIELD: usize = 1024;

/// A decision on a request, or on one message of a socket.
pub struct Record<'a> {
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

impl<'a> Record<'a> {
    pub fn of(inquiry: &'a Inquiry, verdict: Result<Option<&'a Rule>, &'a Denial>) -> Self {
        let request = &inquiry.request;
        Self {
            request_id: request.headers.first("x-request-id"),
            subject: inquiry.caller().and_then(|caller| caller.subject()),
            method: &request.method,
            path: request.raw_path(),
            verdict,
            revision: inquiry.policy().map(|policy| policy.revision.as_str()),
        }
    }

    pub fn publish(&self, gate: &Gate) {
        self.publish_as(gate, gate.config.mode == Mode::Enforce);
    }

    pub fn count(&self, gate: &Gate) {
        match self.verdict {
            Ok(_) => gate.platform.count("decisions.allowed", 1),
            Err(denial) => gate.platform.count(&format!("decisions.denied.{}", denial.reason.label()), 1),
        }
    }

    pub(super) fn publish_as(&self, gate: &Gate, is_enforced: bool) {
        self.count(gate);
        let level = match (gate.config.log.decisions, self.verdict) {
            (Logged::All, Ok(_)) => Level::Info,
            (Logged::All | Logged::Denials, Err(_)) => Level::Warn,
            (Logged::Denials, Ok(_)) | (Logged::None, _) => return,
        };
        gate.platform.log(level, &json_line(&self.line(gate, is_enforced)));
    }

    fn line(&self, gate: &Gate, is_enforced: bool) -> Line<'a> {
        let denial = self.verdict.err();
        Line {
            time: gate.platform.now().to_string(),
            request_id: self.request_id.map(field),
            subject: self.subject.map(|subject| field(subject.as_bytes())),
            method: field(self.method.as_bytes()),
            path: field(self.path),
            verdict: if denial.is_some() { "deny" } else { "allow" },
            enforced: is_enforced || denial.is_some_and(|denial| denial.reason.holds_in_audit_mode()),
            status: denial.map(Denial::status),
            reason: denial.map(|denial| denial.reason.label()),
            message: denial.map(|denial| denial.message.as_str()),
            hint: denial.and_then(|denial| denial.hint.as_deref()),
            rule: self.verdict.unwrap_or_else(|denial| denial.rule.as_ref()).map(Rule::to_string),
            revision: self.revision,
        }
    }
}

fn field(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(bytes.get(..LONGEST_FIELD).unwrap_or(bytes))
}
