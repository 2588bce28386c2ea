//! What the commands know of each model beyond the engine's interface.

mod deephub;
mod init;
pub mod kong_plugin;
mod schemas;

use anyhow::{Context, Result, ensure};
pub use deephub::Api;
pub use init::InitDefaults;
use postern_engine::Rule;
use postern_engine::authorizer::config::Config;
use postern_engine::base::diagnostic::Diagnostics;
use postern_engine::base::http::Url;
use postern_engine::models::orchestra::OrchestraPolicy;
use postern_engine::models::stellio::StellioPolicy;
use postern_engine::models::webtsm::WebTsmPolicy;
use postern_engine::models::{ModelName, Policy, concrete};
use postern_engine::rules::RuleSet;
pub use schemas::schema;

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

/// The rights that are gained and lost, for `diff`.
pub fn changes(old: &dyn Policy, new: &dyn Policy) -> Result<Vec<deephub::Change>> {
    let (old, new) =
        concrete(old).zip(concrete(new)).context("only policies of the model `deephub` can be compared")?;
    Ok(deephub::changes(old, new))
}

pub fn check_takes_openapi(model: ModelName) -> Result<()> {
    ensure!(model == ModelName::DeepHub, "--openapi works only with the model `deephub`");
    Ok(())
}

/// Whether the model's own base path may hold a prefix that the proxy strips.
pub fn has_base_path(model: ModelName) -> bool {
    model != ModelName::DeepHub
}

/// Whether roles and owned ids are where the issuer's settings say. The other models tell in their steps what they read.
pub fn uses_claim_rules(model: ModelName) -> bool {
    model == ModelName::DeepHub
}

/// Lets every model start without its servers and keys. Calls to a server that is not named go to `placeholder`.
pub fn go_offline(config: &mut Config, placeholder: &Url) {
    config.stellio.broker_url.get_or_insert_with(|| placeholder.clone());
    // Evidence comes from the file, so the provider's key is not needed.
    config.ishare.ar = None;
}
