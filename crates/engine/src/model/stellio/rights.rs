//! What one caller may do in one tenant.

use serde_json::Value;

use super::broker::Found;
use super::file::{DEFAULT_TENANT, Tenant};
use super::index::{Grant, Index, StoredPermissions};
use super::permission::{AUTHENTICATED, Action, Class, PUBLIC};
use super::{StellioPolicy, subject_of, tenancy};
use crate::http::Request;
use crate::text::Quoted;
use crate::token::Caller;
use crate::{Denial, Gate, Reason, Rule};

const ADMIN_ROLE: &str = "stellio-admin";
const CREATOR_ROLE: &str = "stellio-creator";

/// A caller in the tenant that their request names.
pub(super) struct Asker<'a> {
    pub tenant_name: &'a str,
    pub tenant: &'a Tenant,
    pub subjects: Vec<&'a str>,
    pub is_admin: bool,
    is_creator: bool,
}

/// What a request needs on one entity.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Demand {
    May(Action),
    Create,
    /// `write` where the entity exists, and else as `Create`.
    Upsert,
}

/// The file's permissions and the stored ones, at one moment.
pub(super) struct Rights<'a> {
    asker: &'a Asker<'a>,
    stored: Option<&'a Index>,
}

impl<'a> Asker<'a> {
    pub fn new(policy: &'a StellioPolicy, request: &'a Request, caller: Option<&'a Caller>) -> Result<Self, Denial> {
        let tenant_name = request.headers.sole(tenancy::HEADER)?.unwrap_or(DEFAULT_TENANT);
        let unknown = || Reason::UnknownTenant.because(format!("there is no such tenant: {}", Quoted(tenant_name)));
        let tenant = policy.tenants.get(tenant_name).ok_or_else(unknown)?;
        let mut subjects = Vec::new();
        if let Some(caller) = caller {
            if tenant.issuer.as_deref().is_some_and(|issuer| caller.text("iss") != Some(issuer)) {
                return Err(Reason::WrongTenant.because("the token's issuer is not this tenant's"));
            }
            subjects.extend(policy.claims_paths.iter().flat_map(|path| claimed(caller, path)));
        }
        let (is_admin, is_creator) = (subjects.contains(&ADMIN_ROLE), subjects.contains(&CREATOR_ROLE));
        subjects.extend(caller.map(subject_of).transpose()?.into_iter().flat_map(|subject| [subject, AUTHENTICATED]));
        subjects.push(PUBLIC);
        Ok(Self { tenant_name, tenant, subjects, is_admin, is_creator })
    }

    pub fn rights(&'a self, stored: Option<&'a StoredPermissions>) -> Rights<'a> {
        Rights { asker: self, stored: stored.and_then(|stored| stored.of(self.tenant_name)) }
    }

    /// The rights in a filter. They may change at any `await`, so they are only lent.
    pub fn with_rights<T>(&self, gate: &Gate, read: impl FnOnce(&Rights<'_>) -> T) -> Result<T, Denial> {
        let stored = gate.store.as_ref().map(|store| store.rules::<StoredPermissions>()).transpose()?;
        Ok(read(&self.rights(stored.as_deref())))
    }
}

impl Rights<'_> {
    /// The permission that allows it. Without a look-up in `found`, only one on the id can.
    pub fn may(&self, action: Action, id: &str, found: &Found) -> Option<&Grant> {
        let by_class = || {
            let facts = found.facts(id)?;
            self.classes(action).find(|(class, _)| class.holds(facts)).map(|(_, grant)| grant)
        };
        self.by_id(action, id).or_else(by_class)
    }

    /// The outer `None` is a refusal. The inner one means that a role allowed it.
    pub fn allows(&self, demand: Demand, id: &str, found: &Found) -> Option<Option<Rule>> {
        let may = |action| self.may(action, id, found).map(|grant| Some(grant.cite()));
        let may_create = || if self.is_owned(id) { may(Action::Admin) } else { self.asker.is_creator.then_some(None) };
        match (demand, found.exists(id)) {
            (Demand::May(action), _) => may(action),
            (Demand::Create, _) | (Demand::Upsert, Some(false)) => may_create(),
            (Demand::Upsert, Some(true)) => may(Action::Write),
            (Demand::Upsert, None) => may_create().and(may(Action::Write)),
        }
    }

    /// Whether the broker's answer could change the verdict.
    pub fn needs_look_up(&self, demand: Demand, id: &str) -> bool {
        match demand {
            Demand::May(action) => self.by_id(action, id).is_none() && self.has_classes(action),
            Demand::Create => self.is_owned(id) && self.needs_look_up(Demand::May(Action::Admin), id),
            Demand::Upsert => {
                let may_create = self.allows(Demand::Create, id, &Found::default()).is_some();
                may_create != self.by_id(Action::Write, id).is_some()
                    || self.needs_look_up(Demand::May(Action::Write), id)
            }
        }
    }

    pub fn has_classes(&self, action: Action) -> bool {
        self.classes(action).next().is_some()
    }

    pub fn administers_class(&self, target: &Class) -> bool {
        self.classes(Action::Admin).any(|(class, _)| class.covers(target))
    }

    /// The caller's permission on this id that comes nearest to allowing more.
    pub fn nearest(&self, id: &str, found: &Found) -> Option<Rule> {
        [Action::Write, Action::Read].into_iter().find_map(|action| self.may(action, id, found)).map(Grant::cite)
    }

    pub fn indexes(&self) -> impl Iterator<Item = &Index> {
        [&self.asker.tenant.index].into_iter().chain(self.stored)
    }

    fn is_owned(&self, id: &str) -> bool {
        self.indexes().flat_map(|index| index.on_entity(id)).any(|grant| grant.action == Action::Own)
    }

    fn by_id(&self, action: Action, id: &str) -> Option<&Grant> {
        let mut grants = self.indexes().flat_map(|index| index.on_entity(id));
        grants.find(|grant| grant.action >= action && self.asker.subjects.contains(&&*grant.assignee))
    }

    fn classes(&self, action: Action) -> impl Iterator<Item = &(Class, Grant)> {
        let held =
            self.indexes().flat_map(|index| self.asker.subjects.iter().flat_map(|subject| index.classes_of(subject)));
        held.filter(move |(_, grant)| grant.action >= action)
    }
}

/// The strings at a dotted path of claims.
fn claimed<'a>(caller: &'a Caller, path: &str) -> impl Iterator<Item = &'a str> {
    let mut steps = path.split('.');
    let top = steps.next().and_then(|name| caller.claims.get(name));
    let values = match steps.fold(top, |value, step| value?.get(step)) {
        Some(Value::Array(values)) => values.as_slice(),
        value => value.map_or(&[][..], std::slice::from_ref),
    };
    values.iter().filter_map(Value::as_str)
}
