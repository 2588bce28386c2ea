//! The policy file. Comments on its fields become the descriptions in its JSON Schema.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::json;

use super::WebTsmPolicy;
use super::entry::Entry;
use super::operation::Operation;
use super::policy::Repository;
use crate::base::{Diagnostic, Diagnostics, Node, Prefix, Quoted, uuid_of, yaml};

/// Settings and rules of the `webtsm` model.
#[derive(Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub(super) struct PolicyFile {
    /// The prefix under which the service lives.
    pub base_path: Prefix,
    /// What holds in a repository without entries.
    pub when_no_rules: WhenNoRules,
    /// Makes every token holder the owner of every entry. For a first set-up, or a lost owner.
    pub disable_owner_check: bool,
    /// Paths that any good token may read. Default: `/`, `/repositories` and `/attributetypes`.
    pub authenticated_reads: Option<Vec<Prefix>>,
    /// Requests that need another right than their method says. The first that matches counts.
    pub operations: Vec<Operation>,
    repositories: BTreeMap<String, Vec<Entry>>,
}

#[derive(Clone, Copy, Default, Deserialize, Eq, PartialEq)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub(super) enum WhenNoRules {
    #[default]
    Deny,
    /// Any good token may read and write, and never delete.
    ReadWrite,
}

/// `issuers` are the configured ones, where those are known.
pub(super) fn read(root: &Node, issuers: &[String], found: &mut Diagnostics) -> Option<WebTsmPolicy> {
    let mut file: PolicyFile = yaml::read_policy(root, found)?;
    if file.disable_owner_check {
        let message = "`disable_owner_check` lets every token holder change every rule";
        let warning = Diagnostic::warning(root.place_of(&["disable_owner_check"]), message);
        found.add(warning.help("switch it off once each repository has an owner"));
    }
    if root.get("authenticated_reads").is_some_and(Node::is_null) {
        let blank = Diagnostic::error(root.place_of(&["authenticated_reads"]), "`authenticated_reads` is empty");
        found.add(blank.help("write `[]` for none, or leave it out for the default"));
    }
    let mut repositories = BTreeMap::new();
    for member in root.get("repositories").and_then(Node::members).unwrap_or_default() {
        let (name, nodes) = (&*member.key, member.value.items().unwrap_or_default());
        let entries = file.repositories.remove(name).filter(|entries| entries.len() == nodes.len());
        let entries = entries.into_iter().flatten().zip(nodes).map(|(mut entry, node)| {
            check(&entry, node, issuers, found);
            entry.id = uuid_of(&json!([name.to_ascii_lowercase(), entry]).to_string()).into();
            (entry, node.place.line)
        });
        let repository = Repository { name: member.key.clone(), entries: entries.collect() };
        if let Some(other) = repositories.insert(name.to_ascii_lowercase(), repository) {
            let message = format!("{} differs from {} only in case", Quoted(name), Quoted(&other.name));
            found.add(Diagnostic::error(member.place, message).help("merge their entries"));
        }
    }
    Some(WebTsmPolicy { file, repositories })
}

fn check(entry: &Entry, node: &Node, issuers: &[String], found: &mut Diagnostics) {
    if entry.has_blank() {
        found.add(Diagnostic::error(node.place, "`iss`, `type` and `value` may not be empty"));
    }
    let near = |issuer: &&String| issuer.trim_end_matches('/') == entry.claim.iss.trim_end_matches('/');
    if let Some(near) = issuers.iter().find(near).filter(|_| !issuers.contains(&entry.claim.iss)) {
        let warning = Diagnostic::warning(node.place_of(&["Claim", "iss"]), "no token can have this `iss`");
        found.add(warning.help(format!("the issuer is {}", Quoted(near))));
    }
}
