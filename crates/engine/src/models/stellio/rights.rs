//! What one caller may do in one tenant.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use super::broker::{Broker, HttpClient, Presence};
use super::change::Change;
use super::file::{DEFAULT_TENANT, Tenant};
use super::index::{Assignment, ClassAssignment, Held, Index, StoredPermissions};
use super::permission::{AUTHENTICATED, Action, EntityAttributes, PUBLIC};
use super::{Stellio, StellioPolicy, subject_of, tenancy};
use crate::authz::{Environment, Instance};
use crate::base::{Denial, Quoted, Reason, Request, Rule};
use crate::identity::Caller;

const ADMIN_ROLE: &str = "stellio-admin";
const CREATOR_ROLE: &str = "stellio-creator";

/// A caller in the tenant that their request names.
pub(super) struct TenantPrincipal<'a> {
    instance: Rc<Instance<Stellio>>,
    env: Rc<Environment>,
    pub tenant: Arc<Tenant>,
    /// Sorted, and each once.
    pub subjects: Vec<Cow<'a, str>>,
    pub is_admin: bool,
    is_creator: bool,
}

/// What a request needs on one entity.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum RequiredRight {
    May(Action),
    Create,
    /// `write` where the entity exists, and else as `Create`.
    Upsert,
    /// As `Upsert`, and an id that has only a history exists too.
    UpsertHistory,
}

/// The file's permissions and the stored ones, at one moment.
pub(super) struct Rights<'a> {
    principal: &'a TenantPrincipal<'a>,
    stored: Option<&'a Index>,
    /// The caller's permissions by type and scope, gathered when they are first needed.
    held: OnceCell<Vec<&'a Held>>,
}

impl RequiredRight {
    pub fn may_create(self) -> bool {
        !matches!(self, Self::May(_))
    }

    pub fn is_upsert(self) -> bool {
        matches!(self, Self::Upsert | Self::UpsertHistory)
    }
}

impl<'a> TenantPrincipal<'a> {
    pub fn new(
        instance: &Rc<Instance<Stellio>>,
        env: &Rc<Environment>,
        policy: &StellioPolicy,
        request: &Request,
        caller: Option<&'a Caller>,
    ) -> Result<Self, Denial> {
        let tenant_name = request.headers.sole(tenancy::HEADER)?.unwrap_or(DEFAULT_TENANT);
        let unknown = || Reason::UnknownTenant.because(format!("there is no such tenant: {}", Quoted(tenant_name)));
        let tenant = policy.tenants.get(tenant_name).ok_or_else(unknown)?.clone();
        let mut subjects = Vec::new();
        if let Some(caller) = caller {
            if tenant.issuer.as_deref().is_some_and(|issuer| caller.issuer() != Some(issuer)) {
                return Err(Reason::WrongTenant.because("the token's issuer is not this tenant's"));
            }
            subjects
                .extend(policy.claims_paths.iter().flat_map(|path| caller.ids(path)).filter(|it| caller.may_hold(it)));
        }
        let [is_admin, is_creator] = [ADMIN_ROLE, CREATOR_ROLE].map(|role| subjects.contains(&Cow::from(role)));
        let own = caller.map(subject_of).transpose()?.into_iter().flat_map(|subject| [subject, AUTHENTICATED]);
        subjects.extend(own.chain([PUBLIC]).map(Cow::from));
        subjects.sort_unstable();
        subjects.dedup();
        Ok(Self { instance: instance.clone(), env: env.clone(), tenant, subjects, is_admin, is_creator })
    }

    /// The same, to last until the end of the response.
    pub fn into_owned(self) -> TenantPrincipal<'static> {
        let Self { instance, env, tenant, subjects, is_admin, is_creator } = self;
        let subjects = subjects.into_iter().map(|subject| subject.into_owned().into()).collect();
        TenantPrincipal { instance, env, tenant, subjects, is_admin, is_creator }
    }

    pub fn is(&self, subject: &str) -> bool {
        self.subjects.binary_search_by(|own| (**own).cmp(subject)).is_ok()
    }

    pub fn broker(&'a self, client: &'a dyn HttpClient) -> Broker<'a> {
        self.instance.model.broker(&self.env, &self.tenant.name, client)
    }

    pub fn rights(&'a self, stored: Option<&'a StoredPermissions>) -> Rights<'a> {
        Rights { principal: self, stored: stored.and_then(|all| all.of(&self.tenant.name)), held: OnceCell::new() }
    }

    /// The rights in a filter. They may change at any `await`, so they are only lent.
    pub fn with_rights<T>(&self, read: impl FnOnce(&Rights<'_>) -> T) -> Result<T, Denial> {
        Ok(read(&self.rights(self.instance.stored(&self.env)?.as_deref())))
    }
}

impl<'a> Rights<'a> {
    /// The permission that allows it. `found` is `None` without a look-up, and then only one on the id can.
    pub fn may(&self, action: Action, id: &str, found: Option<&Presence>) -> Option<&Assignment> {
        let by_class = || {
            let Presence::Live(attributes) = found? else { return None };
            let owners = OnceCell::new();
            let spares_owners = |founder: &str| {
                let owners = owners.get_or_init(|| self.owners(id, attributes));
                owners.is_empty() || owners.contains(&founder)
            };
            let mut holding = self.classes(action, attributes.scopes.iter()).filter(|it| it.class.holds(attributes));
            holding.find(|it| it.founder.as_deref().is_none_or(spares_owners)).map(|it| &it.assignment)
        };
        self.by_id(action, id).or_else(by_class)
    }

