//! Where ids stand: in the members of an item, and in the paths by which a role names single ones.

use std::collections::BTreeMap;

use super::entitlements::topic_rule;
use super::{Endpoints, PathRule, Pattern, Reference, Rights, Role, Segment, Topic, Verb};
use crate::base::{OwnerField, canonical_id};

/// The members in which the items of one endpoint or topic name resources.
pub(super) struct IdFields {
    pub owner: Reference,
    /// Each stands in for the owner under a rule that ends in this placeholder.
    pub others: Vec<(String, Reference)>,
    pub references: Vec<Reference>,
    /// Whether the items tell where something is.
    pub has_positions: bool,
}

/// A path with a place for one id, such as `/v2/providers/<id>`. A hole there hides the items that name the id.
pub struct IdPath {
    /// `None` is a placeholder.
    segments: Vec<Option<String>>,
    slot: usize,
    pub claim_list: String,
    pub kind: IdPathKind,
}

/// In the order in which they count for an item.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum IdPathKind {
    Topic(String),
    /// Where the resource is.
    Position,
    Resource,
}

/// The ids that one role treats apart from the rest, by the index of the [`IdPath`] at which it does.
#[derive(Default)]
pub(super) struct NamedIds(BTreeMap<usize, IdsAtPath>);

#[derive(Default)]
pub(super) struct IdsAtPath {
    /// Each canonical id, with the verbs that a rule may take from it.
    ids: BTreeMap<Box<str>, VerbSet>,
    narrowed: VerbSet,
}

type VerbSet = u8;

impl IdFields {
    pub fn new(owner_field: &OwnerField, claim_list: &str, references: &[Reference], has_positions: bool) -> Self {
        let owner = Reference::to(owner_field.clone(), claim_list);
        Self { owner, others: Vec::new(), references: references.into(), has_positions }
    }

    pub fn of_topic(topic: &Topic, has_positions: bool) -> Self {
        let others = topic.other_ids.iter().map(|other| {
            let list = other.claim_list.clone().unwrap_or_else(|| format!("{}s", other.placeholder));
            (other.placeholder.clone(), Reference::to(other.field.clone(), &list))
        });
        let fields = Self::new(&topic.owner_field, &topic.claim_list, &topic.references, has_positions);
        Self { others: others.collect(), ..fields }
    }

    /// Adds an id that never stands in for the owner and need not be owned, so that only holes count for it.
    pub fn with_id(mut self, field: &str, claim_list: &str) -> Self {
        self.others.push((String::new(), Reference::to(OwnerField::named(field), claim_list)));
        self
    }

    /// The owner comes first.
    pub fn all(&self) -> impl Iterator<Item = &Reference> {
        [&self.owner].into_iter().chain(self.others.iter().map(|(_, other)| other)).chain(&self.references)
    }
}

impl IdPath {
    /// `None` unless the segment at `slot` is a placeholder, and none is `*`.
    pub fn new(pattern: &Pattern, slot: usize, claim_list: &str, kind: IdPathKind) -> Option<Self> {
        let segments = pattern.segments().map(|segment| match segment {
            Segment::Literal(text) => Some(Some(text.into_owned())),
            Segment::Placeholder(_) => Some(None),
            Segment::Wildcard => None,
        });
        let segments: Vec<_> = segments.collect::<Option<_>>()?;
        segments.get(slot)?.is_none().then(|| Self { segments, slot, claim_list: claim_list.into(), kind })
    }

    pub fn first_segment(&self) -> Option<&str> {
        self.segments.first()?.as_deref()
    }

    /// This path for `id`. Other placeholders are filled from `request`, as far as that starts in the same way.
    pub fn fill<'a>(&'a self, id: &'a str, request: &'a [String]) -> Vec<&'a str> {
        let mut agrees = true;
        let filled = self.segments.iter().enumerate().map(|(position, segment)| {
            let given = request.get(position).map(String::as_str);
            agrees &= segment.as_deref().is_none_or(|literal| Some(literal) == given);
            let other = given.filter(|_| agrees).unwrap_or_default();
            segment.as_deref().unwrap_or(if position == self.slot { id } else { other })
        });
        filled.collect()
    }

    /// The id that a rule with these segments names here.
    fn id_in<'a>(&self, rule: &'a [Segment<'a>]) -> Option<&'a str> {
        let Segment::Literal(id) = rule.get(self.slot)? else { return None };
        let fits_length = match rule.last() {
            Some(Segment::Wildcard) => rule.len() <= self.segments.len(),
            _ => rule.len() == self.segments.len(),
        };
        let differs = |pair: (&Segment<'_>, &Option<String>)| matches!(pair, (Segment::Literal(given), Some(own)) if given != own);
        (fits_length && !rule.iter().zip(&self.segments).any(differs)).then_some(id)
    }

    /// The most that `role` may give here to the ids that it does not name.
    fn rights_of_others(&self, role: &Role, endpoints: &Endpoints) -> Option<Rights> {
        let rule = match &self.kind {
            _ if self.segments.iter().filter(|segment| segment.is_none()).count() > 1 => return Some(Rights::ALL),
            IdPathKind::Topic(name) => topic_rule(endpoints, role, self.first_segment()?, name, ""),
            IdPathKind::Position | IdPathKind::Resource => role.rule_for(&endpoints.lookup(&self.fill("", &[]))),
        };
        rule.map(|rule| rule.rights)
    }
}

impl NamedIds {
    pub fn of(role: &Role, endpoints: &Endpoints) -> Self {
        let (mut named, mut wider) = (BTreeMap::<usize, IdsAtPath>::new(), BTreeMap::new());
        for rule in role.rules() {
            let segments: Vec<_> = rule.pattern.segments().collect();
            for (index, path) in endpoints.id_paths.iter().enumerate() {
                let Some(id) =
                    path.id_in(&segments).filter(|id| !endpoints.is_reserved(&path.fill(id, &[]), path.slot))
                else {
                    continue;
                };
                let wider = *wider.entry(index).or_insert_with(|| path.rights_of_others(role, endpoints));
                let narrowed = set_of(Verb::ALL.iter().filter(|verb| narrows(rule, wider, &[**verb])));
                // Only on a topic does a rule for one id also give a right to items.
                if narrowed != 0 || matches!(path.kind, IdPathKind::Topic(_)) {
                    let at_path = named.entry(index).or_default();
                    *at_path.ids.entry(canonical_id(id).into()).or_default() |= narrowed;
                    at_path.narrowed |= narrowed;
                }
            }
        }
        Self(named)
    }

    pub fn at(&self, path: usize) -> Option<&IdsAtPath> {
        self.0.get(&path)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl IdsAtPath {
    pub fn has(&self, canonical: &str) -> bool {
        self.ids.contains_key(canonical)
    }

    pub fn may_narrow(&self, canonical: &str, verbs: &[Verb]) -> bool {
        self.ids.get(canonical).is_some_and(|narrowed| narrowed & set_of(verbs) != 0)
    }

    pub fn may_narrow_any(&self, verbs: &[Verb]) -> bool {
        self.narrowed & set_of(verbs) != 0
    }
}

/// Whether `rule` gives less than the `wider` one that it overrides. An empty list always means to.
pub(super) fn narrows(rule: PathRule<'_>, wider: Option<Rights>, verbs: &[Verb]) -> bool {
    rule.rights.is_empty() || rule.rights.widest(verbs) < wider.and_then(|wider| wider.widest(verbs))
}

fn set_of<'a>(verbs: impl IntoIterator<Item = &'a Verb>) -> VerbSet {
    verbs.into_iter().fold(0, |set, verb| set | 1 << *verb as u8)
}
