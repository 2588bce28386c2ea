//! Roles and service paths, in the shapes that the platform's tokens give them. A wrong type permits nothing.

use serde_json::Value;

use super::service_path::{MAX_LEVELS, ServicePath};
use crate::identity::{Caller, items, strings};

pub(super) const TENANTS: &str = "tenants";
pub(super) const SERVICES: &str = "fiware-services";

const ROLE_PREFIXES: [&str; 2] = ["ngsi:", "iot-agent:"];

pub(super) fn roles_in<'a>(caller: &'a Caller, tenant: &str) -> Vec<&'a str> {
    let of_group = |group: &'a Value| strings(group.get("clientRoles")).chain(strings(group.get("realmRoles")));
    let bare = |role: &'a str| ROLE_PREFIXES.iter().find_map(|prefix| role.strip_prefix(prefix)).unwrap_or(role);
    let grouped = groups(caller, Some(tenant)).flat_map(of_group).filter(|role| caller.may_hold(role));
    let listed = listed_roles(caller, Some(tenant)).filter(|role| caller.may_hold(role) || caller.may_hold(bare(role)));
    grouped.chain(listed.map(bare)).collect()
}

/// With a `tenant`, only a role held there counts.
pub(super) fn has_realm_role(caller: &Caller, role: &str, tenant: Option<&str>) -> bool {
    let realm = caller.claim("realm_access").filter(|_| tenant.is_none()).and_then(|realm| realm.get("roles"));
    let inherited = groups(caller, tenant).flat_map(|group| strings(group.get("realmRoles")));
    caller.may_hold(role)
        && strings(realm).chain(inherited).chain(listed_roles(caller, tenant)).any(|held| held == role)
}

/// The token's `scope` stands for roles, so the issuer must be allowed to assign it as one.
pub(super) fn has_scope(caller: &Caller, scope: &str) -> bool {
    caller.may_hold(scope) && caller.scopes().any(|held| held == scope)
}

pub(super) fn permitted_paths(caller: &Caller, tenant: &str) -> Vec<ServicePath> {
    if let Some(services) = caller.claim(SERVICES) {
        return strings(services.get(tenant)).filter_map(ServicePath::permitted).collect();
    }
    let all: Vec<_> = groups(caller, Some(tenant)).collect();
    let marked = all.iter().filter(|group| group.get("is_servicepath") == Some(&Value::Bool(true)));
    marked.filter_map(|group| path_of(group, &all, tenant)).collect()
}

/// Groups name their parent only by name, so the chain counts only where each name has one meaning.
fn path_of<'a>(mut group: &'a Value, all: &[&'a Value], tenant: &str) -> Option<ServicePath> {
    let mut levels = Vec::new();
    while levels.len() < MAX_LEVELS {
        levels.insert(0, text(group, "name")?);
        let parent = text(group, "parent")?;
        let mut namesakes = all.iter().filter(|other| text(other, "name") == Some(parent));
        let first = namesakes.next();
        let grandparent = first.and_then(|first| text(first, "parent"));
        if namesakes.any(|other| text(other, "parent") != grandparent) {
            return None;
        }
        // The tenant's own group may be listed, without a parent. A subgroup of that name is ambiguous.
        if parent == tenant {
            return ServicePath::of_levels(levels).filter(|_| grandparent.is_none());
        }
        group = first?;
    }
    None
}

/// From the form in which `tenants` is a list. `None`: of every tenant.
fn groups<'a>(caller: &'a Caller, tenant: Option<&str>) -> impl Iterator<Item = &'a Value> {
    let is_meant = move |item: &&Value| tenant.is_none() || text(item, "name") == tenant;
    items(caller.claim(TENANTS)).filter(is_meant).flat_map(|item| items(item.get("groups")))
}

/// From the form in which `tenants` is an object. `None`: of every tenant.
fn listed_roles<'a>(caller: &'a Caller, tenant: Option<&str>) -> impl Iterator<Item = &'a str> {
    let tenants = caller.claim(TENANTS).and_then(Value::as_object).into_iter().flatten();
    let meant = tenants.filter(move |(name, _)| tenant.is_none_or(|tenant| tenant == *name));
    meant.flat_map(|(_, held)| strings(held.get("roles")))
}

fn text<'a>(object: &'a Value, member: &str) -> Option<&'a str> {
    object.get(member)?.as_str()
}
