//! What one caller may do with the items of one endpoint or topic. Lists, bodies and messages are all judged here.

use std::cell::Cell;
use std::rc::Rc;

use super::holes::Holes;
use super::ids::IdFields;
use super::rest::{not_owner, with_roles_hint};
use super::socket::base_of;
use super::{DeepHubPolicy, Endpoints, PathRule, Pattern, Rights, Role, Scope, Segment, Verb};
use crate::base::diagnostic::Place;
use crate::base::http::spelling::canonical_id;
use crate::base::text::Quoted;
use crate::identity::Caller;
use crate::stream::Item;
use crate::{Denial, Reason, Rule};

/// Resources and ids together, in one body or message. A mebibyte of the smallest real locations has fewer.
pub(super) const MAX_CHECKED: usize = 32_768;

const TOPIC_POSITION: usize = 3;
const ID_POSITION: usize = 4;

/// The union of what the caller's roles give. An item passes if one role admits it, and has no hole for any id that
/// it names. The cost of an item does not grow with the policy.
#[derive(Clone)]
pub(super) struct Entitlements(Rc<Inner>);

struct Inner {
    caller: Option<Rc<Caller>>,
    /// Any one of them is enough.
    verbs: &'static [Verb],
    /// `None` for a topic outside the table, on which `_OWN` grants nothing.
    fields: Option<Rc<IdFields>>,
    /// Those of `_ANY` come first.
    entries: Vec<Entry>,
    holes: Option<Holes>,
    topic: Option<TopicPath>,
    /// How many more written resources and ids may be checked. So a value serves only one body or message.
    budget: Cell<usize>,
}

/// One role's rule for the ids that it does not name.
pub(super) struct Entry {
    role: Rc<Role>,
    rule: Option<(Pattern, Rights, Place)>,
    reach: Option<Reach>,
    /// The topic's [`IdPath`](super::ids::IdPath)s at which the role names single ids.
    naming: Vec<usize>,
}

#[derive(Clone, Eq, PartialEq)]
pub(super) enum Reach {
    Any,
    /// Items whose id is in the claim list, and in this one too where the rule's placeholder names another.
    Own(Option<Rc<str>>),
    /// Items with an owned id in one of the fields that this placeholder stands for.
    Other(Rc<str>),
}

struct TopicPath {
    endpoints: Rc<Endpoints>,
    version: String,
    name: String,
}

/// Why an item did not pass. [`Entitlements::refusal`] puts it into words.
pub(super) struct Miss {
    id: Option<Box<str>>,
    hole: Option<Rule>,
}

impl Entitlements {
    /// By the rules for `/<version>/ws/socket/<topic>/<id>`.
    pub fn on_topic(
        policy: &DeepHubPolicy,
        caller: Option<&Rc<Caller>>,
        verbs: &'static [Verb],
        version: &str,
        topic: &str,
    ) -> Self {
        let (endpoints, roles) = (&policy.endpoints, policy.roles_of(caller.map(Rc::as_ref)).collect::<Vec<_>>());
        let (fields, path) = (endpoints.fields_of_topic(topic).cloned(), [version, "ws", "socket", topic]);
        let holes = fields.as_ref().and_then(|fields| Holes::find(endpoints, &roles, caller, verbs, fields, &path));
        let topic_path = TopicPath { endpoints: endpoints.clone(), version: version.into(), name: topic.into() };
        let mut inner = Inner {
            caller: caller.cloned(),
            verbs,
            fields,
            entries: Vec::new(),
            holes,
            topic: Some(topic_path),
            budget: MAX_CHECKED.into(),
        };
        for role in roles {
            let paths = (!role.named.is_empty()).then(|| endpoints.id_paths_of_topic(version, topic));
            let naming = paths.into_iter().flatten().filter(|path| role.named.at(*path).is_some()).collect();
            let rule = topic_rule(endpoints, role, version, topic, "");
            let entry = |rule: Option<PathRule<'_>>| Entry::new(role, rule, rule.and_then(|it| inner.topic_reach(it)));
            let mut entries = vec![Entry { naming, ..entry(rule) }];
            entries.extend(rule.into_iter().flat_map(|rule| role.twins_of(rule)).map(Some).map(entry));
            inner.entries.append(&mut entries);
        }
        inner.into()
    }

