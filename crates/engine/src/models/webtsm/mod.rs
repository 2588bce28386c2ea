//! The `webtsm` model: rules that give the holders of one claim rights in one repository.

mod entry;
mod file;
mod index;
mod operation;
mod policy;
mod stored;
#[cfg(test)]
mod tests;
mod tools;

pub use file::PolicyFile;
pub use policy::WebTsmPolicy;
use serde_json::json;
pub use tools::WebTsmAdmin;

use super::{Model, Policy, concrete};
use crate::Denial;
use crate::authorizer::config::Config;
use crate::base::diagnostic::Diagnostics;
use crate::base::http::Response;
use crate::base::yaml::Node;
use crate::sync::store::StoredRules;

const MANAGEMENT: [&str; 2] = ["authorization", "repositories"];

pub struct WebTsm {
    issuers: Vec<String>,
}

impl WebTsm {
    pub fn new(config: &Config) -> Self {
        Self { issuers: config.issuers.iter().map(|issuer| issuer.issuer.clone()).collect() }
    }
}

impl Model for WebTsm {
    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>> {
        Some(Box::new(file::read(file, &self.issuers, found)?))
    }

    fn render(&self, denial: &Denial) -> Response {
        let title = ::http::StatusCode::from_u16(denial.status()).ok().and_then(|status| status.canonical_reason());
        let problem = json!({ "title": title, "status": denial.status(), "detail": denial.message });
        Response::new(denial.status(), "application/problem+json", problem.to_string())
    }

    fn checks_token_first(&self) -> bool {
        true
    }

    fn stored_rules(&self) -> Option<Box<dyn StoredRules>> {
        Some(Box::new(index::Index::default()))
    }

    fn manages(&self, path: &[&str], policy: Option<&dyn Policy>) -> bool {
        match policy.and_then(concrete::<WebTsmPolicy>) {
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
