//! What a role can do on a path, for no caller in particular. `postern check` and `diff` reason with this.

use std::collections::BTreeSet;

use super::rest::own_duty;
use super::{DeepHubPolicy, PathRule, Role, Scope, Verb, socket};

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Act {
    Request(&'static str),
    /// On the path of a topic and an id.
    Subscribe,
    Publish,
}

/// Each claim list, with an id that must be in it.
pub type Owned = BTreeSet<(String, String)>;

pub struct Reach<'a> {
    pub rule: PathRule<'a>,
    /// `None` under `_ANY`.
    pub owned: Option<Owned>,
}

impl Act {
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

impl DeepHubPolicy {
    pub fn reach<'a>(&'a self, role: &'a Role, path: &[&str], act: Act) -> Option<Reach<'a>> {
        let rule = match act {
            Act::Request(_) => role.rule_for(&self.endpoints.lookup(path))?,
            Act::Subscribe | Act::Publish => socket::topic_rule(self, role, path)?,
        };
        if act.verbs().into_iter().filter_map(|verb| rule.rights.scope(verb)).max()? == Scope::Any {
            return Some(Reach { rule, owned: None });
        }
        let mut owned: Owned =
            rule.pattern.bindings(path).map(|(name, id)| ([name, "s"].concat(), id.into())).collect();
        match (act, path) {
            (Act::Request(method), _) => _ = own_duty(self, rule, path, method, Verb::of_method(method)?).ok()?,
            (_, [.., topic, id]) => {
                let topic = self.endpoints.topics.find(topic)?;
                let last = rule.pattern.text().trim_end_matches('/').rsplit_once("/:").map(|(_, name)| name);
                let names_other_id = topic.other_ids.iter().any(|other| Some(other.placeholder.as_str()) == last);
                owned.extend((!names_other_id).then(|| (topic.claim_list.clone(), (*id).to_owned())));
            }
            _ => return None,
        }
        Some(Reach { rule, owned: Some(owned) })
    }
}
