//! The `store` block: the `postern serve` that keeps a model's changing rules.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Config, Seconds};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::http::Url;
use crate::yaml::Node;

const SHORTEST_CREDENTIAL: usize = 16;

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StoreConfig {
    /// Where `postern serve` listens.
    pub url: Url,
    /// The secret that the filter and the server share: 16 or more visible ASCII characters.
    pub credential: String,
    /// Tells this service's rules from others' in the same database. Default `default`.
    pub name: Option<String>,
    /// How often to ask for changes. Default: `policy.poll_seconds`.
    pub poll_seconds: Option<Seconds>,
}

impl StoreConfig {
    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or("default")
    }

    pub(super) fn check(&self, config: &Config, root: &Node, found: &mut Diagnostics) {
        let mut refuse = |key, message: String| found.add(Diagnostic::error(root.place_of(&["store", key]), message));
        let model = config.policy.model;
        if model.build(config).stored_rules().is_none() {
            refuse("", format!("the model `{model}` stores no rules, so it takes no `store`"));
        }
        if self.credential.len() < SHORTEST_CREDENTIAL || !self.credential.bytes().all(|byte| byte.is_ascii_graphic()) {
            refuse("credential", format!("`credential` needs {SHORTEST_CREDENTIAL} or more visible ASCII characters"));
        }
        let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if !(1..=64).contains(&self.name().len()) || !self.name().bytes().all(is_name_byte) {
            refuse("name", "`name` needs 1 to 64 ASCII letters, digits, `-` or `_`".into());
        }
        if self.url.target.contains('?') {
            refuse("url", "`url` may not have a query".into());
        }
    }
}
