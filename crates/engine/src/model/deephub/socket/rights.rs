//! What a caller may do on one topic, by the rules for `/<version>/ws/socket/<topic>/<id>`.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::rc::Rc;

use super::topics::{self, Topic};
use crate::Rule;
use crate::json::OwnerField;
use crate::model::deephub::{DeepHubPolicy, PathRule, Role, Scope, Segment, Verb};
use crate::token::Caller;

const TOPIC_POSITION: usize = 3;
const ID_POSITION: usize = 4;

/// One caller's reading or publishing of one topic.
#[derive(Clone, Copy)]
pub(super) struct Access<'a> {
    pub policy: &'a DeepHubPolicy,
    pub version: &'a str,
    pub topic: &'a str,
    /// `None` for a topic outside the table, on which `_OWN` grants nothing.
    pub known: Option<&'a Topic>,
    pub caller: Option<&'a Caller>,
    /// Any one of them is enough.
    pub verbs: &'static [Verb],
}

/// What one role's deciding rule gives.
#[derive(Clone)]
pub(super) struct Grant {
    pub rule: Rule,
    pub reach: Reach,
}

#[derive(Clone)]
pub(super) enum Reach {
    Any,
    /// Items whose id is in the topic's claim list, and in this one too where the placeholder names another.
    Own(Option<Box<str>>),
    /// Items whose field of the topic's `other_ids` at this position is in this list.
    Other(usize, Box<str>),
}

/// An [`Access`] worked out ahead of its messages.
#[derive(Clone)]
pub(super) struct View {
    /// Those that are the same for every id.
    grants: Rc<[Grant]>,
    /// Some role names single ids of the topic, so each id must be looked up.
    varies: bool,
}

/// The topics for which a role has a rule that names one id. `None` stands for a placeholder.
pub struct TopicsWithIds(BTreeSet<Option<String>>);

impl<'a> Access<'a> {
    pub fn view(&self) -> View {
        let varies = |role: &Role| role.topics_with_ids.get_or_init(|| TopicsWithIds::of(role)).has(self.topic);
        let fixed = self.roles().filter(|role| !varies(role));
        View { grants: fixed.filter_map(|role| self.grant(role, "")).collect(), varies: self.roles().any(varies) }
    }

    /// An empty `id` stands for none, which matches a placeholder or `*` and no literal.
    pub fn grants<'v>(&self, view: &'v View, id: &str) -> Cow<'v, [Grant]> {
        if view.varies {
            self.roles().filter_map(|role| self.grant(role, id)).collect()
        } else {
            Cow::Borrowed(&view.grants)
        }
    }

    /// Whether `grant` covers an item with this id. `other_id` reads one of the item's further ids.
    pub fn covers<'i>(
        &self,
        grant: &Grant,
        id: Option<&str>,
        other_id: impl FnOnce(&OwnerField) -> Option<Cow<'i, str>>,
    ) -> bool {
        match (&grant.reach, self.caller.zip(self.known)) {
            (Reach::Any, _) => true,
            (Reach::Own(also), Some((caller, topic))) => {
                id.is_some_and(|id| caller.owns(&topic.claim_list, id) && also.iter().all(|list| caller.owns(list, id)))
            }
            (Reach::Other(position, list), Some((caller, topic))) => {
                let id = topic.other_ids.get(*position).and_then(|other| other_id(&other.field));
                id.is_some_and(|id| caller.owns(list, &id))
            }
            (Reach::Own(_) | Reach::Other(..), None) => false,
        }
    }

    pub fn roles(&self) -> impl Iterator<Item = &'a Role> + use<'a> {
        self.policy.roles_of(self.caller).map(Rc::as_ref)
    }

    /// The role's deciding rule, and the topic under which it was found.
    pub fn rule(&self, role: &'a Role, id: &str) -> Option<(PathRule<'a>, &'a str)> {
        deciding_rule(self.policy, role, self.version, self.topic, id)
    }

    fn grant(&self, role: &'a Role, id: &str) -> Option<Grant> {
        let (rule, topic) = self.rule(role, id)?;
        let reach = match self.verbs.iter().filter_map(|verb| rule.rights.scope(*verb)).max()? {
            Scope::Any => Reach::Any,
            Scope::Own => self.own_reach(rule, topic)?,
        };
        Some(Grant { rule: rule.cite(), reach })
    }

    fn own_reach(&self, rule: PathRule<'_>, topic: &str) -> Option<Reach> {
        let (caller, known) = self.caller.zip(self.known)?;
        if rule.first_unowned(&[self.version, "ws", "socket", topic], caller).is_some() {
            return None;
        }
        let Some(Segment::Placeholder(name)) = rule.pattern.segments().nth(ID_POSITION) else {
            return Some(Reach::Own(None));
        };
        let list = [name, "s"].concat();
        Some(match known.other_ids.iter().position(|other| other.placeholder == name) {
            Some(position) => Reach::Other(position, list.into()),
            None => Reach::Own((list != known.claim_list).then(|| list.into())),
        })
    }
}

pub(super) fn deciding_rule<'a, 't>(
    policy: &DeepHubPolicy,
    role: &'a Role,
    version: &str,
    topic: &'t str,
    id: &str,
) -> Option<(PathRule<'a>, &'t str)> {
    let find = |topic| Some((role.rule_for(&policy.endpoints.lookup(&[version, "ws", "socket", topic, id]))?, topic));
    let Some(base) = topics::base_of(topic) else { return find(topic) };
    let names_topic =
        |rule: &PathRule<'_>| matches!(rule.pattern.segments().nth(TOPIC_POSITION), Some(Segment::Literal(_)));
    find(topic).filter(|(rule, _)| names_topic(rule)).or_else(|| find(base))
}

impl View {
    /// Whether every item is covered, whatever it holds.
    pub fn is_unlimited(&self) -> bool {
        self.grants.iter().any(|grant| matches!(grant.reach, Reach::Any))
    }
}

impl TopicsWithIds {
    fn of(role: &Role) -> Self {
        let topic_of = |rule: PathRule<'_>| {
            let could_be = |segment: &Segment<'_>, word| !matches!(segment, Segment::Literal(text) if text != word);
            let mut segments = rule.pattern.segments().skip(1);
            segments.next().filter(|segment| could_be(segment, "ws"))?;
            segments.next().filter(|segment| could_be(segment, "socket"))?;
            match (segments.next()?, segments.next()?) {
                (Segment::Literal(topic), Segment::Literal(_)) => Some(Some(topic.into_owned())),
                (_, Segment::Literal(_)) => Some(None),
                _ => None,
            }
        };
        Self(role.rules().filter_map(topic_of).collect())
    }

    fn has(&self, topic: &str) -> bool {
        [None, Some(topic), topics::base_of(topic)].into_iter().any(|name| self.0.contains(&name.map(str::to_owned)))
    }
}
