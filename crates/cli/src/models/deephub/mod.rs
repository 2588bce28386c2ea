//! Analyses of a DeepHub policy.

use postern_engine::Rule;
use postern_engine::model::Policy;
use postern_engine::model::deephub::{DeepHubPolicy, Role};

use super::{Tools, concrete};

pub struct DeepHub;

impl Tools for DeepHub {
    fn rules(&self, policy: &dyn Policy) -> Vec<Rule> {
        let roles = concrete::<DeepHubPolicy>(policy).into_iter().flat_map(|policy| policy.roles.values());
        let mut rules: Vec<_> = roles.flat_map(Role::rules).map(|rule| rule.cite()).collect();
        rules.sort_by_key(|rule| rule.line);
        rules
    }
}
