//! A compiled `permissions.yaml`, and the one rule of each role that counts for a path.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use super::index::{Lookup, PathIndex};
use super::socket::{self, TopicsWithIds};
use super::{Endpoints, Pattern, Rights, rest};
use crate::diagnostic::Place;
use crate::job::Pending;
use crate::model::{Case, Policy};
use crate::socket::Admission;
use crate::token::Caller;
use crate::{Denial, Permit, Rule};

/// The role that every caller holds, with or without a token.
pub const GUEST: &str = "guest";

pub struct DeepHubPolicy {
    pub roles: BTreeMap<Rc<str>, Role>,
    pub endpoints: Rc<Endpoints>,
}

pub struct Role {
    pub name: Rc<str>,
    pub place: Place,
    pub(super) paths: PathIndex<(Rights, Place)>,
    /// Worked out when a socket first needs it.
    pub(super) topics_with_ids: OnceCell<TopicsWithIds>,
}

/// One path of one role.
#[derive(Clone, Copy)]
pub struct PathRule<'a> {
    pub role: &'a Role,
    pub pattern: &'a Pattern,
    pub rights: Rights,
    pub place: Place,
}

impl DeepHubPolicy {
    /// The caller's roles that the file has, and then `guest`.
    pub fn roles_of<'a>(&'a self, caller: Option<&'a Caller>) -> impl Iterator<Item = &'a Role> {
        let claimed =
            caller.into_iter().flat_map(|caller| &caller.roles).map(String::as_str).filter(|name| *name != GUEST);
        claimed.chain([GUEST]).filter_map(|name| self.roles.get(name))
    }
}

impl Policy for DeepHubPolicy {
    fn decide<'a>(&'a self, case: Case<'a>) -> Pending<'a, Result<Permit, Denial>> {
        Box::pin(rest::decide(self, case))
    }

    fn admit(&self, case: Case<'_>) -> Result<Admission, Denial> {
        socket::admit(self, case)
    }
}

impl Role {
    /// The most specific of the role's paths that matches, whichever verbs it lists.
    pub fn rule_for(&self, path: &Lookup<'_>) -> Option<PathRule<'_>> {
        self.paths.find(path).map(|entry| self.rule(entry))
    }

    /// In the file's order.
    pub fn rules(&self) -> impl Iterator<Item = PathRule<'_>> {
        self.paths.entries().iter().map(|entry| self.rule(entry))
    }

    fn rule<'a>(&'a self, (pattern, (rights, place)): &'a (Pattern, (Rights, Place))) -> PathRule<'a> {
        PathRule { role: self, pattern, rights: *rights, place: *place }
    }
}

impl PathRule<'_> {
    pub fn cite(&self) -> Rule {
        Rule { role: self.role.name.clone(), name: self.pattern.text().clone(), line: Some(self.place.line) }
    }

    /// The first placeholder whose value in `path` the caller does not own: its claim list, and that value.
    pub fn first_unowned<'p>(&'p self, path: &'p [&str], caller: &Caller) -> Option<(String, &'p str)> {
        let mut ids = self.pattern.bindings(path).map(|(name, id)| ([name, "s"].concat(), id));
        ids.find(|(list, id)| !caller.owns(list, id))
    }
}