    /// The outer `None` is a refusal. The inner one means that a role allowed it.
    pub fn allows(&self, required: RequiredRight, id: &str, found: Option<&Presence>) -> Option<Option<Rule>> {
        let may = |action| self.may(action, id, found).map(|assignment| Some(assignment.cite()));
        let may_create =
            || if self.is_taken(id) { may(Action::Admin) } else { self.principal.is_creator.then_some(None) };
        match (required, found) {
            (RequiredRight::May(action), _) => may(action),
            (RequiredRight::Create | RequiredRight::Upsert, Some(Presence::HistoryOnly)) => may(Action::Admin),
            (RequiredRight::Create, _) | (_, Some(Presence::Absent)) => may_create(),
            (_, Some(_)) => may(Action::Write),
            (_, None) => may_create().and(may(Action::Write)),
        }
    }

    /// Whether the broker's response could change the verdict.
    pub fn needs_look_up(&self, required: RequiredRight, id: &str) -> bool {
        match required {
            RequiredRight::May(action) => self.by_id(action, id).is_none() && self.has_classes(action),
            RequiredRight::Create => self.is_taken(id) && self.needs_look_up(RequiredRight::May(Action::Admin), id),
            RequiredRight::Upsert | RequiredRight::UpsertHistory => {
                let may_create = self.allows(RequiredRight::Create, id, None).is_some();
                may_create != self.by_id(Action::Write, id).is_some()
                    || self.needs_look_up(RequiredRight::May(Action::Write), id)
            }
        }
    }

    /// Whether other types or scopes could make the caller an admin of this entity.
    pub fn could_gain_admin(&self, id: &str) -> bool {
        self.needs_look_up(RequiredRight::May(Action::Admin), id)
    }

    /// Whether any of the caller's permissions does.
    pub fn names_scope(&self, scope: &str) -> bool {
        self.held().iter().any(|held| held.names_scope(scope))
    }

    /// Whether `change` could move the entity into types and scopes that the caller administers, from outside them.
    pub fn would_raise(&self, id: &str, change: &Change, found: Option<&Presence>) -> bool {
        if self.may(Action::Admin, id, found).is_some() {
            return false;
        }
        match found {
            Some(Presence::Absent | Presence::HistoryOnly) => false,
            Some(Presence::Live(attributes)) => {
                // A class that holds it already is kept off by an owner, whom only a permission on the id makes lasting.
                let keeps_owner = self.on_entity(id).any(|assignment| assignment.action == Action::Own);
                self.classes(Action::Admin, attributes.scopes.union(&change.scopes)).any(|it| {
                    change.could_bring_into(&it.class, attributes) && !(keeps_owner && it.class.holds(attributes))
                })
            }
            Some(Presence::Unreadable) | None => self.has_classes(Action::Admin),
        }
    }

    pub fn has_classes(&self, action: Action) -> bool {
        self.held().iter().any(|held| held.has(action))
    }

    /// The permissions that reach every entity of their types, whatever its scope and whoever owns it.
    pub fn on_whole_types(&self) -> impl Iterator<Item = &ClassAssignment> {
        self.classes(Action::Read, [].iter()).filter(|it| it.founder.is_none())
    }

    /// The permissions by which the caller administers `target`.
    #[cfg(feature = "tools")]
    pub fn covering(&self, target: &super::permission::Class) -> impl Iterator<Item = &ClassAssignment> {
        self.classes(Action::Admin, target.scopes.iter().flatten().take(1)).filter(|it| it.class.covers(target))
    }

    /// The caller's permission on this id that comes nearest to allowing more.
    pub fn nearest(&self, id: &str, found: Option<&Presence>) -> Option<Rule> {
        [Action::Write, Action::Read].into_iter().find_map(|action| self.may(action, id, found)).map(Assignment::cite)
    }

    pub fn indexes(&self) -> impl Iterator<Item = &'a Index> + use<'a> {
        [&self.principal.tenant.index].into_iter().chain(self.stored)
    }

    /// Everybody's permissions on this id.
    pub fn on_entity(&self, id: &str) -> impl Iterator<Item = &'a Assignment> {
        self.indexes().flat_map(move |index| index.on_entity(id))
    }

    /// Permissions outlive their entity, and would pass to whoever took its id, as its history would.
    fn is_taken(&self, id: &str) -> bool {
        self.on_entity(id).next().is_some()
    }

    /// Those who own the entity by its id, or by a type or scope that the policy file gives them.
    fn owners(&self, id: &str, attributes: &EntityAttributes) -> Vec<&str> {
        let by_id = self.on_entity(id).filter(|assignment| assignment.action == Action::Own);
        let by_class = self.principal.tenant.index.owning.iter().filter(|it| it.class.holds(attributes));
        by_id.chain(by_class.map(|it| &it.assignment)).map(|assignment| &*assignment.assignee).collect()
    }

    fn by_id(&self, action: Action, id: &str) -> Option<&Assignment> {
        self.on_entity(id).find(|assignment| assignment.action >= action && self.principal.is(&assignment.assignee))
    }

    /// Those that name one of `scopes`, or no scope at all.
    fn classes<'s>(
        &self,
        action: Action,
        scopes: impl Iterator<Item = &'s String> + Clone,
    ) -> impl Iterator<Item = &ClassAssignment> {
        let held = self.held().iter().flat_map(move |held| held.in_scopes(scopes.clone()));
        held.filter(move |it| it.assignment.action >= action)
    }

    fn held(&self) -> &[&'a Held] {
        let of = |index: &'a Index| self.principal.subjects.iter().filter_map(|subject| index.held_by(subject));
        self.held.get_or_init(|| self.indexes().flat_map(of).collect())
    }
}
