//! The server's side of a model that stores rules.
//!
//! A request awaits its look-ups, and then plans its writes under the store's lock.

use std::cell::RefMut;
use std::rc::Rc;

use serde_json::{Map, Value};

use crate::authz::Environment;
use crate::base::{Call, CallError, CleanPath, Denial, Pending, Reason, Request, Response, Time, json, path_segment};
use crate::identity::Caller;
use crate::sync::{StoredRules, Write};

/// A model's management API, with its copy of the stored rules.
///
/// The server updates that copy during any `await` and any call of the [`AdminHost`], so no borrow may last over one.
pub trait AdminApi {
    /// The copy, for the server to keep current.
    fn rules(&self) -> RefMut<'_, dyn StoredRules>;

    /// Empties the copy.
    fn clear(&self);

    /// The default of `store.owner_bytes`.
    fn default_owner_bytes(&self) -> u64 {
        16 << 20
    }

    /// Whose quota the JSON `record` counts against: that of the caller who made it.
    fn account(&self, record: &str) -> String;

    /// Handles one request.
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

    /// Writes to the server's log.
    fn warn(&self, message: &str);
}

/// A management request whose token and path have passed their checks.
pub struct AdminRequest<'a> {
    /// Its method, target and headers.
    pub head: &'a Request,
    /// Without `strip_prefix`.
    pub path: &'a CleanPath,
    /// The holder of its token.
    pub caller: &'a Caller,
    /// Its whole body.
    pub body: &'a [u8],
}

/// What an [`AdminApi`] may use for one request.
pub struct AdminContext<'a> {
    pub(crate) env: &'a Rc<Environment>,
    pub(crate) now: Time,
    /// A random UUID.
    pub(crate) new_id: String,
    pub(crate) host: &'a dyn AdminHost,
}

/// The writes of one transaction, and the response once they are on disk.
pub struct Plan {
    /// For the client.
    pub response: Response,
    /// Made all at once, or not at all.
    pub writes: Vec<Write>,
}

impl AdminRequest<'_> {
    pub(crate) fn json_object(&self, cx: &AdminContext<'_>) -> Result<Map<String, Value>, Denial> {
        match json::strict_value(self.body, cx.env.limits.json_depth) {
            Ok(Value::Object(members)) => Ok(members),
            Ok(_) => Err(Reason::BadRequest.because("the body must be a JSON object")),
            Err(error) => Err(Reason::BadRequest.because(format!("the body is refused: {error}"))),
        }
    }
}

impl AdminContext<'_> {
    /// The path by which a client reaches these segments.
    pub(crate) fn path_to(&self, segments: &[&str]) -> String {
        self.env.strip_prefix.segments().iter().chain(segments).map(|it| format!("/{}", path_segment(it))).collect()
    }
}

impl Plan {
    pub(crate) fn no_content(writes: Vec<Write>) -> Self {
        Self { response: Response { status: 204, ..Response::default() }, writes }
    }
}
