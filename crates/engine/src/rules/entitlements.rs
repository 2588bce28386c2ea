//! What one caller may do with the items of one endpoint or topic. Lists, bodies and messages are all judged here.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::evaluator::{not_owner, with_roles_hint};
use super::holes::Holes;
use super::ids::IdFields;
use super::{Endpoints, PathRule, Pattern, Rights, Role, RuleSet, Scope, Segment, Verb, base_of};
use crate::base::{Denial, Place, Quoted, Reason, Rule, canonical_id};
use crate::identity::Caller;
use crate::stream::Item;

/// Resources and ids together, in one body or message. A mebibyte of the smallest real locations has fewer.
pub const MAX_CHECKED: usize = 32_768;

const TOPIC_POSITION: usize = 3;
const ID_POSITION: usize = 4;

/// The union of what the caller's roles give. An item passes if one role admits it, and has no hole for any id that
/// it names. The cost of an item does not grow with the policy.
pub struct Entitlements {
    pub caller: Option<Rc<Caller>>,
    /// Both are empty on an endpoint.
    pub version: &'static str,
    pub topic: Arc<str>,
    endpoints: Arc<Endpoints>,
    /// Any one of them is enough.
    verbs: &'static [Verb],
    /// `None` for a topic outside the table, on which `_OWN` gives nothing.
    fields: Option<Arc<IdFields>>,
    /// Those of `_ANY` come first.
    entries: Vec<Entitlement>,
    holes: Option<Holes>,
    /// How many more written resources and ids may be checked. So a value serves only one body or message.
    budget: Cell<usize>,
}

/// One role's rule for the ids that it does not name.
pub(super) struct Entitlement {
    role: Arc<Role>,
    rule: Option<(Pattern, Rights, Place)>,
    ownership: Option<Ownership>,
    /// The topic's [`IdPath`](super::IdPath)s at which the role names single ids.
    naming: Vec<usize>,
}

/// What the caller must own of an item.
#[derive(Clone, Eq, PartialEq)]
pub(super) enum Ownership {
    Any,
    /// Items whose id is in the claim list, and in this one too where the rule's placeholder names another.
    Own(Option<Arc<str>>),
    /// Items with an owned id in one of the fields that this placeholder stands for.
    Other(Arc<str>),
}

/// Why an item did not pass. [`Entitlements::refusal`] puts it into words.
pub struct Miss {
    id: Option<Box<str>>,
    hole: Option<Rule>,
}

