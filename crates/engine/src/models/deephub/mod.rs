//! The `deephub` model: roles with rights on paths, and tokens that list what their holders own.

mod config;
mod geometry;
mod omlox;
mod socket;
#[cfg(test)]
mod tests;

use std::rc::Rc;

pub use config::DeepHubConfig;
use serde_json::json;

use super::{AuthzRequest, Model, Policy};
use crate::authz::socket::Admission;
use crate::base::diagnostic::Diagnostics;
use crate::base::http::Response;
use crate::base::task::Pending;
use crate::base::yaml::Node;
use crate::rules::{self, Endpoints, Evaluator, RuleSet};
use crate::{Denial, Permit};

const VERSIONS: [&str; 2] = ["v1", "v2"];

pub struct DeepHub {
    endpoints: Rc<Endpoints>,
}

impl DeepHub {
    pub fn new(config: &DeepHubConfig) -> Self {
        Self { endpoints: Rc::new(omlox::endpoints(config)) }
    }
}

impl Model for DeepHub {
    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>> {
        Some(Box::new(rules::compile(file, &self.endpoints, found)?))
    }

    fn render(&self, denial: &Denial) -> Response {
        let kind = match denial.status() {
            401 => "com.flowcate.auth.authenticated",
            403 => "com.flowcate.auth.permission",
            400..500 => "com.flowcate.http.bad_request",
            502 => "postern.bad_gateway",
            _ => "postern.unavailable",
        };
        Response::json(denial.status(), &json!({ "type": kind, "code": denial.status(), "message": denial.message }))
    }
}

impl Policy for RuleSet {
    fn decide<'a>(
        &'a self,
        AuthzRequest { cx, path, caller, .. }: AuthzRequest<'a>,
    ) -> Pending<'a, Result<Permit, Denial>> {
        Box::pin(Evaluator { policy: self, cx, caller }.decide(path))
    }

    fn admit(&self, AuthzRequest { cx, path, caller, .. }: AuthzRequest<'_>) -> Result<Admission, Denial> {
        let evaluator = Evaluator { policy: self, cx, caller };
        socket::admit(evaluator, path).map_err(|denial| evaluator.challenge_guest(denial))
    }
}
