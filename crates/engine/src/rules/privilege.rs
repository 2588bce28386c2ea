//! What a role can do on a path, for no caller in particular. `postern check` and `diff` reason with this.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::entitlements::topic_rule;
use super::evaluator::check_own_covers;
use super::holes::Holes;
use super::{Endpoint, GUEST, PathRule, Reading, Role, RuleSet, Scope, Verb};

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Action {
    Request(&'static str),
    /// On the path of a topic and an id.
    Subscribe,
    Publish,
}

/// Each claim list, with an id that must be in it.
pub type OwnedIds = BTreeSet<(String, String)>;

/// One way in which a role may take an action.
pub struct Privilege<'a> {
    pub rule: PathRule<'a>,
    /// `None` under `_ANY`.
    pub owned: Option<OwnedIds>,
}

impl Action {
    pub const ALL: [Self; 7] = [
        Self::Request("GET"),
        Self::Request("POST"),
        Self::Request("PUT"),
        Self::Request("PATCH"),
        Self::Request("DELETE"),
        Self::Subscribe,
        Self::Publish,
    ];

    /// Any one of them is enough.
    pub fn verbs(self) -> Vec<Verb> {
        match self {
            Self::Request(method) => Verb::of_method(method).into_iter().collect(),
            Self::Subscribe => vec![Verb::Read],
            Self::Publish => vec![Verb::Create, Verb::Update],
        }
    }
}

impl RuleSet {
    /// Each way in which the role may take `action`. There are several only on a topic whose items have several ids.
    pub fn privileges<'a>(&'a self, role: &'a Role, path: &[&str], action: Action) -> Vec<Privilege<'a>> {
        let rule = match (action, path) {
            (Action::Request(_), _) => self.narrowest_rule(role, path, &action.verbs()),
            (_, [version, "ws", "socket", topic, id]) if self.endpoints.conventions.versions.contains(version) => {
                topic_rule(&self.endpoints, role, version, topic, id)
            }
            _ => None,
        };
        let rules = rule.into_iter().flat_map(|rule| [rule].into_iter().chain(role.twins_of(rule)));
        rules.filter_map(|rule| self.privilege_by(rule, path, action)).collect()
    }

    /// The hole by which the role leaves out the items that name `id`, at the collection or topic that `path` is of.
    pub fn hole_for<'a>(&self, role: &'a Arc<Role>, path: &[&str], action: Action, id: &str) -> Option<PathRule<'a>> {
        let (fields, path) = match (action, path, self.endpoints.with_fields_at(path)) {
            (Action::Request(_), _, Some((Endpoint::Collection(_), fields))) => (fields, path),
            (Action::Subscribe | Action::Publish, [.., topic, _], _) => {
                (self.endpoints.fields_of_topic(topic)?, path.split_last()?.1)
            }
            _ => return None,
        };
        let roles: Vec<_> = [role].into_iter().chain(self.roles.get(GUEST)).collect();
        let holes = Holes::find(&self.endpoints, &roles, None, action.verbs().first()?.alone(), fields, path)?;
        (0..fields.all().count()).find_map(|field| holes.at(role, field, id))
    }

    /// Of the role's rules for all readings of `path`.
    fn narrowest_rule<'a>(&self, role: &'a Role, path: &[&str], verbs: &[Verb]) -> Option<PathRule<'a>> {
        let written = self.endpoints.lookup(path);
        Reading::others(path, role.respells()).ok()?.iter().try_fold(role.rule_for(&written)?, |rule, reading| {
            let other = reading.rule(role, &written, &self.endpoints.lookup(&reading.segments()), verbs)?;
            Some(if other.rights.widest(verbs) < rule.rights.widest(verbs) { other } else { rule })
        })
    }

    fn privilege_by<'a>(&self, rule: PathRule<'a>, path: &[&str], action: Action) -> Option<Privilege<'a>> {
        if rule.rights.widest(&action.verbs())? == Scope::Any {
            return Some(Privilege { rule, owned: None });
        }
        let mut owned: OwnedIds =
            rule.pattern.bindings(path).map(|(name, id)| ([name, "s"].concat(), id.into())).collect();
        match (action, path) {
            (Action::Request(method), _) => {
                check_own_covers(self, rule, path, method, Verb::of_method(method)?).ok()?
            }
            (_, [.., topic, id]) => {
                let topic = self.endpoints.topics.find(topic)?;
                let last = rule.pattern.text().trim_end_matches('/').rsplit_once("/:").map(|(_, name)| name);
                let names_other_id = topic.other_ids.iter().any(|other| Some(other.placeholder.as_str()) == last);
                owned.extend((!names_other_id).then(|| (topic.claim_list.clone(), (*id).to_owned())));
            }
            _ => return None,
        }
        Some(Privilege { rule, owned: Some(owned) })
    }
}
