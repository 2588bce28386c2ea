//! Checks the ids in one resource that a caller writes, in a request's body or in a message.

use std::borrow::Cow;
use std::cell::{Cell, OnceCell};
use std::fmt::Display;

use super::entitlements::{Entitlement, Ownership};
use super::evaluator::not_owner;
use super::ids::IdFields;
use super::{Entitlements, Holds, Miss, PathRule, Reference};
use crate::base::json::{JsonError, Node, Step, id_of};
use crate::base::{Denial, Reason};
use crate::identity::Caller;

/// What the request says of a written resource, apart from its members.
#[derive(Clone, Copy, Default)]
pub(super) struct Written<'a> {
    /// The path stands for the resource, which so need not hold its own id.
    pub is_addressed: bool,
    /// It is only some of the resource's members, so none is required.
    pub is_partial: bool,
    /// The service chooses an id where there is none, which some clients write as `null`.
    pub may_lack_id: bool,
    /// Without its owner at the top, the resource could be a Feature that has it elsewhere.
    pub needs_owner: bool,
    /// The resource's id in the path, which has been judged.
    pub path_id: Option<&'a str>,
}

type Ids<'a> = Result<Vec<Cow<'a, str>>, Box<Denial>>;

/// A resource's fields, in the order of [`IdFields::all`], each read when it is first needed.
struct Resource<'a> {
    node: Node<'a>,
    fields: &'a IdFields,
    budget: &'a Cell<usize>,
    ids: Vec<OnceCell<Ids<'a>>>,
}

impl Entitlements {
    /// Under `_OWN` the resource and all that it refers to must be owned, and no role may write an id in its holes.
    pub fn check_written(&self, resource: Node<'_>) -> Result<PathRule<'_>, Denial> {
        self.check_resource(resource, Written::default())
    }

    /// The same for an object that need not hold an owner or a required reference, such as the top of a Feature.
    pub fn check_references(&self, object: Node<'_>) -> Result<(), Denial> {
        self.check_resource(object, Written { is_addressed: true, is_partial: true, ..Written::default() }).map(drop)
    }

    pub(super) fn check_resource(&self, node: Node<'_>, written: Written<'_>) -> Result<PathRule<'_>, Denial> {
        let (Some(fields), false) = (self.fields(), self.is_unlimited()) else {
            return self.judge_id(None).map_err(|miss| self.refusal(miss));
        };
        let budget = self.budget();
        spend(budget)?;
        let resource = Resource { node, fields, budget, ids: fields.all().map(|_| OnceCell::new()).collect() };
        let is_null = || node.at(&fields.owner.field).bytes() == Some(b"null".as_slice());
        let owners = match resource.ids(0) {
            Err(_) if written.may_lack_id && is_null() => &[][..],
            owners => owners?,
        };
        if written.needs_owner && owners.is_empty() {
            return Err(unreadable(format_args!("an item has no `{}`", fields.owner.field)));
        }
        let (mut refusal, mut unowned, references) = (None, None, OnceCell::new());
        for entry in self.entries() {
            let (rule, is_own) = match self.cover(entry, &resource, owners, written) {
                Ok(covered) => covered,
                Err(id) => {
                    unowned = unowned.or(id);
                    continue;
                }
            };
            let owned = |caller| references.get_or_init(|| resource.check_references(caller, written)).clone();
            let owned = self.caller().filter(|_| is_own).map_or(Ok(()), owned);
            match owned.and_then(|()| self.check_holes(entry, &resource, owners, written)) {
                Ok(()) => return Ok(rule),
                Err(denial) => refusal = refusal.or_else(|| Some(rule.blame(denial))),
            }
        }
        Err(refusal.unwrap_or_else(|| self.refusal(Miss::of(unowned))))
    }

    /// The rule that covers every owner, and whether `_OWN` was needed. Else the owner that is not covered.
    fn cover<'a, 'o>(
        &'a self,
        entry: &'a Entitlement,
        resource: &Resource<'_>,
        owners: &'o [Cow<'o, str>],
        written: Written<'_>,
    ) -> Result<(PathRule<'a>, bool), Option<&'o str>> {
        let cover = |id: Option<&'o str>| {
            let (rule, ownership) = self.rule_for_owner(entry, id).ok_or(id)?;
            let is_covered = match &ownership {
                Ownership::Other(_) if written.is_partial && id.is_none() => true,
                Ownership::Other(placeholder) => self.caller().is_some_and(|it| resource.has_owned(placeholder, it)),
                _ => self.covers(&ownership, id) || (id.is_none() && written.is_addressed),
            };
            is_covered.then_some((rule, ownership != Ownership::Any)).ok_or(id)
        };
        let mut owners = owners.iter().map(Cow::as_ref);
        let first = cover(owners.next())?;
        owners.try_fold(first, |(rule, is_own), id| Ok((rule, cover(Some(id))?.1 || is_own)))
    }

    fn check_holes<'r>(
        &self,
        entry: &Entitlement,
        resource: &Resource<'r>,
        owners: &[Cow<'r, str>],
        written: Written<'_>,
    ) -> Result<(), Denial> {
        let Some(holes) = self.holes_of(entry) else { return Ok(()) };
        for field in (0..resource.ids.len()).filter(|field| holes.concern_field(entry.role(), *field)) {
            let ids = if field == 0 { owners } else { resource.ids(field)? };
            for id in ids.iter().filter(|id| field > 0 || written.path_id != Some(id)) {
                if let Some(hole) = holes.at(entry.role(), field, id) {
                    return Err(self.refusal(Miss::in_hole(id, hole)));
                }
            }
        }
        Ok(())
    }
}

