//! The `stellio` model: permissions on the entities of an NGSI-LD broker, by id or by type and scope.

mod bodies;
mod broker;
mod change;
mod check;
mod contexts;
mod file;
mod fragments;
mod index;
mod list;
mod owners;
mod permission;
mod policy;
mod prefixes;
mod rights;
mod tenancy;
#[cfg(test)]
mod tests;
mod tools;

use std::rc::Rc;

pub use file::PolicyFile;
pub use policy::StellioPolicy;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;
pub use tools::StellioAdmin;

use super::{Model, Policy};
use crate::authorizer::config::Config;
use crate::base::diagnostic::Diagnostics;
use crate::base::http::{Response, Slashes, Url};
use crate::base::task::Pending;
use crate::base::yaml::Node;
use crate::identity::Caller;
use crate::sync::store::StoredRules;
use crate::{Denial, Reason, RequestContext};

const MANAGEMENT: [&str; 3] = ["ngsi-ld", "v1", "auth"];

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct StellioConfig {
    /// Where entities' types and scopes are looked up, without `/ngsi-ld/v1`.
    pub broker_url: Option<Url>,
}

pub struct Stellio {
    has_several_issuers: bool,
}

impl Stellio {
    pub fn new(config: &Config) -> Self {
        Self { has_several_issuers: config.issuers.len() > 1 }
    }
}

impl Model for Stellio {
    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>> {
        Some(Box::new(file::read(file, self.has_several_issuers, found)?))
    }

    fn render(&self, denial: &Denial) -> Response {
        let kind = match (denial.reason, denial.status()) {
            (Reason::UnknownTenant, _) => "NonexistentTenant",
            (Reason::AlreadyExists, _) => "AlreadyExists",
            (Reason::TooManyResults, _) => "TooManyResults",
            (_, 401 | 403) => "AccessDenied",
            (_, 404) => "ResourceNotFound",
            (_, 405) => "MethodNotAllowed",
            (_, 409) => "Conflict",
            (_, 415) => "UnsupportedMediaType",
            (_, 400..=499) => "BadRequestData",
            (_, 501) => "NotImplemented",
            (_, 502) => "BadGateway",
            _ => "InternalError",
        };
        problem(kind, denial.status(), &denial.message)
    }

    fn identify<'a>(&'a self, cx: &'a RequestContext) -> Pending<'a, Result<Option<Rc<Caller>>, Denial>> {
        Box::pin(async move {
            let caller = cx.bearer().await?;
            caller.iter().try_for_each(|caller| subject_of(caller).map(drop)).map(|()| caller)
        })
    }

    fn checks_token_first(&self) -> bool {
        true
    }

    fn slashes(&self) -> Slashes {
        Slashes::InsideIds
    }

    fn stored_rules(&self) -> Option<Box<dyn StoredRules>> {
        Some(Box::new(index::StoredPermissions::default()))
    }

    fn manages(&self, path: &[&str], _: Option<&dyn Policy>) -> bool {
        path.starts_with(&MANAGEMENT)
    }
}

/// What follows the first colon of `message` is the detail.
fn problem(kind: &str, status: u16, message: &str) -> Response {
    let kind = format!("https://uri.etsi.org/ngsi-ld/errors/{kind}");
    let body = match message.split_once(": ") {
        Some((title, detail)) => json!({ "type": kind, "title": title, "status": status, "detail": detail }),
        None => json!({ "type": kind, "title": message, "status": status }),
    };
    Response::json(status, &body)
}

fn subject_of(caller: &Caller) -> Result<&str, Denial> {
    let subject = caller.subject().filter(|subject| !subject.is_empty());
    subject.ok_or_else(|| Reason::MalformedToken.because("the token has no `sub`"))
}
