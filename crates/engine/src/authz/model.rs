//! What a policy model implements.

use std::cell::{Ref, RefCell};
use std::error::Error;
use std::rc::Rc;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use crate::authz::{Admission, Environment, RequestContext, Verdict};
use crate::base::{CleanPath, Denial, Diagnostics, Node, Pending, Platform, Reason, Response, Slashes, Url};
use crate::identity::{Caller, IssuerConfig, RoleNames};
use crate::sync::{RuleCopy, StoredRules};

/// A policy language. Each thread has one value for each configuration, with what outlives a policy.
pub trait Model: Sized + 'static {
    const INFO: ModelInfo;

    /// The configuration's block of the model's name, or `()` for none.
    type Settings: Default + DeserializeOwned + Send + Sync;
    /// A compiled policy file.
    type Policy: Send + Sync;
    /// The index of the stored records, or `()` for none.
    type Records: StoredRules + Default;

    fn new(settings: Self::Settings, issuers: &[IssuerConfig]) -> Self;

    /// Checks the configuration at `root`. `is_whole`: nothing was unreadable, so what is absent is really missing.
    fn check(&self, _root: &Node, _is_whole: bool, _found: &mut Diagnostics) {}

    /// Every URL that the model may call.
    fn urls(&self) -> Vec<Url> {
        Vec::new()
    }

    /// Runs once, before the model decides anything. An error refuses the configuration.
    fn start(&self, _platform: &dyn Platform) -> Result<(), Box<dyn Error + Send + Sync>> {
        Ok(())
    }

    /// Adds every error of the file to `found`. Where there is one, the result is not used.
    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<Self::Policy>;

    /// The error body in the form that this model's clients expect. The standard headers are added later.
    fn render(denial: &Denial) -> Response;

    /// `None` for a request without a token.
    fn identify<'a>(&'a self, cx: &'a RequestContext) -> Pending<'a, Result<Option<Rc<Caller>>, Denial>> {
        Box::pin(cx.bearer())
    }

    /// Whether `path` belongs to the model's management API, which `decide` hands to [`relay`](super::relay).
    /// Such a request never reaches the service, even in audit mode. `policy` is `None` until one has come.
    fn manages(_path: &[&str], _policy: Option<&Self::Policy>) -> bool {
        false
    }

    fn decide<'a>(
        instance: &'a Rc<Instance<Self>>,
        policy: &'a Self::Policy,
        request: AuthzRequest<'a>,
    ) -> Pending<'a, Verdict>;

    /// Decides a WebSocket upgrade.
    fn admit(_: &Rc<Instance<Self>>, _: &Self::Policy, _: AuthzRequest<'_>) -> Result<Admission, Denial> {
        Err(Reason::Unenforceable.because("upgrades are refused, since this model has no rules for sockets"))
    }
}

#[derive(Clone, Copy)]
pub struct ModelInfo {
    pub name: &'static str,
    /// Whether a configuration must give `issuers` and a policy file.
    pub needs_issuers_and_policy: bool,
    /// Whether a missing or bad token is reported ahead of an ambiguous path.
    pub checks_token_first: bool,
    pub slashes: Slashes,
    pub role_names: RoleNames,
    /// The members of the service's errors that a filtered caller gets.
    pub error_members: &'static [&'static str],
}

/// A request whose path and token have passed their checks. Only the engine's own pipeline makes one.
#[derive(Clone, Copy)]
pub struct AuthzRequest<'a> {
    pub cx: &'a RequestContext,
    /// Without `strip_prefix`.
    pub path: &'a CleanPath,
    pub caller: Option<&'a Rc<Caller>>,
}

/// A model with its active policy and its stored records, each in the model's own type.
pub struct Instance<M: Model> {
    pub model: M,
    pub(super) policy: RefCell<Option<Arc<M::Policy>>>,
    pub(super) stored: Rc<RefCell<RuleCopy<M::Records>>>,
}

impl ModelInfo {
    pub const fn named(name: &'static str) -> Self {
        Self {
            name,
            needs_issuers_and_policy: true,
            checks_token_first: true,
            role_names: RoleNames::Shared,
            slashes: Slashes::Refused,
            error_members: &["type", "title", "status", "detail", "instance"], // RFC 9457
        }
    }
}

impl<M: Model> Instance<M> {
    pub fn new(model: M) -> Self {
        Self { model, policy: RefCell::default(), stored: Rc::default() }
    }

    /// The policy that is active now, which need not be the one that admitted a socket.
    pub fn policy(&self) -> Result<Arc<M::Policy>, Denial> {
        self.policy.borrow().clone().ok_or_else(Denial::no_policy)
    }

    /// `None` where no store is configured. Drop the records before an `await`.
    pub fn stored(&self, env: &Environment) -> Result<Option<Ref<'_, M::Records>>, Denial> {
        env.store.as_ref().map(|store| store.rules(&self.stored)).transpose()
    }
}
