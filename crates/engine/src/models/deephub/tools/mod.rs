//! Analyses of a `deephub` policy.

mod changes;
mod lints;
mod openapi;
mod regions;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use schemars::{Schema, SchemaGenerator, json_schema};

use super::DeepHub;
use crate::authz::Instance;
use crate::base::{Diagnostics, Node, Rule};
use crate::models::{ModelTools, RightChange};
use crate::rules::{Permission, RuleSet};

impl ModelTools for Instance<DeepHub> {
    /// This file's keys are its author's roles and paths, so only the permissions come from a type.
    fn schema(&self, _: SchemaGenerator) -> Schema {
        let names: Vec<_> = Permission::all().map(|permission| permission.to_string()).collect();
        json_schema!({
            "$schema": "http://json-schema.org/draft-07/schema#",
            "title": "permissions.yaml",
            "description": "Roles, and what each may do on which paths.",
            "type": "object",
            "additionalProperties": {
                "type": ["object", "null"],
                "properties": { "description": {} },
                "patternProperties": { "^/": { "type": "array", "items": { "enum": names } } },
                "additionalProperties": false,
            },
        })
    }

    fn rules(&self) -> Vec<Rule> {
        self.policy()
            .iter()
            .flat_map(|policy| policy.roles.values())
            .flat_map(|role| role.rules())
            .map(|rule| rule.cite())
            .collect()
    }

    fn lint(&self, found: &mut Diagnostics) {
        self.policy().iter().for_each(|policy| lints::lint(policy, found));
    }

    fn has_roles(&self) -> bool {
        true
    }

    fn rule_set(&self) -> Option<Arc<RuleSet>> {
        self.policy().ok()
    }

    fn changes(&self, new: &dyn ModelTools) -> Option<Vec<RightChange>> {
        Some(changes::changes(&*self.rule_set()?, &*new.rule_set()?))
    }

    fn compare(&self, api: &Node, name: &str, prefix: &[&str]) -> Option<[Diagnostics; 2]> {
        Some(openapi::compare(&*self.rule_set()?, api, name, prefix))
    }
}
