//! Checks the ids in one resource that a caller writes, in a request's body or in a message.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use super::PathRule;
use super::config::{Holds, Reference};
use super::entitlements::{Entitlements, Entry, Miss, Reach};
use super::ids::IdFields;
use super::rest::not_owner;
use crate::json::{Node, Step};
use crate::token::Caller;
use crate::{Denial, Reason};

/// What the request says of a written resource, apart from its members.
#[derive(Clone, Copy, Default)]
pub(super) struct Written<'a> {
    /// The path stands for the resource, which so need not hold its own id.
    pub is_addressed: bool,
    /// It is only some of the resource's members, so none is required.
    pub is_partial: bool,
    /// The resource's id in the path, which has been judged.
    pub path_id: Option<&'a str>,
}

/// The ids of one field. Each costs once, however often it is repeated.
type Ids = Result<BTreeSet<Box<str>>, Denial>;

/// A resource's fields, in the order of [`IdFields::all`], each read when it is first needed.
struct Resource<'a> {
    node: Node<'a>,
    fields: &'a IdFields,
    ids: Vec<OnceCell<Ids>>,
}

impl Entitlements {
    /// Under `_OWN` the resource and all that it refers to must be owned, and no role may write an id in its holes.
    pub fn check_written(&self, resource: Node<'_>) -> Result<PathRule<'_>, Denial> {
        self.check_resource(resource, Written::default())
    }

    /// The same for an object that need not hold an owner or a required reference, such as the top of a Feature.
    pub fn check_references(&self, object: Node<'_>) -> Result<(), Denial> {
        self.check_resource(object, Written { is_addressed: true, is_partial: true, path_id: None }).map(drop)
    }

    pub(super) fn check_resource(&self, node: Node<'_>, written: Written<'_>) -> Result<PathRule<'_>, Denial> {
        let (Some(fields), false) = (self.fields(), self.is_unlimited()) else {
            return self.judge_id(None).map_err(|miss| self.refusal(miss));
        };
        let resource = Resource { node, fields, ids: fields.all().map(|_| OnceCell::new()).collect() };
        let owners = resource.ids(0)?;
        let (mut refusal, mut unowned) = (None, None);
        for entry in self.entries() {
            let (rule, is_own) = match self.cover(entry, &resource, owners, written) {
                Ok(covered) => covered,
                Err(id) => {
                    unowned = unowned.or(id);
                    continue;
                }
            };
            let references =
                self.caller().filter(|_| is_own).map_or(Ok(()), |it| resource.check_references(it, written));
            match references.and_then(|()| self.check_holes(entry, &resource, written)) {
                Ok(()) => return Ok(rule),
                Err(denial) => refusal = refusal.or_else(|| Some(rule.blame(denial))),
            }
        }
        Err(refusal.unwrap_or_else(|| self.refusal(Miss::of(unowned))))
    }

    /// The rule that covers every owner, and whether `_OWN` was needed. Else the owner that is not covered.
    fn cover<'a, 'o>(
        &'a self,
        entry: &'a Entry,
        resource: &Resource<'_>,
        owners: &'o BTreeSet<Box<str>>,
        written: Written<'_>,
    ) -> Result<(PathRule<'a>, bool), Option<&'o str>> {
        let cover = |id: Option<&'o str>| {
            let (rule, reach) = self.grant(entry, id).ok_or(id)?;
            let is_covered = match &reach {
                Reach::Other(_) if written.is_partial && id.is_none() => true,
                Reach::Other(placeholder) => self.caller().is_some_and(|it| resource.has_owned(placeholder, it)),
                _ => self.covers(&reach, id) || (id.is_none() && written.is_addressed),
            };
            is_covered.then_some((rule, reach != Reach::Any)).ok_or(id)
        };
        let mut owners = owners.iter().map(Box::as_ref);
        let first = cover(owners.next())?;
        owners.try_fold(first, |(rule, is_own), id| Ok((rule, cover(Some(id))?.1 || is_own)))
    }

