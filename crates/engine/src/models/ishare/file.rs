//! Evidence in a file, which `postern explain` and `test` take in place of the registries' responses.

use serde::Deserialize;
use serde_json::Value;

use super::evidence::Evidence;
use crate::base::{Diagnostic, Diagnostics, Node, Place, yaml};
use crate::identity::items;

/// Delegation evidence for `postern explain` and `test`. One evidence alone, as a registry stores it, will do too.
#[derive(Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct PolicyFile {
    /// Default: `ishare.jws.identifier`, or else the first evidence's `policyIssuer`.
    provider: Option<String>,
    /// What the registries hold: the provider's, and the consumers'.
    evidence: Vec<Value>,
}

#[derive(Default)]
pub struct OnFile {
    pub provider: Option<String>,
    pub(super) evidence: Vec<Evidence>,
}

pub(super) fn read(root: &Node, found: &mut Diagnostics) -> Option<OnFile> {
    let alone = root.get("delegationEvidence").or(root.get("policySets").map(|_| root));
    let (file, nodes) = match alone {
        Some(node) => {
            (PolicyFile { provider: None, evidence: vec![yaml::read(node, found)?] }, std::slice::from_ref(node))
        }
        None => (yaml::read_policy(root, found)?, root.get("evidence").and_then(Node::items).unwrap_or_default()),
    };
    let evidence = file.evidence.iter().zip(nodes).filter_map(|(value, node)| read_evidence(value, node.place, found));
    Some(OnFile { evidence: evidence.collect(), provider: file.provider })
}

fn read_evidence(value: &Value, place: Place, found: &mut Diagnostics) -> Option<Evidence> {
    let Some(evidence) = Evidence::read(value) else {
        let help = "it needs `notBefore`, `notOnOrAfter`, `policyIssuer`, `target.accessSubject` and `policySets`";
        found.add(Diagnostic::error(place, "this evidence is malformed").help(help));
        return None;
    };
    if evidence.permits.len() < items(value.get("policySets")).flat_map(|set| items(set.get("policies"))).count() {
        let message = "a policy here is malformed, has `conditions` or has no `Permit` first, so it grants nothing";
        found.add(Diagnostic::warning(place, message));
    }
    Some(evidence)
}
