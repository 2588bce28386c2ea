//! The server's side of a model that stores rules.
//!
//! A request awaits its look-ups, and then plans its writes under the store's lock.

use std::cell::RefMut;
use std::rc::Rc;

use serde_json::{Map, Value};

use crate::authz::Environment;
use crate::base::{Call, CallError, CleanPath, Denial, Pending, Reason, Request, Response, Time, json, path_segment};
use crate::identity::Caller;
use crate::sync::{Intent, IntentItem, StoredRules, Write};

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

    /// `None` for a model whose filters store no intents.
    fn intent_rules(&self) -> Option<&dyn IntentRules> {
        None
    }
}

/// What only the model knows of an [`Intent`]: how to ask its service, and which rules follow.
pub trait IntentRules {
    /// Looks the items up before the intent is stored. Refuses it, or leaves out those that need no record.
    fn screen<'a>(&'a self, intent: &'a mut Intent, cx: &'a AdminContext<'a>) -> Pending<'a, Result<(), Denial>>;

    /// Checks it against the rules, under the store's lock. Returns about how many bytes its own rules will take.
    fn admit(&self, intent: &Intent) -> Result<u64, Denial>;

    /// Sets the effect of each item that the service shows to be created, or erased.
    fn look_up<'a>(&'a self, intent: &'a mut Intent, cx: &'a AdminContext<'a>) -> Pending<'a, Result<(), Denial>>;

    /// Makes the calls that the rules for the items' effects need. After an error, the intent stays open.
    fn prepare<'a>(
        &'a self,
        intent: &'a Intent,
        cx: &'a AdminContext<'a>,
    ) -> Pending<'a, Result<IntentPlan<'a>, Denial>>;
}

/// Gives the changes for the items that are done, under the store's lock. It may be given an item a second time.
pub type IntentPlan<'a> = Box<dyn Fn(&[&IntentItem]) -> Result<Vec<Write>, Denial> + 'a>;

/// What the server does for one request.
pub trait AdminHost {
    /// Fails once the request has used up its time for calls.
    fn call(&self, call: Call) -> Pending<'_, Result<Response, CallError>>;

    /// Makes several at a time, and gives their results in order.
    fn call_all(&self, calls: Vec<Call>) -> Pending<'_, Vec<Result<Response, CallError>>>;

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