    /// By rules that have allowed a request to the endpoint at `path`, which has these `fields`. With
    /// `is_holes_only` the items need not be owned, as those inside an owned fence need not.
    pub fn on_endpoint(
        policy: &DeepHubPolicy,
        caller: Option<&Rc<Caller>>,
        verb: Verb,
        path: &[&str],
        fields: &Rc<IdFields>,
        rules: &[(&Rc<Role>, PathRule<'_>)],
        is_holes_only: bool,
    ) -> Self {
        let (verbs, roles) = (verb.alone(), policy.roles_of(caller.map(Rc::as_ref)).collect::<Vec<_>>());
        let entries = rules.iter().map(|(role, rule)| {
            let is_any = is_holes_only || rule.rights.scope(verb) == Some(Scope::Any);
            Entry::new(role, Some(*rule), Some(if is_any { Reach::Any } else { Reach::Own(None) }))
        });
        let holes = Holes::find(&policy.endpoints, &roles, caller, verbs, fields, path);
        let (caller, fields) = (caller.cloned(), Some(fields.clone()));
        Inner { caller, verbs, fields, entries: entries.collect(), holes, topic: None, budget: MAX_CHECKED.into() }
            .into()
    }

    /// Whether every item passes, whatever it holds.
    pub fn is_unlimited(&self) -> bool {
        self.unlimited(|entry| self.holes_of(entry).is_none()).is_some()
    }

    /// The rule of a role that has `_ANY`, and for which `is_whole` holds.
    pub fn unlimited(&self, is_whole: impl Fn(&Entry) -> bool) -> Option<PathRule<'_>> {
        self.0.entries.iter().find(|entry| entry.reach == Some(Reach::Any) && is_whole(entry))?.rule()
    }

    pub fn admits(&self, item: &Item<'_>) -> bool {
        self.0.entries.iter().any(|entry| self.admits_by(entry, item))
    }

    /// Judges an item that names nothing but this owner, or one whose owner cannot be told.
    pub fn judge_id(&self, id: Option<&str>) -> Result<PathRule<'_>, Miss> {
        self.first_for(id, |_| false)
    }

    /// `wanted` is what a subscribe's owner parameter asks for, with `Some(None)` for a value that is no id. Without
    /// one any right is enough, since the events get filtered. So it is under a rule for another id.
    pub fn check_subscribe(&self, wanted: Option<Option<&str>>) -> Result<PathRule<'_>, Denial> {
        let found = match wanted {
            None => self.0.entries.iter().find_map(|it| it.reach.as_ref().and(it.rule())).ok_or(Miss::of(None)),
            Some(id) => self.first_for(id, |reach| matches!(reach, Reach::Other(_))),
        };
        found.map_err(|miss| self.refusal(miss))
    }

    /// Whether a rule gives items by another id than their owner's, or gives all.
    pub fn reaches_past_owners(&self) -> bool {
        self.0.entries.iter().any(|entry| matches!(entry.reach, Some(Reach::Any | Reach::Other(_))))
    }

    pub fn refusal(&self, Miss { id, hole }: Miss) -> Denial {
        let Some(caller) = self.caller() else { return Reason::NoToken.because("this message needs a token") };
        if let Some((hole, id)) = hole.zip(id.as_deref()) {
            return Reason::NoRight.because(format!("the caller's roles leave out {}", Quoted(id))).rule(hole);
        }
        let grant = self.0.entries.iter().find_map(|entry| self.grant(entry, id.as_deref()));
        let Some(((rule, reach), fields)) = grant.zip(self.fields()) else {
            return with_roles_hint(self.no_right(id.as_deref()), caller);
        };
        let none_of =
            |list: &str| Reason::NotOwner.because(format!("an item names none of the caller's {}", Quoted(list)));
        let denial = match (&reach, id.as_deref()) {
            (Reach::Other(placeholder), _) => none_of(&format!("{placeholder}s")),
            (Reach::Own(Some(list)), Some(id)) if !caller.owns(list, id) => not_owner(id, list, caller),
            (_, Some(id)) => not_owner(id, &fields.owner.claim_list, caller),
            (_, None) => none_of(&fields.owner.claim_list),
        };
        denial.rule(rule.cite())
    }

    /// One line for each role, with its rule for `id`.
    pub fn explain<'a>(&'a self, id: &'a str) -> impl Iterator<Item = String> {
        self.0.entries.iter().map(move |entry| match self.rule(entry, Some(id)) {
            Some(PathRule { role, pattern, rights, place }) => {
                format!("role {}: {} on line {} has {rights}", Quoted(&role.name), pattern.text(), place.line)
            }
            None => format!("role {}: no path matches the topic {}", Quoted(&entry.role.name), self.topic_name()),
        })
    }

    /// The bytes that this holds beyond the policy and the caller, or a little more.
    pub fn weight(&self) -> usize {
        let topic = self.0.topic.as_ref().map_or(0, |topic| topic.name.len());
        let entries = self.0.entries.capacity() * (size_of::<Entry>() + 64);
        size_of::<Inner>() + topic + entries + self.0.holes.as_ref().map_or(0, Holes::weight)
    }

    /// Whether both come from the same rules, for the same endpoint.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let rules =
            |it: &Self| it.0.entries.iter().map(|entry| entry.rule().map(|rule| rule.cite())).collect::<Vec<_>>();
        self.fields().map(std::ptr::from_ref) == other.fields().map(std::ptr::from_ref) && rules(self) == rules(other)
    }
}

