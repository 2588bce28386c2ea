//! A compiled policy file, and the one rule of each role that counts for a path.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use super::ids::NamedIds;
use super::index::PathIndex;
use super::{Endpoints, Lookup, Pattern, Reading, Rights, Scope, Verb};
use crate::base::{Denial, Place, Rule};
use crate::identity::Caller;

/// The role that every caller holds, with or without a token.
pub const GUEST: &str = "guest";

pub struct RuleSet {
    pub roles: BTreeMap<Arc<str>, Arc<Role>>,
    pub endpoints: Arc<Endpoints>,
}

pub(super) type IndexEntry = (Pattern, (Rights, Place));

pub struct Role {
    pub name: Arc<str>,
    pub(super) paths: PathIndex<(Rights, Place)>,
    /// The rules with an id that is not written in its canonical form, by that form.
    pub(super) respelled: PathIndex<Vec<IndexEntry>>,
    /// Further rules for a topic that differ from the one at this place only in which id must be owned.
    pub(super) twins: Vec<(Place, IndexEntry)>,
    pub(super) named: NamedIds,
}

/// One path of one role.
#[derive(Clone, Copy)]
pub struct PathRule<'a> {
    pub role: &'a Role,
    pub pattern: &'a Pattern,
    pub rights: Rights,
    pub place: Place,
}

impl RuleSet {
    /// The caller's roles that the file has, and then `guest`.
    pub fn roles_of<'a>(&'a self, caller: Option<&'a Caller>) -> impl Iterator<Item = &'a Arc<Role>> {
        let claimed =
            caller.into_iter().flat_map(|caller| &caller.roles).map(String::as_str).filter(|name| *name != GUEST);
        claimed.chain([GUEST]).filter_map(|name| self.roles.get(name))
    }

    /// Whether the caller may GET `path`, which is that of no collection, however a service reads it.
    pub(crate) fn may_read(&self, caller: Option<&Rc<Caller>>, path: &[&str]) -> bool {
        let (roles, written) = (|| self.roles_of(caller.map(Rc::as_ref)), self.endpoints.lookup(path));
        let allows = |rule: PathRule<'_>| match (rule.rights.scope(Verb::Read), caller) {
            (Some(Scope::Own), Some(caller)) => {
                rule.pattern.bindings(path).next().is_some() && rule.first_unowned(path, caller).is_none()
            }
            (scope, _) => scope == Some(Scope::Any),
        };
        let allows_as = |reading: &Reading<'_>| {
            let segments = reading.segments();
            let read = self.endpoints.lookup(&segments);
            roles().any(|role| reading.rule(role, &written, &read, Verb::Read.alone()).is_some_and(allows))
        };
        roles().any(|role| role.rule_for(&written).is_some_and(allows))
            && Reading::others(path, roles().any(|role| role.respells())).is_ok_and(|all| all.iter().all(allows_as))
    }
}

impl Role {
    /// The most specific of the role's paths that matches, whichever verbs it lists.
    pub fn rule_for(&self, path: &Lookup<'_>) -> Option<PathRule<'_>> {
        self.paths.find(path).map(|entry| self.rule(entry))
    }

    pub fn rules(&self) -> impl Iterator<Item = PathRule<'_>> {
        self.paths.entries().iter().chain(self.twins.iter().map(|(_, twin)| twin)).map(|entry| self.rule(entry))
    }

    /// The rules that count beside `rule`, as `fence_events/:trackable_id` does beside `fence_events/:provider_id`.
    pub(super) fn twins_of(&self, rule: PathRule<'_>) -> impl Iterator<Item = PathRule<'_>> + use<'_> {
        let place = rule.place;
        self.twins.iter().filter(move |(first, _)| *first == place).map(|(_, twin)| self.rule(twin))
    }

    /// As [`Self::rule_for`], for a path with canonical ids. Of rules that spell one id differently, the one that
    /// gives least of `verbs` counts.
    pub(super) fn canonical_rule_for(&self, path: &Lookup<'_>, verbs: &[Verb]) -> Option<PathRule<'_>> {
        let respelled = self.respells().then(|| self.respelled.find(path)).flatten();
        let rules = respelled.into_iter().flat_map(|(_, rules)| rules).map(|entry| self.rule(entry));
        rules.chain(self.rule_for(path)).max_by(|one, other| {
            let gives_less = other.rights.widest(verbs).cmp(&one.rights.widest(verbs));
            one.pattern.compare_specificity(other.pattern).then(gives_less)
        })
    }

    pub(super) fn respells(&self) -> bool {
        !self.respelled.entries().is_empty()
    }

    fn rule<'a>(&'a self, (pattern, (rights, place)): &'a IndexEntry) -> PathRule<'a> {
        PathRule { role: self, pattern, rights: *rights, place: *place }
    }
}

impl PathRule<'_> {
    pub fn cite(&self) -> Rule {
        Rule { role: self.role.name.clone(), name: self.pattern.text().clone(), line: Some(self.place.line) }
    }

    /// `denial` with this rule, unless it has one.
    pub(super) fn blame(&self, denial: Denial) -> Denial {
        if denial.rule.is_some() { denial } else { denial.rule(self.cite()) }
    }

    /// The first placeholder whose value in `path` the caller does not own: its claim list, and that value.
    pub fn first_unowned<'p>(&'p self, path: &'p [&str], caller: &Caller) -> Option<(String, &'p str)> {
        let mut ids = self.pattern.bindings(path).map(|(name, id)| ([name, "s"].concat(), id));
        ids.find(|(list, id)| !caller.owned(list).contains(id))
    }
}
