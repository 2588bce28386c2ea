//! The policy file. Comments on its fields become the descriptions in its JSON Schema.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::StellioPolicy;
use super::contexts::Contexts;
use super::index::Index;
use super::permission::{Draft, Permission};
use crate::base::{Diagnostic, Diagnostics, Node, Quoted, yaml};
pub(super) use crate::models::ngsi::DEFAULT_TENANT;

/// Ids with these schemes are trusted under a listed context.
const SCHEMES: [&str; 4] = ["urn", "did", "http", "https"];

const DEFAULT_CLAIMS: [&str; 2] = ["realm_access.roles", "groups_uuids"];

/// Settings and permissions of the `stellio` model.
#[derive(Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct PolicyFile {
    /// The dotted paths of the claims that hold roles and groups. Default: `realm_access.roles`, `groups_uuids`.
    claims_paths: Option<Vec<String>>,
    /// Let callers without a token read what is assigned to `urn:ngsi-ld:Subject:public`.
    allow_public_permission: bool,
    /// Take any `@context` in a body that names entities, although one can make an id read as another.
    allow_unknown_contexts: bool,
    contexts: Contexts,
    /// The only issuer whose tokens count in the default tenant.
    issuer: Option<String>,
    /// Of the default tenant.
    permissions: Vec<Draft>,
    /// The default tenant's users and groups, for the management API.
    subjects: Vec<Subject>,
    /// Further tenants, by the value of `NGSILD-Tenant`.
    tenants: BTreeMap<String, TenantEntry>,
}

#[derive(Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
struct TenantEntry {
    /// The only issuer whose tokens count in this tenant.
    issuer: Option<String>,
    permissions: Vec<Draft>,
    subjects: Vec<Subject>,
}

#[derive(Clone, Deserialize, PartialEq, Serialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub(super) struct Subject {
    pub subject_id: String,
    pub subject_type: SubjectType,
    /// `name` for a group; `username`, `givenName` and `familyName` for a user.
    #[serde(default)]
    pub subject_info: Map<String, Value>,
}

#[derive(Clone, Copy, Deserialize, Eq, PartialEq, Serialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(rename_all = "UPPERCASE")]
pub(super) enum SubjectType {
    User,
    Group,
    Client,
}

#[derive(Default)]
#[cfg_attr(not(feature = "tools"), expect(dead_code, reason = "the management API reads more than decisions do"))]
pub(super) struct Tenant {
    pub name: String,
    pub issuer: Option<String>,
    pub index: Index,
    /// In the file's order.
    pub permissions: Vec<Arc<Permission>>,
    pub subjects: Vec<Subject>,
}

pub(super) fn read(root: &Node, has_several_issuers: bool, found: &mut Diagnostics) -> Option<StellioPolicy> {
    let file: PolicyFile = yaml::read_policy(root, found)?;
    let PolicyFile { contexts, issuer, permissions, subjects, .. } = file;
    for (url, terms) in &contexts.0 {
        for (name, _) in terms.iter().filter(|(name, iri)| name.contains(':') || !iri.contains(':')) {
            let place = root.place_of(&["contexts", url, name]);
            found.add(Diagnostic::error(place, "a context maps a short name to an absolute IRI"));
        }
        for name in terms.keys().filter(|name| SCHEMES.contains(&name.as_str())) {
            let message = format!("a context that defines {} makes one id read as another", Quoted(name));
            found.add(Diagnostic::error(root.place_of(&["contexts", url, name]), message));
        }
    }
    let (mut tenants, default) = (BTreeMap::new(), TenantEntry { issuer, permissions, subjects });
    for (name, entry) in [(DEFAULT_TENANT.to_owned(), default)].into_iter().chain(file.tenants) {
        let node = if tenants.is_empty() { root } else { root.get("tenants")?.get(&name)? };
        check_issuer(&entry, node, has_several_issuers, found);
        let tenant = Tenant::read(&name, entry, node, &contexts, found);
        let is_nameable = (1..=256).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic());
        if tenants.insert(name.clone(), tenant.into()).is_some() || !is_nameable {
            let message = format!("{} cannot name a further tenant", Quoted(&name));
            let help = "use 1 to 256 visible ASCII characters; the default tenant stands at the top level";
            found.add(Diagnostic::error(root.place_of(&["tenants", &name]), message).help(help));
        }
    }
    let claims_paths = file.claims_paths.unwrap_or_else(|| DEFAULT_CLAIMS.map(str::to_owned).into());
    // With `sub` among them, a user could be named like a role.
    if claims_paths.iter().any(|path| path == "sub" || path.split('.').any(str::is_empty)) {
        found.add(Diagnostic::error(root.place_of(&["claims_paths"]), "a claim's path is `sub`, or has an empty step"));
    }
    let PolicyFile { allow_public_permission, allow_unknown_contexts, .. } = file;
    Some(StellioPolicy { claims_paths, allow_public_permission, allow_unknown_contexts, contexts, tenants })
}

fn check_issuer(entry: &TenantEntry, node: &Node, has_several_issuers: bool, found: &mut Diagnostics) {
    let place = node.place_of(&["issuer"]);
    if node.get("issuer").is_some() && entry.issuer.as_ref().is_none_or(String::is_empty) {
        found.add(Diagnostic::error(place, "`issuer` is empty"));
    } else if entry.issuer.is_none() && has_several_issuers {
        let message = "there are several issuers, and this tenant does not say whose tokens count in it";
        let help = "add `issuer: <its issuer>` to it; the default tenant's stands at the top level";
        found.add(Diagnostic::error(place, message).help(help));
    }
}

impl Tenant {
    fn read(name: &str, entry: TenantEntry, node: &Node, contexts: &Contexts, found: &mut Diagnostics) -> Self {
        let mut tenant = Self { name: name.into(), issuer: entry.issuer, subjects: entry.subjects, ..Self::default() };
        // Where one was unreadable, the rest have lost their places.
        let nodes = node.get("permissions").and_then(Node::items).filter(|it| it.len() == entry.permissions.len());
        for (draft, node) in entry.permissions.into_iter().zip(nodes.unwrap_or_default()) {
            if draft.assignee.as_ref().is_none_or(String::is_empty) {
                let help = "for every authenticated caller, add `assignee: urn:ngsi-ld:Subject:authenticated`";
                found.add(Diagnostic::error(node.place, "this permission has no `assignee`").help(help));
                continue;
            }
            let has_id = node.get("id").is_some_and(|id| !id.is_null());
            match draft.complete(contexts).and_then(|permission| permission.check_action().map(|()| permission)) {
                Err(cause) => found.add(Diagnostic::error(node.place, cause.to_string())),
                Ok(Permission { id, .. }) if tenant.index.has(&id) => found.add(match has_id {
                    true => Diagnostic::error(node.place, format!("the id {} is given twice", Quoted(&id))),
                    false => Diagnostic::warning(node.place, "this repeats an earlier permission"),
                }),
                Ok(permission) => {
                    tenant.index.insert(&permission, Some(node.place.line));
                    tenant.permissions.push(permission.into());
                }
            }
        }
        tenant
    }
}
