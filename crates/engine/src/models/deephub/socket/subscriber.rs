//! Whoever asked for a subscription, and what they may see of it.

use std::rc::Rc;

use super::request::WantedIds;
use crate::authz::socket::{Context, path_weight};
use crate::base::{CleanPath, Denial};
use crate::identity::Caller;
use crate::rules::Entitlements;

/// About what a subscription takes that names no id.
const BASE_BYTES: usize = 128;

#[derive(Clone)]
pub(super) struct Subscriber {
    /// `None` for a guest.
    pub caller: Option<Rc<Caller>>,
    pub entitlements: Rc<Entitlements>,
    pub origin: Origin,
    /// The caller has been replaced, and not yet judged.
    pub is_renewed: bool,
}

#[derive(Clone)]
pub(super) enum Origin {
    Message(Rc<WantedIds>),
    Upgrade(Rc<CleanPath>),
}

impl Subscriber {
    pub fn new(caller: Option<&Rc<Caller>>, entitlements: Rc<Entitlements>, origin: Origin) -> Self {
        Self { caller: caller.cloned(), entitlements, origin, is_renewed: false }
    }

    /// Judges the request again, where `entitlements` are not those that it was allowed by.
    pub fn rejudge(&mut self, entitlements: Rc<Entitlements>, context: &Context<'_>) -> Result<(), Denial> {
        self.is_renewed = false;
        if Rc::ptr_eq(&self.entitlements, &entitlements) {
            return Ok(());
        }
        self.entitlements = entitlements;
        match &self.origin {
            Origin::Message(ids) => ids.check(&self.entitlements).map(drop),
            Origin::Upgrade(path) => context.readmit(path, self.caller.as_ref()).map(drop),
        }
    }

    /// The memory for the ids that the client has named.
    pub fn ids_weight(&self) -> usize {
        match &self.origin {
            Origin::Message(ids) => ids.weight,
            Origin::Upgrade(path) => path_weight(path),
        }
    }

    /// Without its token and its entitlements, which others may share.
    pub fn weight(&self) -> usize {
        BASE_BYTES + self.ids_weight()
    }
}

/// Two subscribers with one token see the same.
impl PartialEq for Subscriber {
    fn eq(&self, other: &Self) -> bool {
        self.caller.as_ref().map(Rc::as_ptr) == other.caller.as_ref().map(Rc::as_ptr)
    }
}

/// Whether both tokens are one person's, from one client.
pub(super) fn is_same_person(one: &Caller, other: &Caller) -> bool {
    one.is_same_principal(other) && one.subject().is_some_and(|subject| !subject.is_empty())
}
