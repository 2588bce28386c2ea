//! The `deephub` model: roles with rights on paths, and tokens that list what their holders own.

mod config;
mod following;
mod geometry;
mod omlox;
mod socket;
#[cfg(test)]
mod tests;
#[cfg(feature = "tools")]
mod tools;

use std::rc::Rc;
use std::sync::Arc;
use std::{future, iter};

use config::DeepHubConfig;
use serde_json::json;

use crate::authz::{Admission, AuthzRequest, Instance, Model, ModelInfo, Verdict};
use crate::base::{Denial, Diagnostics, Node, Pending, Response};
use crate::identity::IssuerConfig;
use crate::rules::{self, Endpoints, Evaluator, PathVariant, RuleSet, Verb};

const VERSIONS: [&str; 2] = ["v1", "v2"];

pub struct DeepHub {
    endpoints: Arc<Endpoints>,
}

impl Model for DeepHub {
    const INFO: ModelInfo = ModelInfo {
        checks_token_first: false,
        error_members: &["type", "code", "message"],
        ..ModelInfo::named("deephub")
    };

    type Settings = DeepHubConfig;
    type Policy = RuleSet;
    type Records = ();

    fn new(settings: DeepHubConfig, _: &[IssuerConfig]) -> Self {
        Self { endpoints: Arc::new(omlox::endpoints(&settings)) }
    }

    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<RuleSet> {
        rules::compile(file, &self.endpoints, found)
    }

    fn render(denial: &Denial) -> Response {
        let kind = match denial.status() {
            401 => "com.flowcate.auth.authenticated",
            403 => "com.flowcate.auth.permission",
            400..500 => "com.flowcate.http.bad_request",
            502 => "postern.bad_gateway",
            _ => "postern.unavailable",
        };
        Response::json(denial.status(), &json!({ "type": kind, "code": denial.status(), "message": denial.message }))
    }

    fn decide<'a>(_: &'a Rc<Instance<Self>>, policy: &'a RuleSet, request: AuthzRequest<'a>) -> Pending<'a, Verdict> {
        let evaluator = Evaluator { policy, caller: request.caller, notes: Some(request.cx) };
        let path = request.path.segments();
        match request.cx.check_cookie_on_read(|| may_change_state(&policy.endpoints, &path)) {
            Ok(()) => Box::pin(evaluator.decide(request.cx, path)),
            Err(denial) => Box::pin(future::ready(Err(denial))),
        }
    }

    fn admit(hub: &Rc<Instance<Self>>, policy: &RuleSet, request: AuthzRequest<'_>) -> Result<Admission, Denial> {
        let evaluator = Evaluator { policy, caller: request.caller, notes: Some(request.cx) };
        socket::admit(hub, evaluator, request.path).map_err(|denial| evaluator.challenge_guest(denial))
    }
}

/// Whether a hub may take a GET of `path` for one that changes state.
#[cold]
fn may_change_state(endpoints: &Endpoints, path: &[&str]) -> Result<bool, Denial> {
    let acts = |path: &[&str]| !endpoints.verbs(Verb::Read, path).contains(&Verb::Read);
    Ok(acts(path) || PathVariant::all(path, endpoints, iter::empty())?.iter().any(|it| acts(&it.segments())))
}
