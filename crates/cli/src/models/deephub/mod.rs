//! Analyses of a DeepHub policy.

mod changes;
mod lints;
mod openapi;
mod regions;
#[cfg(test)]
mod tests;

pub use changes::{Change, changes};
pub use lints::lint;
pub use openapi::Api;
use postern_engine::Rule;
use postern_engine::rules::RuleSet;

pub fn rules(policy: &RuleSet) -> Vec<Rule> {
    policy.roles.values().flat_map(|role| role.rules()).map(|rule| rule.cite()).collect()
}
