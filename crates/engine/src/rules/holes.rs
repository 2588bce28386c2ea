//! The ids that a caller's roles leave out of a list, a body or a topic to which they otherwise have a right.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use super::ids::{IdFields, IdPath, IdPathKind, narrows};
use super::{Conventions, Endpoints, PathRule, Role, Scope, Verb, base_of};
use crate::base::canonical_id;
use crate::identity::Caller;

/// Bounds [`Holes::cleared`].
const MAX_CLEARED: usize = 32;

/// A role's name, a field's position and an id.
type ClearedId = (Arc<str>, usize, Box<str>);

pub(super) struct Holes {
    endpoints: Arc<Endpoints>,
    /// All of the caller's, since one role's right fills another's hole.
    roles: Vec<Arc<Role>>,
    caller: Option<Rc<Caller>>,
    request: Vec<String>,
    /// For each of [`IdFields::all`], the paths that count for its ids, nearest first.
    fields: Vec<FieldPaths>,
    /// Ids that looked like a hole and were none, by role and field, so that repeating one costs little.
    cleared: RefCell<BTreeSet<ClearedId>>,
}

struct FieldPaths {
    claim_list: String,
    verbs: &'static [Verb],
    paths: Vec<usize>,
}

impl Holes {
    /// `None` where no role has one for these items. `request` is the endpoint's path, or the topic's.
    pub fn find(
        endpoints: &Arc<Endpoints>,
        roles: &[&Arc<Role>],
        caller: Option<&Rc<Caller>>,
        verbs: &'static [Verb],
        fields: &IdFields,
        request: &[&str],
    ) -> Option<Self> {
        if roles.iter().all(|role| role.named.is_empty()) {
            return None;
        }
        let field_paths = fields.all().enumerate().map(|(position, field)| {
            let mut paths: Vec<_> = (endpoints.id_paths.iter().enumerate())
                .filter_map(|(index, path)| {
                    Some((rank(endpoints.conventions, path, &field.claim_list, fields, request)?, index))
                })
                .collect();
            paths.sort_unstable();
            // To name a resource in passing, such as a location's zone, does not change it.
            let verbs = if position == 0 { verbs } else { &[Verb::Read] };
            FieldPaths { claim_list: field.claim_list.clone(), verbs, paths: paths.iter().map(|it| it.1).collect() }
        });
        let holes = Self {
            endpoints: endpoints.clone(),
            roles: roles.iter().copied().cloned().collect(),
            caller: caller.cloned(),
            request: request.iter().copied().map(str::to_owned).collect(),
            fields: field_paths.collect(),
            cleared: RefCell::default(),
        };
        holes.roles.iter().any(|role| holes.concern(role)).then_some(holes)
    }

    pub fn concern(&self, role: &Role) -> bool {
        (0..self.fields.len()).any(|field| self.concern_field(role, field))
    }

    pub fn concern_field(&self, role: &Role, field: usize) -> bool {
        self.fields.get(field).is_some_and(|FieldPaths { paths, verbs, .. }| {
            paths.iter().any(|path| role.named.at(*path).is_some_and(|named| named.may_narrow_any(verbs)))
        })
    }

    /// The rule by which `role` leaves out `id`, where it stands in that one of [`IdFields::all`].
    pub fn at<'r>(&self, role: &'r Role, field: usize, id: &str) -> Option<PathRule<'r>> {
        let (wanted, canonical) = (self.fields.get(field)?, canonical_id(id));
        let may_narrow = |path: &usize| role.named.at(*path).is_some_and(|it| it.may_narrow(&canonical, wanted.verbs));
        if !wanted.paths.iter().any(may_narrow) {
            return None;
        }
        let key = (role.name.clone(), field, Box::from(&*canonical));
        if self.cleared.borrow().contains(&key) {
            return None;
        }
        let hole = self.look_up(role, wanted, &canonical);
        let mut cleared = self.cleared.borrow_mut();
        if hole.is_none() {
            if cleared.len() == MAX_CLEARED {
                cleared.clear();
            }
            cleared.insert(key);
        }
        hole
    }

    /// The bytes that this can come to hold, for ids of a usual length.
    pub fn weight(&self) -> usize {
        128 * (MAX_CLEARED + self.fields.len())
            + 8 * self.roles.len()
            + self.request.iter().map(String::len).sum::<usize>()
    }

    fn look_up<'r>(&self, role: &'r Role, field: &FieldPaths, id: &str) -> Option<PathRule<'r>> {
        let is_owned = self.caller.as_ref().is_some_and(|caller| caller.owned(&field.claim_list).contains(id));
        let allows =
            |rule: PathRule<'_>| rule.rights.widest(field.verbs).is_some_and(|it| it == Scope::Any || is_owned);
        for path in field.paths.iter().filter_map(|index| self.endpoints.id_paths.get(*index)) {
            let (named, unnamed) = (path.fill(id, &self.request), path.fill("", &self.request));
            let (named, wider) = (self.endpoints.lookup(&named), role.rule_for(&self.endpoints.lookup(&unnamed)));
            let is_its_own = |rule: &PathRule<'_>| wider.is_none_or(|wider| !std::ptr::eq(wider.pattern, rule.pattern));
            let Some(rule) = role.canonical_rule_for(&named, field.verbs).filter(is_its_own) else { continue };
            if allows(rule) {
                return None;
            }
            let is_filled =
                || self.roles.iter().any(|it| it.canonical_rule_for(&named, field.verbs).is_some_and(allows));
            if narrows(rule, wider.map(|wider| wider.rights), field.verbs) && !is_filled() {
                return Some(rule);
            }
        }
        None
    }
}

/// How near `path` is to an id of `list` in these items, or `None` if it says nothing about them.
fn rank(conventions: &Conventions, path: &IdPath, list: &str, fields: &IdFields, request: &[&str]) -> Option<u8> {
    let version = |first: Option<&str>| conventions.versions.iter().find(|version| Some(**version) == first);
    if version(path.first_segment()).zip(version(request.first().copied())).is_some_and(|(own, other)| own != other) {
        return None;
    }
    let topic = if let [_, "ws", "socket", topic] = request { Some(*topic) } else { None };
    match &path.kind {
        IdPathKind::Topic(name) if topic == Some(name) => Some(0),
        IdPathKind::Topic(name) if topic.and_then(base_of) == Some(name) => Some(1),
        _ if path.claim_list != list => None,
        IdPathKind::Topic(name) => {
            (topic.is_some() && fields.has_positions && conventions.position_topics.contains(&name.as_str()))
                .then_some(2)
        }
        IdPathKind::Position => fields.has_positions.then_some(3),
        IdPathKind::Resource => Some(4),
    }
}