    fn check_holes(&self, entry: &Entry, resource: &Resource<'_>, written: Written<'_>) -> Result<(), Denial> {
        let Some(holes) = self.holes_of(entry) else { return Ok(()) };
        for field in (0..resource.ids.len()).filter(|field| holes.concern_field(entry.role(), *field)) {
            for id in resource.ids(field)?.iter().filter(|id| field > 0 || written.path_id != Some(id)) {
                if let Some(hole) = holes.at(entry.role(), field, id) {
                    return Err(self.refusal(Miss::in_hole(id, hole)));
                }
            }
        }
        Ok(())
    }
}

impl Resource<'_> {
    fn ids(&self, position: usize) -> Result<&BTreeSet<Box<str>>, Denial> {
        let (cell, field) =
            self.ids.get(position).zip(self.fields.all().nth(position)).ok_or_else(|| unreadable(""))?;
        cell.get_or_init(|| read(self.node, field, position == 0)).as_ref().map_err(Denial::clone)
    }

    fn has_owned(&self, placeholder: &str, caller: &Caller) -> bool {
        let mut others = (1..).zip(&self.fields.others).filter(|(_, (name, _))| name == placeholder);
        others.any(|(position, (_, field))| {
            let owns = caller.owns_in(&field.claim_list);
            self.ids(position).is_ok_and(|ids| !ids.is_empty() && ids.iter().all(|id| owns(id)))
        })
    }

    fn check_references(&self, caller: &Caller, written: Written<'_>) -> Result<(), Denial> {
        for (position, reference) in (1 + self.fields.others.len()..).zip(&self.fields.references) {
            let Reference { field, claim_list, required, only_if_claimed, .. } = reference;
            if *only_if_claimed && !caller.has_list(claim_list) {
                continue;
            }
            let (ids, owns) = (self.ids(position)?, caller.owns_in(claim_list));
            if *required && ids.is_empty() && !written.is_partial {
                return Err(Reason::NotOwner.because(format!("the body must have an owned `{field}`")));
            }
            if let Some(id) = ids.iter().find(|id| !owns(id)) {
                return Err(not_owner(id, claim_list, caller));
            }
        }
        Ok(())
    }
}

fn read(resource: Node<'_>, Reference { field, holds, .. }: &Reference, is_owner: bool) -> Ids {
    // Where `owner.id` is checked, a service may well take `"owner": 4` for the same.
    if matches!(field.below.first(), Some(Step::Member(_)))
        && resource.member(&field.member).bytes().is_some_and(|value| !matches!(value, [b'{', ..] | b"null"))
    {
        return Err(unreadable(format_args!("`{}` holds no object", field.member)));
    }
    let holds = if is_owner { Some(Holds::Id) } else { *holds };
    let value = holds.filter(|_| !field.below.contains(&Step::Each)).map(|holds| (holds, resource.at(field)));
    match value.filter(|(_, value)| value.bytes().is_some()) {
        // A PATCH with `null` would remove the id.
        Some((_, value)) if is_owner && value.is_absent() => return Err(unreadable(format_args!("`{field}` is null"))),
        Some((Holds::Id, value)) if value.is_array() => {
            return Err(unreadable(format_args!("`{field}` holds an array")));
        }
        // Go writes an empty list as `null`.
        Some((Holds::List, value)) if !value.is_array() && !value.is_absent() => {
            return Err(unreadable(format_args!("`{field}` holds no array")));
        }
        _ => {}
    }
    let mut ids = BTreeSet::<Box<str>>::new();
    let read = resource.ids(field, &mut |id| {
        // Go writes a missing reference as an empty string.
        if (is_owner || !id.is_empty()) && !ids.contains(id) {
            ids.insert(id.into());
        }
    });
    read.map(|()| ids).map_err(|fault| unreadable(format_args!("`{field}`: {fault}")))
}

pub(super) fn unreadable(cause: impl std::fmt::Display) -> Denial {
    Reason::UnreadableBody.because(format!("the body's owner cannot be checked: {cause}"))
}