impl Entitlements {
    /// By the rules for `/<version>/ws/socket/<topic>/<id>`.
    pub fn on_topic(
        policy: &RuleSet,
        caller: Option<&Rc<Caller>>,
        verbs: &'static [Verb],
        version: &'static str,
        topic: &str,
    ) -> Self {
        let (endpoints, roles) = (&policy.endpoints, policy.roles_of(caller.map(Rc::as_ref)).collect::<Vec<_>>());
        let (fields, path) = (endpoints.fields_of_topic(topic).cloned(), [version, "ws", "socket", topic]);
        let holes = fields.as_ref().and_then(|fields| Holes::find(endpoints, &roles, caller, verbs, fields, &path));
        let mut union = Self { version, topic: topic.into(), ..Self::new(policy, caller, verbs, fields, holes) };
        for role in roles {
            let paths = (!role.named.is_empty()).then(|| endpoints.id_paths_of_topic(version, topic));
            let naming = paths.into_iter().flatten().filter(|path| role.named.at(*path).is_some()).collect();
            let rule = topic_rule(endpoints, role, version, topic, "");
            let entry = |rule: Option<PathRule<'_>>| {
                Entitlement::new(role, rule, rule.and_then(|it| union.topic_ownership(it)))
            };
            let mut entries = vec![Entitlement { naming, ..entry(rule) }];
            entries.extend(rule.into_iter().flat_map(|rule| role.twins_of(rule)).map(Some).map(entry));
            union.entries.append(&mut entries);
        }
        union.sorted()
    }

    /// By rules that have allowed a request to the endpoint at `path`, which has these `fields`. With
    /// `is_holes_only` the items need not be owned, as those inside an owned fence need not.
    pub(super) fn on_endpoint(
        policy: &RuleSet,
        caller: Option<&Rc<Caller>>,
        verb: Verb,
        path: &[&str],
        fields: &Arc<IdFields>,
        rules: &[(&Arc<Role>, PathRule<'_>)],
        is_holes_only: bool,
    ) -> Self {
        let (verbs, roles) = (verb.alone(), policy.roles_of(caller.map(Rc::as_ref)).collect::<Vec<_>>());
        let entries = rules.iter().map(|(role, rule)| {
            let is_any = is_holes_only || rule.rights.scope(verb) == Some(Scope::Any);
            Entitlement::new(role, Some(*rule), Some(if is_any { Ownership::Any } else { Ownership::Own(None) }))
        });
        let holes = Holes::find(&policy.endpoints, &roles, caller, verbs, fields, path);
        let union = Self::new(policy, caller, verbs, Some(fields.clone()), holes);
        Self { entries: entries.collect(), ..union }.sorted()
    }

    /// Whether every item passes, whatever it holds.
    pub fn is_unlimited(&self) -> bool {
        self.unlimited(|entry| self.holes_of(entry).is_none()).is_some()
    }

    /// A rule with `_ANY`, whatever holes it has.
    pub fn any_rule(&self) -> Option<PathRule<'_>> {
        self.unlimited(|_| true)
    }

    /// The rule of a role that has `_ANY`, and for which `is_whole` holds.
    pub(super) fn unlimited(&self, is_whole: impl Fn(&Entitlement) -> bool) -> Option<PathRule<'_>> {
        self.entries.iter().find(|entry| entry.ownership == Some(Ownership::Any) && is_whole(entry))?.rule()
    }

    pub fn admits(&self, item: &Item<'_>) -> bool {
        self.entries.iter().any(|entry| self.admits_by(entry, item))
    }

    /// Judges an item that names nothing but this owner, or one whose owner cannot be told.
    pub fn judge_id(&self, id: Option<&str>) -> Result<PathRule<'_>, Miss> {
        self.first_for(id, |_| false)
    }

    /// `wanted` is what a subscribe's owner parameter asks for, with `Some(None)` for a value that is no id. Without
    /// one any right is enough, since the events get filtered. So it is under a rule for another id.
    pub fn check_subscribe(&self, wanted: Option<Option<&str>>) -> Result<PathRule<'_>, Denial> {
        let found = match wanted {
            None => self.entries.iter().find_map(|it| it.ownership.as_ref().and(it.rule())).ok_or(Miss::of(None)),
            Some(id) => self.first_for(id, |ownership| matches!(ownership, Ownership::Other(_))),
        };
        found.map_err(|miss| self.refusal(miss))
    }

    /// Whether a rule gives items by another id than their owner's, or gives all.
    pub fn covers_more_than_owners(&self) -> bool {
        self.entries.iter().any(|entry| matches!(entry.ownership, Some(Ownership::Any | Ownership::Other(_))))
    }

    pub fn refusal(&self, Miss { id, hole }: Miss) -> Denial {
        let Some(caller) = self.caller() else { return Reason::NoToken.because("this message needs a token") };
        if let Some((hole, id)) = hole.zip(id.as_deref()) {
            return Reason::NoRight.because(format!("the caller's roles leave out {}", Quoted(id))).rule(hole);
        }
        let given = self.entries.iter().find_map(|entry| self.rule_for_owner(entry, id.as_deref()));
        let Some(((rule, ownership), fields)) = given.zip(self.fields()) else {
            return with_roles_hint(self.no_right(id.as_deref()), caller);
        };
        let none_of =
            |list: &str| Reason::NotOwner.because(format!("an item names none of the caller's {}", Quoted(list)));
        let denial = match (&ownership, id.as_deref()) {
            (Ownership::Other(placeholder), _) => none_of(&format!("{placeholder}s")),
            (Ownership::Own(Some(list)), Some(id)) if !caller.owned(list).contains(id) => not_owner(id, list, caller),
            (_, Some(id)) => not_owner(id, &fields.owner.claim_list, caller),
            (_, None) => none_of(&fields.owner.claim_list),
        };
        denial.rule(rule.cite())
    }

    /// One line for each role, with its rule for `id`.
    pub fn explain<'a>(&'a self, id: &'a str) -> impl Iterator<Item = String> {
        self.entries.iter().map(move |entry| match self.rule(entry, Some(id)) {
            Some(PathRule { role, pattern, rights, place }) => {
                format!("role {}: {} on line {} has {rights}", Quoted(&role.name), pattern.text(), place.line)
            }
            None => format!("role {}: no path matches the topic {}", Quoted(&entry.role.name), Quoted(&self.topic)),
        })
    }

    /// The bytes that this holds beyond the policy and the caller, or a little more.
    pub fn weight(&self) -> usize {
        let entries = self.entries.capacity() * (size_of::<Entitlement>() + 64);
        size_of::<Self>() + self.topic.len() + entries + self.holes.as_ref().map_or(0, Holes::weight)
    }

    /// Whether both come from the same rules, for the same endpoint.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let rules = |it: &Self| it.entries.iter().map(|entry| entry.rule().map(|rule| rule.cite())).collect::<Vec<_>>();
        self.fields().map(std::ptr::from_ref) == other.fields().map(std::ptr::from_ref) && rules(self) == rules(other)
    }
}