/// For the check of a written resource.
impl Entitlements {
    pub(super) fn entries(&self) -> &[Entry] {
        &self.0.entries
    }

    pub(super) fn budget(&self) -> &Cell<usize> {
        &self.0.budget
    }

    pub(super) fn fields(&self) -> Option<&IdFields> {
        self.0.fields.as_deref()
    }

    pub(super) fn caller(&self) -> Option<&Caller> {
        self.0.caller.as_deref()
    }

    pub(super) fn holes_of(&self, entry: &Entry) -> Option<&Holes> {
        self.0.holes.as_ref().filter(|holes| holes.concern(&entry.role))
    }

    /// What the role's rule for `id` gives.
    pub(super) fn grant<'a>(&'a self, entry: &'a Entry, id: Option<&str>) -> Option<(PathRule<'a>, Reach)> {
        match self.named_rule(entry, id) {
            Some(rule) => Some((rule, self.0.topic_reach(rule)?)),
            None => entry.rule().zip(entry.reach.clone()),
        }
    }

    /// Whether `reach` covers an item by its owner.
    pub(super) fn covers(&self, reach: &Reach, id: Option<&str>) -> bool {
        match (reach, self.caller().zip(self.fields()).zip(id)) {
            (Reach::Any, _) => true,
            (Reach::Own(also), Some(((caller, fields), id))) => {
                caller.owns(&fields.owner.claim_list, id) && also.iter().all(|list| caller.owns(list, id))
            }
            (Reach::Own(_) | Reach::Other(_), _) => false,
        }
    }
}

impl Entitlements {
    fn admits_by(&self, entry: &Entry, item: &Item<'_>) -> bool {
        let Some(fields) = self.fields() else { return entry.reach == Some(Reach::Any) };
        let (holes, role) = (self.holes_of(entry), &*entry.role);
        let (mut has_owner, mut is_covered, mut is_hidden, mut other) = (false, false, false, None);
        let mut judge_owner = |id: Option<&str>| match self.grant(entry, id) {
            Some((_, Reach::Other(placeholder))) => other = Some(placeholder),
            Some((_, reach)) => is_covered |= self.covers(&reach, id),
            None => {}
        };
        let read = item.owner_ids(&mut |id| {
            has_owner = true;
            is_hidden = is_hidden || holes.is_some_and(|holes| holes.at(role, 0, id).is_some());
            judge_owner(Some(id));
        });
        // An item whose owner cannot be told may be the one that a hole hides.
        if read.is_err() || is_hidden || (!has_owner && holes.is_some_and(|holes| holes.concern_field(role, 0))) {
            return false;
        }
        if !has_owner {
            judge_owner(None);
        }
        for (_, field) in fields.others.iter().filter(|(placeholder, _)| Some(placeholder.as_str()) == other.as_deref())
        {
            let owns = |id: &str| self.caller().is_some_and(|caller| caller.owns(&field.claim_list, id));
            let mut is_owned = false;
            is_covered = is_covered || (item.ids(&field.field, &mut |id| is_owned |= owns(id)).is_ok() && is_owned);
        }
        let Some(holes) = holes.filter(|_| is_covered) else { return is_covered };
        fields.all().enumerate().skip(1).filter(|(at, _)| holes.concern_field(role, *at)).all(|(at, field)| {
            let read = item.ids(&field.field, &mut |id| is_hidden = is_hidden || holes.at(role, at, id).is_some());
            read.is_ok() && !is_hidden
        })
    }

