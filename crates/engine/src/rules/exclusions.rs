//! The ids that a caller's roles leave out of a list, a body or a topic to which they otherwise have a right.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::entitlements::Entitlement;
use super::ids::{IdPath, OWNER, narrows};
use super::{
    Conventions, Entitlements, IdFields, IdPathKind, PathRule, Reference, Role, RuleSet, Scope, Verb, base_of,
};
use crate::base::canonical_id;

/// Bounds [`Exclusions::cleared`].
const MAX_CLEARED: usize = 32;

/// A role's name, a field's position and an id.
type ClearedId = (Arc<str>, usize, Box<str>);

pub(super) struct Exclusions {
    /// All of the caller's, since one role's right lifts another's exclusion.
    roles: Vec<Arc<Role>>,
    request: Vec<String>,
    /// For each of [`IdFields::all`], the id paths that count for its ids, nearest first.
    paths: Vec<Vec<usize>>,
    /// Ids that looked excluded and were not, so that repeating one costs little.
    cleared: RefCell<BTreeSet<ClearedId>>,
}

impl Exclusions {
    /// The bytes that this can come to hold, for ids of a usual length.
    pub fn weight(&self) -> usize {
        let request = self.request.iter().map(String::len).sum::<usize>();
        128 * (MAX_CLEARED + self.paths.len()) + 8 * self.roles.len() + request
    }
}

impl Entitlements {
    /// Notes in each entry the fields in which it may exclude an id. `request` is the endpoint's path, or the topic's.
    pub(super) fn find_exclusions(&mut self, policy: &RuleSet, request: &[&str]) -> Option<Exclusions> {
        self.entries.iter().find(|entry| !entry.role.named.is_empty())?;
        let (fields, endpoints) = (self.fields.as_ref()?, &self.endpoints);
        let nearest_first = |field: &Reference| {
            let rank = |(index, path)| Some((rank(endpoints.conventions, path, field, fields, request)?, index));
            let ranked: BTreeSet<_> = endpoints.id_paths.iter().enumerate().filter_map(rank).collect();
            ranked.into_iter().map(|(_, index)| index).collect()
        };
        let paths: Vec<Vec<usize>> = fields.all().map(nearest_first).collect();
        for entry in &mut self.entries {
            for (field, paths) in paths.iter().enumerate() {
                let mut named = paths.iter().filter_map(|path| entry.role.named.get(path));
                if named.any(|ids| ids.may_narrow_any(verbs_for(field, &self.verbs))) {
                    entry.excluded_fields.push(field);
                }
            }
        }
        self.entries.iter().any(|entry| !entry.excluded_fields.is_empty()).then(|| Exclusions {
            roles: policy.roles_of(self.caller.as_ref()).cloned().collect(),
            request: request.iter().copied().map(str::to_owned).collect(),
            paths,
            cleared: RefCell::default(),
        })
    }

    /// The rule by which the entry's role leaves out `id`, where it stands in that one of [`IdFields::all`].
    pub(super) fn exclusion<'e>(&self, entry: &'e Entitlement, field: usize, id: &str) -> Option<&'e PathRule> {
        let exclusions = self.exclusions.as_ref().filter(|_| entry.excluded_fields.contains(&field))?;
        let (role, verbs, id) = (&*entry.role, verbs_for(field, &self.verbs), canonical_id(id));
        let mut named = exclusions.paths.get(field)?.iter().filter_map(|path| role.named.get(path));
        let key = named.any(|ids| ids.may_narrow(&id, verbs)).then(|| (role.name.clone(), field, Box::from(&*id)))?;
        let mut cleared = exclusions.cleared.borrow_mut();
        if cleared.contains(&key) {
            return None;
        }
        let exclusion = self.look_up(exclusions, role, field, &id);
        if exclusion.is_none() {
            if cleared.len() == MAX_CLEARED {
                cleared.clear();
            }
            cleared.insert(key);
        }
        exclusion
    }

    fn look_up<'r>(&self, exclusions: &Exclusions, role: &'r Role, field: usize, id: &str) -> Option<&'r PathRule> {
        let (Exclusions { roles, request, paths, .. }, verbs) = (exclusions, verbs_for(field, &self.verbs));
        let is_owned = self.owns(&self.fields.as_ref()?.all().nth(field)?.claim_list, id);
        let allows = |rule: &PathRule| rule.rights.widest(verbs).is_some_and(|it| it == Scope::Any || is_owned);
        for path in paths.get(field)?.iter().filter_map(|index| self.endpoints.id_paths.get(*index)) {
            let (named, unnamed) = (path.fill(id, request), path.fill("", request));
            let (named, wider) = (self.endpoints.lookup(&named), role.rule_for(&self.endpoints.lookup(&unnamed)));
            let is_its_own = |rule: &&PathRule| wider.is_none_or(|wider| !std::ptr::eq(wider, *rule));
            let Some(rule) = role.canonical_rule_for(&named, verbs).filter(is_its_own) else { continue };
            if allows(rule) {
                return None;
            }
            let is_lifted = || roles.iter().any(|role| role.canonical_rule_for(&named, verbs).is_some_and(allows));
            if narrows(rule, wider.map(|wider| wider.rights), verbs) && !is_lifted() {
                return Some(rule);
            }
        }
        None
    }
}

/// To name a resource in passing, such as a location's zone, does not change it.
fn verbs_for(field: usize, verbs: &[Verb]) -> &[Verb] {
    if field == OWNER { verbs } else { &[Verb::Read] }
}

/// How near `path` is to an id in `field` of these items, or `None` if it says nothing about them.
fn rank(conventions: &Conventions, path: &IdPath, field: &Reference, of: &IdFields, request: &[&str]) -> Option<u8> {
    let version = |first: Option<&str>| conventions.versions.iter().find(|version| Some(**version) == first);
    if version(path.first_segment()).zip(version(request.first().copied())).is_some_and(|(own, other)| own != other) {
        return None;
    }
    let topic = if let [_, "ws", "socket", topic] = request { Some(*topic) } else { None };
    match &path.kind {
        IdPathKind::Topic(name) if topic == Some(name) => Some(0),
        IdPathKind::Topic(name) if topic.and_then(base_of) == Some(name) => Some(1),
        _ if path.claim_list != field.claim_list => None,
        IdPathKind::Topic(name) => {
            (topic.is_some() && of.has_positions() && conventions.position_topics.contains(&name.as_str())).then_some(2)
        }
        IdPathKind::Position => of.has_positions().then_some(3),
        IdPathKind::Resource => Some(4),
    }
}
