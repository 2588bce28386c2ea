//! A compiled policy file, and the one rule of each role that counts for a path.

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use super::ids::NamedIds;
use super::index::PathIndex;
use super::{Endpoints, Lookup, Pattern, Rights, Segment, Verb, base_of};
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
    /// The rules with an id that is not written in its canonical form, by that form.
    pub(super) respelled: PathIndex<Vec<PathRule>>,
    /// Further rules for a topic that differ from the one at this place only in which id must be owned.
    pub(super) alternatives: Vec<(Place, PathRule)>,
    /// By the index of the id path.
    pub(super) named: BTreeMap<usize, NamedIds>,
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
    pub fn roles_of<'a>(&'a self, caller: Option<&'a Rc<Caller>>) -> impl Iterator<Item = &'a Arc<Role>> {
        let claimed = caller.into_iter().flat_map(|caller| &caller.roles).map(String::as_str);
        claimed.filter(|name| *name != GUEST).chain([GUEST]).filter_map(|name| self.roles.get(name))
    }
}

impl Role {
    /// The most specific of the role's paths that matches, whichever verbs it lists.
    pub fn rule_for(&self, path: &Lookup<'_>) -> Option<&PathRule> {
        self.paths.find(path).map(|(_, rule)| rule)
    }

    /// The rule for an id of a topic. A `:geojson` topic follows its base, unless the role names it. An empty `id`
    /// stands for none, which matches a placeholder or `*` and no literal.
    pub fn topic_rule(&self, endpoints: &Endpoints, version: &str, topic: &str, id: &str) -> Option<&PathRule> {
        let find = |topic| self.rule_for(&endpoints.lookup(&[version, "ws", "socket", topic, id]));
        let Some(base) = base_of(topic) else { return find(topic) };
        let names_topic = |rule: &&PathRule| matches!(rule.pattern.segments().nth(3), Some(Segment::Literal(_)));
        find(topic).filter(names_topic).or_else(|| find(base))
    }

    pub fn rules(&self) -> impl Iterator<Item = &PathRule> {
        self.paths.entries().iter().map(|(_, rule)| rule).chain(self.alternatives.iter().map(|(_, rule)| rule))
    }

    /// The rules that count beside `rule`, as `fence_events/:trackable_id` does beside `fence_events/:provider_id`.
    pub(super) fn alternatives_to<'a>(&'a self, rule: &'a PathRule) -> impl Iterator<Item = &'a PathRule> {
        self.alternatives.iter().filter(|(first, _)| *first == rule.place).map(|(_, other)| other)
    }

    /// As [`Self::rule_for`], for a path with canonical ids. Of rules that spell one id differently, the one that
    /// gives least of `verbs` counts.
    pub(super) fn canonical_rule_for(&self, path: &Lookup<'_>, verbs: &[Verb]) -> Option<&PathRule> {
        let respelled = self.respells().then(|| self.respelled.find(path)).flatten();
        respelled.into_iter().flat_map(|(_, rules)| rules).chain(self.rule_for(path)).max_by(|one, other| {
            let gives_less = other.rights.widest(verbs).cmp(&one.rights.widest(verbs));
            one.pattern.compare_specificity(&other.pattern).then(gives_less)
        })
    }

    pub(super) fn respells(&self) -> bool {
        !self.respelled.entries().is_empty()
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
