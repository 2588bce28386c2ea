//! The policy file. Comments on its fields become the descriptions in its JSON Schema.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::StellioPolicy;
use super::contexts::Contexts;
use super::index::Index;
use super::permission::{Draft, Permission, PermissionError};
use crate::base::{Diagnostic, Diagnostics, Node, Quoted, yaml};

pub(super) const DEFAULT_TENANT: &str = "urn:ngsi-ld:tenant:default";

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
    pub issuer: Option<String>,
    pub index: Index,
    /// In the file's order.
    pub permissions: Vec<Permission>,
    pub subjects: Vec<Subject>,
}

pub(super) fn read(root: &Node, has_several_issuers: bool, found: &mut Diagnostics) -> Option<StellioPolicy> {
    let file: PolicyFile = yaml::read_policy(root, found)?;
    let PolicyFile { contexts, issuer, permissions, subjects, allow_public_permission, allow_unknown_contexts, .. } =
        file;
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
    let mut reader = TenantReader { contexts: &contexts, has_several_issuers, found };
    let default = reader.read(TenantEntry { issuer, permissions, subjects }, root);
    let mut tenants = BTreeMap::from([(DEFAULT_TENANT.to_owned(), default.into())]);
    for (name, entry) in file.tenants {
        let tenant = reader.read(entry, root.get("tenants")?.get(&name)?);
        let is_nameable = (1..=256).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic());
        if tenants.insert(name.clone(), tenant.into()).is_some() || !is_nameable {
            let error = Diagnostic::error(
                root.place_of(&["tenants", &name]),
                format!("{} cannot name a further tenant", Quoted(&name)),
            );
            reader
                .found
                .add(error.help("use 1 to 256 visible ASCII characters; the default tenant stands at the top level"));
        }
    }
    let claims_paths = file.claims_paths.unwrap_or_else(|| DEFAULT_CLAIMS.map(str::to_owned).into());
    // With `sub` among them, a user could be named like a role.
    if claims_paths.iter().any(|path| path == "sub" || path.split('.').any(str::is_empty)) {
        found.add(Diagnostic::error(root.place_of(&["claims_paths"]), "a claim's path is `sub`, or has an empty step"));
    }
    Some(StellioPolicy { claims_paths, allow_public_permission, allow_unknown_contexts, contexts, tenants })
}

struct TenantReader<'a> {
    contexts: &'a Contexts,
    has_several_issuers: bool,
    found: &'a mut Diagnostics,
}

impl TenantReader<'_> {
    fn read(&mut self, entry: TenantEntry, node: &Node) -> Tenant {
        let issuer_place = node.place_of(&["issuer"]);
        if node.get("issuer").is_some() && entry.issuer.as_ref().is_none_or(String::is_empty) {
            self.found.add(Diagnostic::error(issuer_place, "`issuer` is empty"));
        } else if entry.issuer.is_none() && self.has_several_issuers {
            let message = "every issuer can make admins of this tenant, and act as the others' users";
            self.found.add(Diagnostic::warning(issuer_place, message).help("name the tenant's `issuer`"));
        }
        let mut tenant = Tenant { issuer: entry.issuer, subjects: entry.subjects, ..Tenant::default() };
        let nodes = node.get("permissions").and_then(Node::items).unwrap_or_default();
        // Where one was unreadable, the rest have lost their places.
        if nodes.len() == entry.permissions.len() {
            for (draft, node) in entry.permissions.into_iter().zip(nodes) {
                if let Err(cause) = self.add(draft, node, &mut tenant) {
                    self.found.add(Diagnostic::error(node.place, cause.to_string()));
                }
            }
        }
        tenant
    }

    fn add(&mut self, draft: Draft, node: &Node, tenant: &mut Tenant) -> Result<(), PermissionError> {
        if draft.assignee.is_none() {
            let warning =
                Diagnostic::warning(node.place, "without an `assignee`, every authenticated caller gets this");
            self.found.add(warning.help("if that is meant, name `urn:ngsi-ld:Subject:authenticated`"));
        }
        let permission = draft.complete(self.contexts)?;
        permission.check_action()?;
        match (tenant.index.has(&permission.id), node.get("id").is_none_or(Node::is_null)) {
            (true, false) => return Err(PermissionError::RepeatedId(permission.id)),
            (true, true) => self.found.add(Diagnostic::warning(node.place, "this repeats an earlier permission")),
            (false, _) => {
                tenant.index.insert(&permission, Some(node.place.line));
                tenant.permissions.push(permission);
            }
        }
        Ok(())
    }
}
