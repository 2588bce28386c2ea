//! The `stellio` model: permissions on the entities of an NGSI-LD broker, by id or by type and scope.

mod bodies;
mod broker;
mod change;
mod check;
mod contexts;
mod discovery;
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

use broker::{Broker, HttpClient};
use policy::StellioPolicy;
use serde::Deserialize;
use serde_json::json;

use crate::authz::{AuthzRequest, Environment, Instance, Model, ModelInfo, RequestContext, Verdict};
use crate::base::{Denial, Diagnostic, Diagnostics, Node, Pending, Reason, Response, Slashes, Url};
use crate::identity::{Caller, IssuerConfig, RoleNames, are_several};

const MANAGEMENT: [&str; 3] = ["ngsi-ld", "v1", "auth"];

#[derive(Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct StellioConfig {
    /// Where entities' types and scopes are looked up, without `/ngsi-ld/v1`. Default: `service_url`.
    pub broker_url: Option<Url>,
}

pub struct Stellio {
    broker_url: Option<Url>,
    has_several_issuers: bool,
}

impl Stellio {
    fn broker<'a>(&'a self, env: &'a Environment, tenant: &'a str, client: &'a dyn HttpClient) -> Broker<'a> {
        Broker { base: self.broker_url.as_ref().or(env.service_url.as_ref()), limits: &env.limits, tenant, client }
    }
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

    fn check(&self, root: &Node, is_whole: bool, found: &mut Diagnostics) {
        let has = |key| root.get(key).is_some_and(|node| !node.is_null());
        if is_whole && has("store") && !has("service_url") && self.broker_url.is_none() {
            let message = "every creation gets 503, since no id can be looked up at the broker";
            found.add(
                Diagnostic::warning(root.place_of(&["store"]), message).help("add `service_url: http://<broker>`"),
            );
        }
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
