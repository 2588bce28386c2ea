//! The server's side of a model that stores rules.
//!
//! A request awaits its look-ups, and then plans its writes under the store's lock.

use std::cell::RefMut;

use serde_json::{Map, Value};

use crate::authorizer::config::Config;
use crate::base::http::{CleanPath, Request, Response};
use crate::base::json;
use crate::base::task::{Call, CallError, Pending};
use crate::identity::Caller;
use crate::models::{Policy, concrete};
use crate::sync::store::{StoredRules, Write};
use crate::{Denial, Reason, Time};

/// A model's management API, with its copy of the stored rules.
///
/// The server updates that copy during any `await` and any call of the [`AdminHost`], so no borrow may last over one.
pub trait AdminApi {
    fn rules(&self) -> RefMut<'_, dyn StoredRules>;

    /// Empties the copy.
    fn clear(&self);

    /// Whose quota the JSON `record` counts against: that of the caller who made it.
    fn account(&self, record: &str) -> String;

    fn handle<'a>(
        &'a self,
        request: &'a AdminRequest<'a>,
        cx: &'a AdminContext<'a>,
    ) -> Pending<'a, Result<Response, Denial>>;

    /// Takes what a filter has [reported](crate::sync::store::Replica::report). The same report may come twice.
    fn receive<'a>(&'a self, _report: &'a [u8], _cx: &'a AdminContext<'a>) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async { Err(Reason::BadRequest.because("this model takes no reports")) })
    }
}

/// What the server does for one request.
pub trait AdminHost {
    /// Fails once the request has used up its time for calls.
    fn call(&self, call: Call) -> Pending<'_, Result<Response, CallError>>;

    /// Brings the copy of the rules up to date.
    fn refresh(&self) -> Result<(), Denial>;

    /// Locks the store, brings the copy up to date, runs `plan`, and makes its writes if the quota admits them.
    fn commit(&self, plan: &dyn Fn() -> Result<Plan, Denial>) -> Result<Response, Denial>;

    fn warn(&self, message: &str);
}

/// A management request whose token and path have passed their checks.
pub struct AdminRequest<'a> {
    pub head: &'a Request,
    /// Without `strip_prefix`.
    pub path: &'a CleanPath,
    pub caller: &'a Caller,
    pub body: &'a [u8],
}

pub struct AdminContext<'a> {
    pub config: &'a Config,
    pub policy: &'a dyn Policy,
    pub now: Time,
    /// A random UUID.
    pub new_id: String,
    pub host: &'a dyn AdminHost,
}

/// The writes of one transaction, and the response once they are on disk.
pub struct Plan {
    pub response: Response,
    pub writes: Vec<Write>,
}

impl AdminRequest<'_> {
    pub fn json_object(&self, cx: &AdminContext<'_>) -> Result<Map<String, Value>, Denial> {
        match json::strict_value(self.body, cx.config.limits.json_depth) {
            Ok(Value::Object(members)) => Ok(members),
            Ok(_) => Err(Reason::BadRequest.because("the body must be a JSON object")),
            Err(error) => Err(Reason::BadRequest.because(format!("the body is refused: {error}"))),
        }
    }
}

impl<'a> AdminContext<'a> {
    pub fn policy<T: Policy>(&self) -> Result<&'a T, Denial> {
        concrete(self.policy).ok_or_else(|| Reason::PolicyUnavailable.because("the policy is of another model"))
    }
}

impl Plan {
    pub fn no_content(writes: Vec<Write>) -> Self {
        Self { response: Response { status: 204, ..Response::default() }, writes }
    }
}
