//! The server's side of a model: its management API and what it makes of filters' reports.
//!
//! A manager does no I/O and changes nothing. It says what to answer and what to write, and may be run more than
//! once for one request: after each call that it needed, and again under the store's lock.

mod relay;

use std::cell::RefCell;
use std::collections::HashMap;

pub use relay::relay;
use serde_json::{Map, Value};

use crate::authorizer::config::Config;
use crate::base::http::{CleanPath, Request, Response};
use crate::base::json;
use crate::base::task::{Call, CallError, HostIo};
use crate::identity::Caller;
use crate::models::{Policy, concrete};
use crate::sync::store::{StoredRules, Write};
use crate::{Denial, Reason, Time};

pub trait AdminApi: StoredRules {
    fn handle(&self, managed: &Managed<'_>, office: &AdminContext<'_>) -> Result<Handled, Denial>;

    /// Whose quota the JSON `record` counts against: that of the caller who made it.
    fn account(&self, record: &str) -> String;

    /// Takes what a filter has [reported](crate::sync::store::Replica::report). The same report may come twice.
    fn receive(&self, _report: &[u8], _office: &AdminContext<'_>) -> Result<Handled, Denial> {
        Err(Reason::BadRequest.because("this model takes no reports"))
    }

    /// What to keep of a caller's token, whatever becomes of the request.
    fn remember(&self, _managed: &Managed<'_>, _office: &AdminContext<'_>) -> Vec<Write> {
        Vec::new()
    }
}

/// A management request whose token and path have passed their checks.
pub struct Managed<'a> {
    pub request: &'a Request,
    /// Without `strip_prefix`.
    pub path: &'a CleanPath,
    pub caller: &'a Caller,
    pub body: &'a [u8],
}

/// What a manager may use.
pub struct AdminContext<'a> {
    pub config: &'a Config,
    pub policy: &'a dyn Policy,
    pub now: Time,
    /// A random UUID.
    pub fresh_id: String,
    pub calls: &'a Calls,
    /// For the server's log.
    pub warnings: RefCell<Vec<String>>,
}

pub struct Handled {
    pub response: Response,
    pub writes: Vec<Write>,
}

/// The answers to one request's calls. A call that has none yet fails, and the run that made it is void.
#[derive(Default)]
pub struct Calls {
    answers: RefCell<HashMap<String, Result<Response, CallError>>>,
    wanted: RefCell<Vec<(String, Call)>>,
}

impl Calls {
    pub fn get(&self, call: Call) -> Result<Response, CallError> {
        let key = format!("{} {} {:?}", call.url.address(), call.url.target, call.headers);
        self.answers.borrow().get(&key).cloned().unwrap_or_else(|| {
            self.wanted.borrow_mut().push((key, call));
            Err(CallError::NoResponse)
        })
    }

    pub fn are_wanted(&self) -> bool {
        !self.wanted.borrow().is_empty()
    }

    /// Makes the calls that had no answer. The rest fail once no seconds are left, or after a failure other than an
    /// answer that is too large.
    pub async fn make(&self, io: &HostIo, seconds_left: impl Fn() -> f64) {
        let mut failure = None;
        for (key, call) in self.wanted.take() {
            if self.answers.borrow().contains_key(&key) {
                continue;
            }
            let timeout_seconds = call.timeout_seconds.min(seconds_left());
            let answer = match failure.clone() {
                Some(fault) => Err(fault),
                None if timeout_seconds <= 0.0 => Err(CallError::NotSent("the calls before it took too long".into())),
                None => io.call(Call { timeout_seconds, ..call }).await,
            };
            failure = answer.as_ref().err().filter(|fault| !matches!(fault, CallError::TooLarge(_))).cloned();
            self.answers.borrow_mut().insert(key, answer);
        }
    }
}

impl Managed<'_> {
    pub fn json_object(&self, office: &AdminContext<'_>) -> Result<Map<String, Value>, Denial> {
        match json::strict_value(self.body, office.config.limits.json_depth) {
            Ok(Value::Object(members)) => Ok(members),
            Ok(_) => Err(Reason::BadRequest.because("the body must be a JSON object")),
            Err(fault) => Err(Reason::BadRequest.because(format!("the body is refused: {fault}"))),
        }
    }
}

impl<'a> AdminContext<'a> {
    pub fn warn(&self, warning: String) {
        self.warnings.borrow_mut().push(warning);
    }

    pub fn policy<T: Policy>(&self) -> Result<&'a T, Denial> {
        concrete(self.policy).ok_or_else(|| Reason::PolicyUnavailable.because("the policy is of another model"))
    }
}

impl Handled {
    /// Answers 204.
    pub fn done(writes: Vec<Write>) -> Self {
        Self { response: Response { status: 204, ..Response::default() }, writes }
    }
}

impl From<Response> for Handled {
    fn from(response: Response) -> Self {
        Self { response, writes: Vec::new() }
    }
}
