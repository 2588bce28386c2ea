//! The seam behind which each policy model lives, in a folder of its own.

pub mod deephub;
pub mod ishare;
pub mod ngsi;
pub mod orchestra;
pub mod stellio;
pub mod webtsm;

use std::any::Any;
use std::fmt;
use std::rc::Rc;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::authorizer::config::Config;
use crate::authz::admin::AdminApi;
use crate::authz::socket::Admission;
use crate::base::diagnostic::Diagnostics;
use crate::base::http::{CleanPath, Response, Slashes};
use crate::base::task::Pending;
use crate::base::yaml::{self, Node};
use crate::identity::Caller;
use crate::sync::store::StoredRules;
use crate::{Denial, Permit, Platform, RequestContext};

/// One for each configuration. It holds what outlives a policy: settings and caches.
pub trait Model {
    /// Runs once, before the model judges anything. An error refuses the configuration.
    fn start(&self, _config: &Config, _platform: &dyn Platform) -> Result<(), String> {
        Ok(())
    }

    /// Adds every fault of the file to `found`. Where there is one, the result is not used.
    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>>;

    /// The error body in the form that this model's clients expect. The standard headers are added later.
    fn render(&self, denial: &Denial) -> Response;

    /// `None` for a request without a token.
    fn identify<'a>(&'a self, cx: &'a RequestContext) -> Pending<'a, Result<Option<Rc<Caller>>, Denial>> {
        Box::pin(cx.bearer())
    }

    /// Whether a missing or bad token is reported ahead of an ambiguous path.
    fn checks_token_first(&self) -> bool {
        false
    }

    fn slashes(&self) -> Slashes {
        Slashes::Refused
    }

    /// An empty index of stored records, for a model that has any.
    fn stored_rules(&self) -> Option<Box<dyn StoredRules>> {
        None
    }

    /// Whether `path` belongs to the model's management API, which `decide` hands to [`relay`](crate::authz::admin::relay).
    /// Such a request never reaches the service, even in audit mode. `policy` is `None` until one has come.
    fn manages(&self, _path: &[&str], _policy: Option<&dyn Policy>) -> bool {
        false
    }
}

/// A compiled policy file.
pub trait Policy: Any {
    fn decide<'a>(&'a self, case: AuthzRequest<'a>) -> Pending<'a, Result<Permit, Denial>>;

    /// Decides a WebSocket upgrade.
    fn admit(&self, _case: AuthzRequest<'_>) -> Result<Admission, Denial> {
        Err(crate::Reason::Unenforceable.because("upgrades are refused, since this model has no rules for sockets"))
    }
}

/// A request whose path and token have passed their checks. Only the engine's own pipeline makes one.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct AuthzRequest<'a> {
    pub cx: &'a RequestContext,
    /// Without `strip_prefix`.
    pub path: &'a CleanPath,
    pub caller: Option<&'a Rc<Caller>>,
}

/// A compiled policy as its model's own type.
pub fn concrete<T: Policy>(policy: &dyn Policy) -> Option<&T> {
    (policy as &dyn Any).downcast_ref()
}

/// Compiles a policy file's text. Warnings come with the result.
pub fn compile(model: &dyn Model, text: &str, max_bytes: usize) -> Result<(Box<dyn Policy>, Diagnostics), Diagnostics> {
    let mut found = Diagnostics::default();
    let policy = yaml::parse(text, max_bytes, &mut found).and_then(|file| model.compile(&file, &mut found));
    found.conclude(policy)
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ModelName {
    #[default]
    DeepHub,
    Orchestra,
    WebTsm,
    Stellio,
    Ishare,
}

impl ModelName {
    pub const ALL: &[Self] = &[Self::DeepHub, Self::Orchestra, Self::WebTsm, Self::Stellio, Self::Ishare];

    pub fn build(self, config: &Config) -> Rc<dyn Model> {
        match self {
            Self::DeepHub => Rc::new(deephub::DeepHub::new(&config.deephub)),
            Self::Orchestra => Rc::new(orchestra::Orchestra),
            Self::WebTsm => Rc::new(webtsm::WebTsm::new(config)),
            Self::Stellio => Rc::new(stellio::Stellio::new(config)),
            Self::Ishare => Rc::new(ishare::Ishare::default()),
        }
    }

    /// The server's side of a model that stores rules. It is no part of [`Model`], which keeps it out of the module.
    pub fn manager(self) -> Option<Box<dyn AdminApi>> {
        match self {
            Self::WebTsm => Some(Box::new(webtsm::WebTsmAdmin::default())),
            Self::Stellio => Some(Box::new(stellio::StellioAdmin::default())),
            Self::DeepHub | Self::Orchestra | Self::Ishare => None,
        }
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::DeepHub => "deephub",
            Self::Orchestra => "orchestra",
            Self::WebTsm => "webtsm",
            Self::Stellio => "stellio",
            Self::Ishare => "ishare",
        }
    }

    pub(crate) fn needs_issuers(self) -> bool {
        self != Self::Ishare
    }

    pub(crate) fn needs_policy_file(self) -> bool {
        self != Self::Ishare
    }
}

impl fmt::Display for ModelName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl FromStr for ModelName {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let names = || Self::ALL.iter().map(|model| model.as_str()).collect::<Vec<_>>().join(", ");
        Self::ALL
            .iter()
            .copied()
            .find(|model| model.as_str() == name)
            .ok_or_else(|| format!("the models are {}", names()))
    }
}