    fn first_for(&self, id: Option<&str>, is_enough: impl Fn(&Reach) -> bool) -> Result<PathRule<'_>, Miss> {
        let mut hole = None;
        for entry in &self.0.entries {
            let grant = self.grant(entry, id).filter(|(_, reach)| is_enough(reach) || self.covers(reach, id));
            let Some((rule, _)) = grant else { continue };
            match (self.holes_of(entry), id) {
                (Some(holes), Some(id)) => match holes.at(&entry.role, 0, id) {
                    Some(found) => hole = hole.or(Some(found)),
                    None => return Ok(rule),
                },
                (Some(_), None) => {}
                (None, _) => return Ok(rule),
            }
        }
        Err(Miss { hole: hole.map(|hole| hole.cite()), ..Miss::of(id) })
    }

    fn rule<'a>(&'a self, entry: &'a Entry, id: Option<&str>) -> Option<PathRule<'a>> {
        self.named_rule(entry, id).or_else(|| entry.rule())
    }

    fn named_rule<'a>(&'a self, entry: &'a Entry, id: Option<&str>) -> Option<PathRule<'a>> {
        let (topic, id) = self.0.topic.as_ref().zip(id).filter(|_| !entry.naming.is_empty())?;
        let canonical = canonical_id(id);
        entry.naming.iter().find(|path| entry.role.named.at(**path).is_some_and(|named| named.has(&canonical)))?;
        topic_rule(&topic.endpoints, &entry.role, &topic.version, &topic.name, id)
    }

    fn no_right(&self, id: Option<&str>) -> Denial {
        let verbs: Vec<_> = self.0.verbs.iter().map(|verb| verb.name()).collect();
        let message = format!("none of the caller's roles may {} {}", verbs.join(" or "), self.topic_name());
        match self.0.entries.iter().find_map(|entry| self.rule(entry, id)) {
            Some(rule) => Reason::NoRight.because(message).rule(rule.cite()),
            None => Reason::NoRule.because(message),
        }
    }

    fn topic_name(&self) -> Quoted<'_> {
        Quoted(self.0.topic.as_ref().map_or("", |topic| &topic.name))
    }
}

impl Inner {
    fn topic_reach(&self, rule: PathRule<'_>) -> Option<Reach> {
        if rule.rights.widest(self.verbs)? == Scope::Any {
            return Some(Reach::Any);
        }
        let (caller, fields, topic) = (self.caller.as_ref()?, self.fields.as_ref()?, self.topic.as_ref()?);
        let name = base_of(&topic.name).unwrap_or(&topic.name);
        if rule.first_unowned(&[&topic.version, "ws", "socket", name], caller).is_some() {
            return None;
        }
        let Some(Segment::Placeholder(name)) = rule.pattern.segments().nth(ID_POSITION) else {
            return Some(Reach::Own(None));
        };
        if fields.others.iter().any(|(placeholder, _)| placeholder == name) {
            return Some(Reach::Other(name.into()));
        }
        let is_the_owners = fields.owner.claim_list.strip_suffix('s') == Some(name);
        Some(Reach::Own((!is_the_owners).then(|| [name, "s"].concat().into())))
    }
}

impl From<Inner> for Entitlements {
    fn from(mut inner: Inner) -> Self {
        inner.entries.sort_by_key(|entry| entry.reach != Some(Reach::Any));
        Self(Rc::new(inner))
    }
}

impl Entry {
    pub fn role(&self) -> &Role {
        &self.role
    }

    fn new(role: &Rc<Role>, rule: Option<PathRule<'_>>, reach: Option<Reach>) -> Self {
        let rule = rule.map(|rule| (rule.pattern.clone(), rule.rights, rule.place));
        Self { role: role.clone(), rule, reach, naming: Vec::new() }
    }

    fn rule(&self) -> Option<PathRule<'_>> {
        let (pattern, rights, place) = self.rule.as_ref()?;
        Some(PathRule { role: &self.role, pattern, rights: *rights, place: *place })
    }
}

impl Miss {
    pub(super) fn of(id: Option<&str>) -> Self {
        Self { id: id.map(Box::from), hole: None }
    }

    pub(super) fn in_hole(id: &str, hole: PathRule<'_>) -> Self {
        Self { id: Some(id.into()), hole: Some(hole.cite()) }
    }
}

/// The role's rule for an id of a topic. A `:geojson` topic follows its base, unless the role names it. An empty `id`
/// stands for none, which matches a placeholder or `*` and no literal.
pub(super) fn topic_rule<'r>(
    endpoints: &Endpoints,
    role: &'r Role,
    version: &str,
    topic: &str,
    id: &str,
) -> Option<PathRule<'r>> {
    let find = |topic| role.rule_for(&endpoints.lookup(&[version, "ws", "socket", topic, id]));
    let Some(base) = base_of(topic) else { return find(topic) };
    let names_topic =
        |rule: &PathRule<'_>| matches!(rule.pattern.segments().nth(TOPIC_POSITION), Some(Segment::Literal(_)));
    find(topic).filter(names_topic).or_else(|| find(base))
}
