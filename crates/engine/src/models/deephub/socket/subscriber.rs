//! Whoever asked for a subscription, and what they may see of it.

use std::rc::Rc;

use super::request::WantedIds;
use super::rights::ReadRights;
use crate::Denial;
use crate::authz::socket::{Context, path_weight};
use crate::base::http::CleanPath;
use crate::identity::Caller;

/// About what a subscription takes that names no id.
const BASE_BYTES: usize = 128;

#[derive(Clone)]
pub(super) struct Subscriber {
    /// `None` for a guest.
    pub caller: Option<Rc<Caller>>,
    pub rights: Rc<ReadRights>,
    pub asked: Asked,
    /// The caller has been replaced, and not yet judged.
    pub is_renewed: bool,
}

#[derive(Clone)]
pub(super) enum Asked {
    ByMessage(Rc<WantedIds>),
    ByUpgrade(Rc<CleanPath>),
}

impl Subscriber {
    /// Judges the request again, where `rights` are not those that it was allowed by.
    pub fn rejudge(&mut self, rights: Rc<ReadRights>, context: &Context<'_>) -> Result<(), Denial> {
        self.is_renewed = false;
        if Rc::ptr_eq(&self.rights, &rights) {
            return Ok(());
        }
        self.rights = rights;
        match &self.asked {
            Asked::ByMessage(ids) => ids.check(&self.rights.items).map(drop),
            Asked::ByUpgrade(path) => context.readmit(path, self.caller.as_ref()).map(drop),
        }
    }

    /// The memory for the ids that the client has named.
    pub fn ids_weight(&self) -> usize {
        match &self.asked {
            Asked::ByMessage(ids) => ids.weight(),
            Asked::ByUpgrade(path) => path_weight(path),
        }
    }

    /// Without its token and its rights, which others may share.
    pub fn weight(&self) -> usize {
        BASE_BYTES + self.ids_weight()
    }
}

/// Two askers with one token see the same.
impl PartialEq for Subscriber {
    fn eq(&self, other: &Self) -> bool {
        self.caller.as_ref().map(Rc::as_ptr) == other.caller.as_ref().map(Rc::as_ptr)
    }
}

/// Whether both tokens are one person's, from one client.
pub(super) fn is_same_person(one: &Caller, other: &Caller) -> bool {
    ["sub", "iss", "azp"].iter().all(|claim| one.claims.get(*claim) == other.claims.get(*claim))
        && one.subject().is_some_and(|subject| !subject.is_empty())
}