/// For the check of a written resource.
impl Entitlements {
    pub(super) fn entries(&self) -> &[Entitlement] {
        &self.entries
    }

    pub fn budget(&self) -> &Cell<usize> {
        &self.budget
    }

    pub(super) fn fields(&self) -> Option<&IdFields> {
        self.fields.as_deref()
    }

    pub(super) fn caller(&self) -> Option<&Caller> {
        self.caller.as_deref()
    }

    pub(super) fn holes_of(&self, entry: &Entitlement) -> Option<&Holes> {
        self.holes.as_ref().filter(|holes| holes.concern(&entry.role))
    }

    /// What the role's rule for `id` gives.
    pub(super) fn rule_for_owner<'a>(
        &'a self,
        entry: &'a Entitlement,
        id: Option<&str>,
    ) -> Option<(PathRule<'a>, Ownership)> {
        match self.named_rule(entry, id) {
            Some(rule) => Some((rule, self.topic_ownership(rule)?)),
            None => entry.rule().zip(entry.ownership.clone()),
        }
    }

    /// Whether `ownership` covers an item by its owner.
    pub(super) fn covers(&self, ownership: &Ownership, id: Option<&str>) -> bool {
        match (ownership, self.caller().zip(self.fields()).zip(id)) {
            (Ownership::Any, _) => true,
            (Ownership::Own(also), Some(((caller, fields), id))) => {
                caller.owned(&fields.owner.claim_list).contains(id)
                    && also.iter().all(|list| caller.owned(list).contains(id))
            }
            (Ownership::Own(_) | Ownership::Other(_), _) => false,
        }
    }
}

impl Entitlements {
    fn new(
        policy: &RuleSet,
        caller: Option<&Rc<Caller>>,
        verbs: &'static [Verb],
        fields: Option<Arc<IdFields>>,
        holes: Option<Holes>,
    ) -> Self {
        let (caller, endpoints, budget) = (caller.cloned(), policy.endpoints.clone(), MAX_CHECKED.into());
        Self {
            caller,
            version: "",
            topic: Arc::default(),
            endpoints,
            verbs,
            fields,
            entries: Vec::new(),
            holes,
            budget,
        }
    }

    fn sorted(mut self) -> Self {
        self.entries.sort_by_key(|entry| entry.ownership != Some(Ownership::Any));
        self
    }

    fn admits_by(&self, entry: &Entitlement, item: &Item<'_>) -> bool {
        let Some(fields) = self.fields() else { return entry.ownership == Some(Ownership::Any) };
        let (holes, role) = (self.holes_of(entry), &*entry.role);
        let (mut has_owner, mut is_covered, mut is_hidden, mut other) = (false, false, false, None);
        let mut judge_owner = |id: Option<&str>| match self.rule_for_owner(entry, id) {
            Some((_, Ownership::Other(placeholder))) => other = Some(placeholder),
            Some((_, ownership)) => is_covered |= self.covers(&ownership, id),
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
            let owns = |id: &str| self.caller().is_some_and(|caller| caller.owned(&field.claim_list).contains(id));
            let mut is_owned = false;
            is_covered = is_covered || (item.ids(&field.field, &mut |id| is_owned |= owns(id)).is_ok() && is_owned);
        }
        let Some(holes) = holes.filter(|_| is_covered) else { return is_covered };
        fields.all().enumerate().skip(1).filter(|(at, _)| holes.concern_field(role, *at)).all(|(at, field)| {
            let read = item.ids(&field.field, &mut |id| is_hidden = is_hidden || holes.at(role, at, id).is_some());
            read.is_ok() && !is_hidden
        })
    }

