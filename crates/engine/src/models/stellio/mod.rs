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
#[cfg(feature = "tools")]
mod tools;

use std::rc::Rc;

use policy::StellioPolicy;
use serde::Deserialize;
use serde_json::json;

use crate::authz::{AuthzRequest, Instance, Model, ModelInfo, RequestContext, Verdict};
use crate::base::{Denial, Diagnostics, Node, Pending, Reason, Response, Slashes, Url};
use crate::identity::{Caller, IssuerConfig, RoleNames, are_several};

const MANAGEMENT: [&str; 3] = ["ngsi-ld", "v1", "auth"];

#[derive(Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct StellioConfig {
    /// Where entities' types and scopes are looked up, without `/ngsi-ld/v1`.
    pub broker_url: Option<Url>,
}

pub struct Stellio {
    broker_url: Option<Url>,
    has_several_issuers: bool,
}

impl Model for Stellio {
    const INFO: ModelInfo =
        ModelInfo { slashes: Slashes::InsideIds, role_names: RoleNames::PerIssuer, ..ModelInfo::named("stellio") };

    type Settings = StellioConfig;
    type Policy = StellioPolicy;
    type Records = index::StoredPermissions;

    fn new(settings: StellioConfig, issuers: &[IssuerConfig]) -> Self {
        Self { broker_url: settings.broker_url, has_several_issuers: are_several(issuers) }
    }

    fn urls(&self) -> Vec<Url> {
        Vec::from_iter(self.broker_url.clone())
    }

    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<StellioPolicy> {
        file::read(file, self.has_several_issuers, found)
    }

    fn render(denial: &Denial) -> Response {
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

    fn decide<'a>(
        instance: &'a Rc<Instance<Self>>,
        policy: &'a StellioPolicy,
        request: AuthzRequest<'a>,
    ) -> Pending<'a, Verdict> {
        Box::pin(async move {
            policy.judge(instance, request).await.map_err(|denial| match (request.caller, denial.status()) {
                (None, 403 | 404) => Denial::no_token().hint(denial.message),
                _ => denial,
            })
        })
    }

    fn manages(path: &[&str], _: Option<&StellioPolicy>) -> bool {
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
