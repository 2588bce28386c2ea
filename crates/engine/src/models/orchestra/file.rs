//! The policy file. Comments on its fields become the descriptions in its JSON Schema.

use serde::Deserialize;

use super::OrchestraPolicy;
use super::routes::{self, Api, Need, Route};
use crate::base::{Diagnostic, Diagnostics, Method, Node, PathTemplate, Prefix, yaml};

/// Settings and routes of the `orchestra` model. The rights are in the token.
#[derive(Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub(super) struct PolicyFile {
    /// Whole segments that routes leave out. Any other path gets 403.
    pub base_path: Prefix,
    pub rights_from: RightsFrom,
    /// Holding one of these in a tenant grants that tenant's service path `/`.
    pub tenant_wide_roles: Vec<String>,
    /// Whether the built-in routes follow `routes`. Default true.
    default_routes: Option<bool>,
    /// The first that matches decides.
    routes: Vec<RouteEntry>,
}

#[derive(Clone, Copy, Default, Deserialize, Eq, PartialEq)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub(super) enum RightsFrom {
    /// The caller's roles in the request's tenant.
    #[default]
    Roles,
    /// The token's `scope`, which holds in all the caller's tenants.
    Scope,
    Both,
}

#[derive(Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
struct RouteEntry {
    /// `*` is one segment, and a final `**` none or more.
    path: PathTemplate,
    /// Default: all.
    methods: Option<Vec<Method>>,
    /// The right that is needed, such as `entity:read`.
    scope: Option<String>,
    /// With `scope`: where the tenant and service path are read from. Default `v2`.
    api: Option<Api>,
    /// In place of `scope`: the realm role that lets a caller in.
    realm_role: Option<String>,
    /// With `realm_role`: the one tenant in which the role counts.
    tenant: Option<String>,
}

pub(super) fn read(root: &Node, found: &mut Diagnostics) -> Option<OrchestraPolicy> {
    let mut file: PolicyFile = yaml::read_policy(root, found)?;
    let nodes = root.get("routes").and_then(Node::items).unwrap_or_default();
    // Where a route was unreadable, the rest have lost their places.
    let entries = (nodes.len() == file.routes.len()).then(|| file.routes.drain(..))?.zip(nodes);
    let mut routes: Vec<_> = entries.filter_map(|(entry, node)| route(entry, node, found)).collect();
    if file.default_routes.unwrap_or(true) {
        routes.extend(routes::built_in());
    }
    Some(OrchestraPolicy { file, routes })
}

fn route(entry: RouteEntry, node: &Node, found: &mut Diagnostics) -> Option<Route> {
    // A blank `tenant` or `methods` would widen the route.
    yaml::refuse_blanks(node, found);
    let need = match (entry.scope, entry.api, entry.realm_role, entry.tenant) {
        (Some(scope), api, None, None) => Ok(Need::Scope(scope, api.unwrap_or(Api::V2))),
        (None, None, Some(role), tenant) => Ok(Need::RealmRole { role, tenant }),
        (Some(_), _, None, Some(_)) => Err("`tenant` goes with `realm_role`, not with `scope`"),
        (None, Some(_), Some(_), _) => Err("`api` goes with `scope`, not with `realm_role`"),
        _ => Err("a route needs exactly one of `scope` and `realm_role`"),
    };
    let need = need.map_err(|message| found.add(Diagnostic::error(node.place, message))).ok()?;
    Some(Route::new(entry.methods, entry.path, need, Some(node.place)))
}