    fn first_for(&self, id: Option<&str>, is_enough: impl Fn(&Ownership) -> bool) -> Result<PathRule<'_>, Miss> {
        let mut hole = None;
        for entry in &self.entries {
            let given = self
                .rule_for_owner(entry, id)
                .filter(|(_, ownership)| is_enough(ownership) || self.covers(ownership, id));
            let Some((rule, _)) = given else { continue };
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

    fn rule<'a>(&'a self, entry: &'a Entitlement, id: Option<&str>) -> Option<PathRule<'a>> {
        self.named_rule(entry, id).or_else(|| entry.rule())
    }

    fn named_rule<'a>(&'a self, entry: &'a Entitlement, id: Option<&str>) -> Option<PathRule<'a>> {
        let id = id.filter(|_| !entry.naming.is_empty())?;
        let canonical = canonical_id(id);
        entry.naming.iter().find(|path| entry.role.named.at(**path).is_some_and(|named| named.has(&canonical)))?;
        topic_rule(&self.endpoints, &entry.role, self.version, &self.topic, id)
    }

    fn no_right(&self, id: Option<&str>) -> Denial {
        let verbs: Vec<_> = self.verbs.iter().map(|verb| verb.name()).collect();
        let message = format!("none of the caller's roles may {} {}", verbs.join(" or "), Quoted(&self.topic));
        match self.entries.iter().find_map(|entry| self.rule(entry, id)) {
            Some(rule) => Reason::NoRight.because(message).rule(rule.cite()),
            None => Reason::NoRule.because(message),
        }
    }

    fn topic_ownership(&self, rule: PathRule<'_>) -> Option<Ownership> {
        if rule.rights.widest(self.verbs)? == Scope::Any {
            return Some(Ownership::Any);
        }
        let (caller, fields) = (self.caller.as_ref()?, self.fields.as_ref()?);
        let name = base_of(&self.topic).unwrap_or(&self.topic);
        if rule.first_unowned(&[self.version, "ws", "socket", name], caller).is_some() {
            return None;
        }
        let Some(Segment::Placeholder(name)) = rule.pattern.segments().nth(ID_POSITION) else {
            return Some(Ownership::Own(None));
        };
        if fields.others.iter().any(|(placeholder, _)| placeholder == name) {
            return Some(Ownership::Other(name.into()));
        }
        let is_the_owners = fields.owner.claim_list.strip_suffix('s') == Some(name);
        Some(Ownership::Own((!is_the_owners).then(|| [name, "s"].concat().into())))
    }
}

impl Entitlement {
    pub fn role(&self) -> &Role {
        &self.role
    }

    fn new(role: &Arc<Role>, rule: Option<PathRule<'_>>, ownership: Option<Ownership>) -> Self {
        let rule = rule.map(|rule| (rule.pattern.clone(), rule.rights, rule.place));
        Self { role: role.clone(), rule, ownership, naming: Vec::new() }
    }

    fn rule(&self) -> Option<PathRule<'_>> {
        let (pattern, rights, place) = self.rule.as_ref()?;
        Some(PathRule { role: &self.role, pattern, rights: *rights, place: *place })
    }
}

impl Miss {
    pub fn of(id: Option<&str>) -> Self {
        Self { id: id.map(Box::from), hole: None }
    }

    pub(super) fn in_hole(id: &str, hole: PathRule<'_>) -> Self {
        Self { id: Some(id.into()), hole: Some(hole.cite()) }
    }
}

/// The role's rule for an id of a topic. A `:geojson` topic follows its base, unless the role names it. An empty `id`
/// stands for none, which matches a placeholder or `*` and no literal.
pub fn topic_rule<'r>(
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