impl<'a> Resource<'a> {
    fn ids(&self, position: usize) -> Result<&[Cow<'a, str>], Denial> {
        let (cell, field) =
            self.ids.get(position).zip(self.fields.all().nth(position)).ok_or_else(|| unreadable(""))?;
        cell.get_or_init(|| read(self.node, field, position == 0, self.budget).map_err(Box::new))
            .as_deref()
            .map_err(|denial| Denial::clone(denial))
    }

    fn has_owned(&self, placeholder: &str, caller: &Caller) -> bool {
        let mut others = (1..).zip(&self.fields.others).filter(|(_, (name, _))| name == placeholder);
        others.any(|(position, (_, field))| {
            let owned = caller.owned(&field.claim_list);
            self.ids(position).is_ok_and(|ids| !ids.is_empty() && ids.iter().all(|id| owned.contains(id)))
        })
    }

    fn check_references(&self, caller: &Caller, written: Written<'_>) -> Result<(), Denial> {
        for (position, reference) in (1 + self.fields.others.len()..).zip(&self.fields.references) {
            let Reference { field, claim_list, required, only_if_claimed, .. } = reference;
            if *only_if_claimed && !caller.owned(claim_list).is_claimed() {
                continue;
            }
            let (ids, owned) = (self.ids(position)?, caller.owned(claim_list));
            if *required && ids.is_empty() && !written.is_partial {
                return Err(Reason::NotOwner.because(format!("the body must have an owned `{field}`")));
            }
            if let Some(id) = ids.iter().find(|id| !owned.contains(id)) {
                return Err(not_owner(id, claim_list, caller));
            }
        }
        Ok(())
    }
}

fn read<'a>(
    resource: Node<'a>,
    reference: &Reference,
    is_owner: bool,
    budget: &Cell<usize>,
) -> Result<Vec<Cow<'a, str>>, Denial> {
    let Reference { field, holds, .. } = reference;
    let holds = if is_owner { Some(Holds::Id) } else { *holds };
    let (mut ids, mut values) = (Vec::new(), Vec::new());
    let error = |what: &dyn Display| unreadable(format_args!("`{field}`: {what}"));
    let mut next = Some((resource.member(&field.member), &*field.below));
    while let Some((value, steps)) = next.take().or_else(|| values.pop()) {
        let first = value.bytes().and_then(<[u8]>::first);
        match (steps.split_first(), first) {
            _ if value.is_ambiguous() => return Err(error(&JsonError::AmbiguousId)),
            // A PATCH with `null` would remove the id. Go writes an empty list so.
            (_, Some(b'n')) if is_owner => return Err(error(&"it is null")),
            (_, None | Some(b'n')) => {}
            (Some((Step::Member(name), rest)), Some(b'{')) => next = Some((value.member(name), rest)),
            (Some((Step::Index(index), rest)), Some(b'[')) => next = Some((value.element(*index), rest)),
            (Some((Step::Each, rest)), Some(b'[')) => {
                value.elements().try_for_each(|element| spend(budget).map(|()| values.push((element, rest))))?;
            }
            // Where `owner.id` is checked, a service may well take `"owner": 4` for the same.
            (Some(_), _) => return Err(error(&"a value on the way to it has another type")),
            (None, Some(b'[')) if holds == Some(Holds::Id) => return Err(error(&"it holds an array")),
            (None, Some(b'[')) => {
                for element in value.elements() {
                    spend(budget)?;
                    ids.push(id_in(element).ok_or_else(|| error(&JsonError::AmbiguousId))?);
                }
            }
            (None, _) if holds == Some(Holds::List) && !field.below.contains(&Step::Each) => {
                return Err(error(&"it holds no array"));
            }
            (None, _) => {
                spend(budget)?;
                ids.push(id_in(value).ok_or_else(|| error(&JsonError::AmbiguousId))?);
            }
        }
    }
    // Go writes a missing reference as an empty string.
    ids.retain(|id| is_owner || !id.is_empty());
    ids.dedup();
    Ok(ids)
}

fn spend(budget: &Cell<usize>) -> Result<(), Denial> {
    let too_many = || Reason::BodyTooLarge.because("there are too many resources and ids to check at once");
    budget.get().checked_sub(1).map(|rest| budget.set(rest)).ok_or_else(too_many)
}

fn id_in(value: Node<'_>) -> Option<Cow<'_, str>> {
    value.bytes().and_then(id_of)
}

pub(super) fn unreadable(cause: impl Display) -> Denial {
    Reason::UnreadableBody.because(format!("the body's owner cannot be checked: {cause}"))
}
