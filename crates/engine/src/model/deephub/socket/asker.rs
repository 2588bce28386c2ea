//! Whoever asked for a subscription, and what they may see of it.

use std::rc::Rc;

use super::request::{WantedIds, check_subscribe};
use super::rights::{Access, View};
use crate::Denial;
use crate::http::CleanPath;
use crate::json::{Item, Owner};
use crate::socket::Context;
use crate::token::Caller;

#[derive(Clone)]
pub(super) struct Asker {
    /// `None` for a guest.
    pub caller: Option<Rc<Caller>>,
    pub view: View,
    pub asked: Asked,
    /// The caller has been replaced, and not yet judged.
    pub is_renewed: bool,
}

#[derive(Clone)]
pub(super) enum Asked {
    ByMessage(Rc<WantedIds>),
    ByUpgrade(Rc<CleanPath>),
}

impl Asker {
    /// Takes `newer` in place of the caller's token, if it is the same person's and lasts longer.
    pub fn renew(&mut self, newer: &Rc<Caller>) -> bool {
        let is_renewal = self.caller.as_ref().is_some_and(|caller| {
            newer.lifetime.expires > caller.lifetime.expires
                && newer.subject().is_some_and(|subject| !subject.is_empty())
                && ["iss", "sub", "azp"].iter().all(|claim| newer.claims.get(*claim) == caller.claims.get(*claim))
        });
        if is_renewal {
            (self.caller, self.is_renewed) = (Some(newer.clone()), true);
        }
        is_renewal
    }

    /// Judges the request again, by `access` with this asker as its caller.
    pub fn rejudge(&mut self, access: Access<'_>, context: &Context<'_>) -> Result<(), Denial> {
        let access = Access { caller: self.caller.as_deref(), ..access };
        (self.view, self.is_renewed) = (access.view(), false);
        match &self.asked {
            Asked::ByMessage(ids) => check_subscribe(&access, &self.view, ids).map(drop),
            Asked::ByUpgrade(path) => context.readmit(path, self.caller.as_ref()).map(drop),
        }
    }

    /// `None` stands for a payload that has no items to look at.
    pub fn may_read(&self, access: Access<'_>, id: Option<&str>, item: Option<&Item<'_>>) -> bool {
        let access = Access { caller: self.caller.as_deref(), ..access };
        let other_id = |field: &_| match item?.other_id(field) {
            Owner::Id(id) => Some(id),
            Owner::Missing | Owner::Ambiguous => None,
        };
        access.grants(&self.view, id.unwrap_or_default()).iter().any(|grant| access.covers(grant, id, other_id))
    }

    /// The memory that the client can make this take.
    pub fn weight(&self) -> usize {
        match &self.asked {
            Asked::ByMessage(ids) => ids.iter().map(|id| 16 + id.as_deref().map_or(0, str::len)).sum(),
            Asked::ByUpgrade(_) => 0,
        }
    }
}

/// Two askers with one token see the same.
impl PartialEq for Asker {
    fn eq(&self, other: &Self) -> bool {
        self.caller.as_ref().map(Rc::as_ptr) == other.caller.as_ref().map(Rc::as_ptr)
    }
}
