//! What the commands know of each model beyond the engine's interface.

pub mod deephub;

use postern_engine::Rule;
use postern_engine::base::diagnostic::Diagnostics;
use postern_engine::models::orchestra::OrchestraPolicy;
use postern_engine::models::stellio::StellioPolicy;
use postern_engine::models::webtsm::WebTsmPolicy;
use postern_engine::models::{Policy, concrete};
use postern_engine::rules::RuleSet;

/// The file's rules, as a verdict would cite them. `test` lists those that none did.
pub fn rules(policy: &dyn Policy) -> Vec<Rule> {
    let mut rules = (concrete::<RuleSet>(policy).map(deephub::rules))
        .or_else(|| concrete(policy).map(OrchestraPolicy::rules))
        .or_else(|| concrete(policy).map(WebTsmPolicy::rules))
        .or_else(|| concrete(policy).map(StellioPolicy::rules))
        .unwrap_or_default();
    rules.sort_by_key(|rule| rule.line);
    rules
}

/// Adds `check`'s warnings of what is legal but surely wrong.
pub fn lint(policy: &dyn Policy, found: &mut Diagnostics) {
    concrete(policy).into_iter().for_each(|policy| deephub::lint(policy, found));
    concrete::<OrchestraPolicy>(policy).into_iter().for_each(|policy| policy.warn_of_shadowed_routes(found));
}
