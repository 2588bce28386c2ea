//! The `webtsm` model: rules that give the holders of one claim rights in one repository.

mod entry;
mod file;
mod index;
mod operation;
mod policy;
#[cfg(test)]
mod tests;
#[cfg(feature = "tools")]
mod tools;

use std::rc::Rc;

use policy::WebTsmPolicy;
use serde_json::json;

use crate::authz::{AuthzRequest, Instance, Model, ModelInfo, Verdict};
use crate::base::{Denial, Diagnostics, Node, Pending, Response};
use crate::identity::{IssuerConfig, RoleNames};

const MANAGEMENT: [&str; 2] = ["authorization", "repositories"];

pub struct WebTsm {
    issuers: Vec<String>,
}

impl Model for WebTsm {
    const INFO: ModelInfo = ModelInfo { role_names: RoleNames::Unused, ..ModelInfo::named("webtsm") };

    type Settings = ();
    type Policy = WebTsmPolicy;
    type Records = index::Index;

    fn new((): (), issuers: &[IssuerConfig]) -> Self {
        Self { issuers: issuers.iter().map(|issuer| issuer.issuer.clone()).collect() }
    }

    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<WebTsmPolicy> {
        file::read(file, &self.issuers, found)
    }

    fn render(denial: &Denial) -> Response {
        let title = ::http::StatusCode::from_u16(denial.status()).ok().and_then(|status| status.canonical_reason());
        let problem = json!({ "title": title, "status": denial.status(), "detail": denial.message });
        Response::new(denial.status(), "application/problem+json", problem.to_string())
    }

    fn decide<'a>(
        instance: &'a Rc<Instance<Self>>,
        policy: &'a WebTsmPolicy,
        request: AuthzRequest<'a>,
    ) -> Pending<'a, Verdict> {
        Box::pin(policy.authorize(instance, request))
    }

    fn manages(path: &[&str], policy: Option<&WebTsmPolicy>) -> bool {
        match policy {
            Some(policy) => policy.below_base(path).is_ok_and(|path| below(&MANAGEMENT, path).is_some()),
            // Until a policy has come, any `base_path` is possible.
            None => path.windows(MANAGEMENT.len()).any(|pair| below(&MANAGEMENT, pair).is_some()),
        }
    }
}

/// What follows `words` at the start of `path`, in any case.
fn below<'s, 'a>(words: &[&str], path: &'s [&'a str]) -> Option<&'s [&'a str]> {
    let (start, rest) = path.split_at_checked(words.len())?;
    start.iter().zip(words).all(|(given, word)| given.eq_ignore_ascii_case(word)).then_some(rest)
}
