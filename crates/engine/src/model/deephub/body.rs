//! Checks that what a caller writes under `_OWN` names only resources of their own.

use serde_json::value::RawValue;

use super::config::{Collection, Holds, Item, Reference};
use super::rest::not_owner;
use crate::json::{self, ClientObject};
use crate::token::Caller;
use crate::{Denial, Reason};

pub(super) struct BodyCheck<'a> {
    pub owner_field: &'a str,
    pub claim_list: &'a str,
    references: &'a [Reference],
    shape: Shape,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Shape {
    /// Nothing, or one object that need not repeat the id in the path.
    Existing,
    /// One object with its id.
    New,
    /// An array of those.
    Batch,
}

impl<'a> BodyCheck<'a> {
    pub fn of_collection(Collection { owner_field, claim_list, references, .. }: &'a Collection, shape: Shape) -> Self {
        Self { owner_field, claim_list, references, shape }
    }

    pub fn of_item(Item { owner_field, claim_list, references, .. }: &'a Item) -> Self {
        Self { owner_field, claim_list, references, shape: Shape::Existing }
    }

    pub fn apply(&self, body: &[u8], caller: &Caller, depth: usize) -> Result<(), Denial> {
        if body.is_empty() && self.shape == Shape::Existing {
            return Ok(());
        }
        let document = json::document(body, depth).map_err(unreadable)?;
        if self.shape != Shape::Batch {
            return self.check_resource(document, caller);
        }
        let resources: Vec<&RawValue> =
            serde_json::from_str(document.get()).map_err(|_| unreadable("it is no array"))?;
        resources.into_iter().try_for_each(|resource| self.check_resource(resource, caller))
    }

    fn check_resource(&self, resource: &RawValue, caller: &Caller) -> Result<(), Denial> {
        let resource = ClientObject::parse(resource).map_err(unreadable)?;
        match member(&resource, self.owner_field)? {
            Some(id) => check_id(id, self.owner_field, self.claim_list, caller)?,
            None if self.shape == Shape::Existing => {}
            None => return Err(missing(self.owner_field)),
        }
        self.references.iter().try_for_each(|reference| check_reference(reference, &resource, caller))
    }
}

pub(super) fn check_reference(
    reference: &Reference,
    resource: &ClientObject<'_>,
    caller: &Caller,
) -> Result<(), Denial> {
    let Reference { field, claim_list, holds, required, only_if_claimed } = reference;
    if *only_if_claimed && !caller.has_list(claim_list) {
        return Ok(());
    }
    // Go writes an empty list as `null`.
    let ids = match member(resource, field)?.filter(|value| value.get() != "null") {
        Some(value) => match (serde_json::from_str::<Vec<&RawValue>>(value.get()), holds) {
            (Ok(list), None | Some(Holds::List)) => list,
            (Err(_), Some(Holds::List)) => return Err(unreadable(format_args!("`{field}` holds no array"))),
            _ => vec![value],
        },
        None => Vec::new(),
    };
    if *required && ids.is_empty() {
        return Err(missing(field));
    }
    ids.into_iter().try_for_each(|id| check_id(id, field, claim_list, caller))
}

fn check_id(id: &RawValue, field: &str, list: &str, caller: &Caller) -> Result<(), Denial> {
    let id: String =
        serde_json::from_str(id.get()).map_err(|_| unreadable(format_args!("`{field}` holds no string")))?;
    if caller.owns(list, &id) { Ok(()) } else { Err(not_owner(&id, list, caller)) }
}

fn member<'a>(resource: &ClientObject<'a>, field: &str) -> Result<Option<&'a RawValue>, Denial> {
    resource.member(field).map_err(|fault| unreadable(format_args!("`{field}`: {fault}")))
}

fn missing(field: &str) -> Denial {
    Reason::NotOwner.because(format!("the body must have an owned `{field}`"))
}

fn unreadable(cause: impl std::fmt::Display) -> Denial {
    Reason::UnreadableBody.because(format!("the body's owner cannot be checked: {cause}"))
}
