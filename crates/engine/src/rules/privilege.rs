//! What a role can do on a path, for no caller in particular. `postern check` and `diff` reason with this.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::entitlements::Entitlement;
use super::evaluator::check_own_covers;
use super::ids::Ownership;
use super::{Entitlements, Evaluator, PathRule, PathVariant, Role, RuleSet, Scope, Verb};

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
    pub rule: &'a PathRule,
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
                role.topic_rule(&self.endpoints, version, topic, id)
            }
            _ => None,
        };
        let rules = rule.into_iter().flat_map(|rule| [rule].into_iter().chain(role.alternatives_to(rule)));
        rules.filter_map(|rule| self.privilege_by(rule, path, action)).collect()
    }

    /// Whether the role leaves out the items that name `id`, at the collection or topic that `path` is of.
    pub fn excludes(&self, role: &Arc<Role>, path: &[&str], action: Action, id: &str) -> bool {
        let collection = self.endpoints.at(path).filter(|endpoint| endpoint.is_collection());
        let (fields, path) = match (action, path.split_last()) {
            (Action::Request(_), _) => (collection.map(|endpoint| &endpoint.fields), path),
            (_, Some((_, start @ [.., topic]))) => (self.endpoints.topic(topic).map(|(_, fields)| fields), start),
            _ => return false,
        };
        let mut verbs = action.verbs();
        verbs.truncate(1);
        let entries = vec![Entitlement::new(role, None, None)];
        let union = Entitlements::new(Evaluator::new(self, None), &verbs, fields).with_entries(entries, self, path);
        union.entries.iter().any(|it| it.excluded_fields.iter().any(|field| union.exclusion(it, *field, id).is_some()))
    }

    /// Of the role's rules for `path` and all its variants.
    fn narrowest_rule<'a>(&self, role: &'a Role, path: &[&str], verbs: &[Verb]) -> Option<&'a PathRule> {
        let original = self.endpoints.lookup(path);
        PathVariant::all(path, role.respells()).ok()?.iter().try_fold(role.rule_for(&original)?, |rule, variant| {
            let other = variant.rule(role, &original, &self.endpoints.lookup(&variant.segments()), verbs)?;
            Some(if other.rights.widest(verbs) < rule.rights.widest(verbs) { other } else { rule })
        })
    }

    fn privilege_by<'a>(&self, rule: &'a PathRule, path: &[&str], action: Action) -> Option<Privilege<'a>> {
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
                let (topic, fields) = self.endpoints.topic(topic)?;
                let names_other_id = matches!(fields.ownership_on_topic(&rule.pattern), Ownership::Other(_));
                owned.extend((!names_other_id).then(|| (topic.claim_list.clone(), (*id).to_owned())));
            }
            _ => return None,
        }
        Some(Privilege { rule, owned: Some(owned) })
    }
}
