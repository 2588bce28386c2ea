//! A compiled policy file.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use super::ids::NamedIds;
use super::index::PathIndex;
use super::spellings::Spellings;
use super::{Endpoints, Pattern, Rights};
use crate::base::{Denial, Place, Quoted, Rule};
use crate::identity::Caller;
pub use crate::identity::GUEST;

pub struct RuleSet {
    pub roles: BTreeMap<Arc<str>, Arc<Role>>,
    pub endpoints: Arc<Endpoints>,
}

pub struct Role {
    pub name: Arc<str>,
    pub(super) paths: PathIndex<PathRule>,
    /// The paths that may narrow another, which hold in their other spellings too.
    pub(super) narrowing: Spellings,
    /// Whether one of them starts with a version, and another rule spans the versions.
    pub(super) spans_versions: bool,
    /// Further rules for a topic that differ from the one at this place only in which id must be owned.
    pub(super) alternatives: Vec<(Place, PathRule)>,
    /// By the index of the id path.
    pub(super) named: BTreeMap<usize, NamedIds>,
    /// The names of all of its placeholders.
    pub(super) placeholders: BTreeSet<Box<str>>,
    /// The rules for single ids of the topics that are not described, by the topic's folded name.
    pub(super) on_unknown_topics: BTreeMap<String, Vec<PathRule>>,
}

/// One path of one role.
#[derive(Clone, PartialEq)]
pub struct PathRule {
    pub role: Arc<str>,
    pub pattern: Pattern,
    pub rights: Rights,
    pub place: Place,
}

impl RuleSet {
    /// The caller's roles that the file has, and then `guest`.
    pub fn roles_of<'a>(&'a self, caller: Option<&'a Rc<Caller>>) -> impl Iterator<Item = &'a Arc<Role>> + Clone {
        let claimed = caller.into_iter().flat_map(|caller| &caller.roles).map(String::as_str);
        claimed.filter(|name| *name != GUEST).chain([GUEST]).filter_map(|name| self.roles.get(name))
    }
}

impl Role {
    pub fn rules(&self) -> impl Iterator<Item = &PathRule> {
        self.paths.entries().iter().map(|(_, rule)| rule).chain(self.alternatives.iter().map(|(_, rule)| rule))
    }

    /// The rules that count beside `rule`, as `fence_events/:trackable_id` does beside `fence_events/:provider_id`.
    pub(super) fn alternatives_to<'a>(&'a self, rule: &'a PathRule) -> impl Iterator<Item = &'a PathRule> {
        self.alternatives.iter().filter(|(first, _)| *first == rule.place).map(|(_, other)| other)
    }
}

impl PathRule {
    pub fn cite(&self) -> Rule {
        Rule { role: self.role.clone(), name: self.pattern.text().clone(), line: Some(self.place.line) }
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

/// As a step of an explanation.
impl fmt::Display for PathRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "role {}: {} on line {} has {}",
            Quoted(&self.role),
            self.pattern.text(),
            self.place.line,
            self.rights
        )
    }
}
