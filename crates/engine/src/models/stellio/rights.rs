//! What one caller may do in one tenant.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use super::broker::{Broker, Found, Presence};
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
    instance: &'a Rc<Instance<Stellio>>,
    pub tenant_name: &'a str,
    pub tenant: &'a Arc<Tenant>,
    /// Sorted, and each once.
    pub subjects: Rc<[Cow<'a, str>]>,
    pub is_admin: bool,
    is_creator: bool,
}

/// A [`TenantPrincipal`] that lasts until the end of the response.
pub(super) struct OwnedPrincipal {
    instance: Rc<Instance<Stellio>>,
    tenant_name: String,
    tenant: Arc<Tenant>,
    subjects: Rc<[Cow<'static, str>]>,
    is_admin: bool,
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

impl<'a> TenantPrincipal<'a> {
    pub fn new(
        instance: &'a Rc<Instance<Stellio>>,
        policy: &'a StellioPolicy,
        request: &'a Request,
        caller: Option<&'a Caller>,
    ) -> Result<Self, Denial> {
        let tenant_name = request.headers.sole(tenancy::HEADER)?.unwrap_or(DEFAULT_TENANT);
        let unknown = || Reason::UnknownTenant.because(format!("there is no such tenant: {}", Quoted(tenant_name)));
        let tenant = policy.tenants.get(tenant_name).ok_or_else(unknown)?;
        let mut subjects = Vec::new();
        if let Some(caller) = caller {
            if tenant.issuer.as_deref().is_some_and(|issuer| caller.issuer() != Some(issuer)) {
                return Err(Reason::WrongTenant.because("the token's issuer is not this tenant's"));
            }
            subjects.extend(policy.claims_paths.iter().flat_map(|path| caller.ids(path)));
        }
        let [is_admin, is_creator] = [ADMIN_ROLE, CREATOR_ROLE].map(|role| subjects.contains(&Cow::from(role)));
        let own = caller.map(subject_of).transpose()?.into_iter().flat_map(|subject| [subject, AUTHENTICATED]);
        subjects.extend(own.chain([PUBLIC]).map(Cow::from));
        subjects.sort_unstable();
        subjects.dedup();
        Ok(Self { instance, tenant_name, tenant, subjects: subjects.into(), is_admin, is_creator })
    }

    pub fn to_owned(&self) -> OwnedPrincipal {
        let Self { is_admin, is_creator, .. } = *self;
        let subjects = self.subjects.iter().map(|subject| Cow::Owned(subject.to_string())).collect();
        OwnedPrincipal {
            instance: self.instance.clone(),
            tenant_name: self.tenant_name.into(),
            tenant: self.tenant.clone(),
            subjects,
            is_admin,
            is_creator,
        }
    }

    pub fn is(&self, subject: &str) -> bool {
        self.subjects.binary_search_by(|own| (**own).cmp(subject)).is_ok()
    }

    pub fn broker<'b>(&'b self, env: &'b Environment) -> Broker<'b> {
        self.instance.model.broker(env, self.tenant_name)
    }

    pub fn rights(&'a self, stored: Option<&'a StoredPermissions>) -> Rights<'a> {
        Rights { principal: self, stored: stored.and_then(|stored| stored.of(self.tenant_name)), held: OnceCell::new() }
    }

    /// The rights in a filter. They may change at any `await`, so they are only lent.
    pub fn with_rights<T>(&self, env: &Environment, read: impl FnOnce(&Rights<'_>) -> T) -> Result<T, Denial> {
        Ok(read(&self.rights(self.instance.stored(env)?.as_deref())))
    }
}

impl OwnedPrincipal {
    pub fn borrow(&self) -> TenantPrincipal<'_> {
        let Self { ref instance, ref tenant_name, ref tenant, ref subjects, is_admin, is_creator } = *self;
        TenantPrincipal { instance, tenant_name, tenant, subjects: subjects.clone(), is_admin, is_creator }
    }
}

impl<'a> Rights<'a> {
    /// The permission that allows it. Without a look-up in `found`, only one on the id can.
    pub fn may(&self, action: Action, id: &str, found: &Found) -> Option<&Assignment> {
        let by_class = || {
            let (attributes, owners) = (found.attributes(id)?, OnceCell::new());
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
    pub fn allows(&self, required: RequiredRight, id: &str, found: &Found) -> Option<Option<Rule>> {
        let may = |action| self.may(action, id, found).map(|assignment| Some(assignment.cite()));
        let may_create =
            || if self.is_taken(id) { may(Action::Admin) } else { self.principal.is_creator.then_some(None) };
        match (required, found.exists(id)) {
            (RequiredRight::May(action), _) => may(action),
            (RequiredRight::Create, _) | (RequiredRight::Upsert | RequiredRight::UpsertHistory, Some(false)) => {
                may_create()
            }
            (RequiredRight::Upsert | RequiredRight::UpsertHistory, Some(true)) => may(Action::Write),
            (RequiredRight::Upsert | RequiredRight::UpsertHistory, None) => may_create().and(may(Action::Write)),
        }
    }

    /// Whether the broker's response could change the verdict.
    pub fn needs_look_up(&self, required: RequiredRight, id: &str) -> bool {
        match required {
            RequiredRight::May(action) => self.by_id(action, id).is_none() && self.has_classes(action),
            RequiredRight::Create => self.is_taken(id) && self.needs_look_up(RequiredRight::May(Action::Admin), id),
            RequiredRight::Upsert | RequiredRight::UpsertHistory => {
                let may_create = self.allows(RequiredRight::Create, id, &Found::default()).is_some();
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
    pub fn would_raise(&self, id: &str, change: &Change, found: &Found) -> bool {
        if self.may(Action::Admin, id, found).is_some() {
            return false;
        }
        match found.presence(id) {
            Some(Presence::Absent | Presence::HistoryOnly) => false,
            Some(Presence::Live(attributes)) => {
                // A class that holds it already is kept off by an owner, whom only a permission on the id makes lasting.
                let mut on_id = self.indexes().flat_map(|index| index.on_entity(id));
                let keeps_owner = on_id.any(|assignment| assignment.action == Action::Own);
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

    /// The permissions by which the caller administers `target`.
    #[cfg(feature = "tools")]
    pub fn covering(&self, target: &super::permission::Class) -> impl Iterator<Item = &ClassAssignment> {
        self.classes(Action::Admin, target.scopes.iter().flatten().take(1)).filter(|it| it.class.covers(target))
    }

    /// The caller's permission on this id that comes nearest to allowing more.
    pub fn nearest(&self, id: &str, found: &Found) -> Option<Rule> {
        [Action::Write, Action::Read].into_iter().find_map(|action| self.may(action, id, found)).map(Assignment::cite)
    }

    pub fn indexes(&self) -> impl Iterator<Item = &'a Index> + use<'a> {
        [&self.principal.tenant.index].into_iter().chain(self.stored)
    }

    /// Permissions outlive their entity, and would pass to whoever took its id, as its history would.
    fn is_taken(&self, id: &str) -> bool {
        self.indexes().any(|index| !index.on_entity(id).is_empty())
    }

    /// Those who own the entity by its id, or by a type or scope that the policy file gives them.
    fn owners(&self, id: &str, attributes: &EntityAttributes) -> Vec<&str> {
        let by_id =
            self.indexes().flat_map(|index| index.on_entity(id)).filter(|assignment| assignment.action == Action::Own);
        let by_class = self
            .principal
            .tenant
            .index
            .owning()
            .iter()
            .filter(|it| it.class.holds(attributes))
            .map(|it| &it.assignment);
        by_id.chain(by_class).map(|assignment| &*assignment.assignee).collect()
    }

    fn by_id(&self, action: Action, id: &str) -> Option<&Assignment> {
        let mut assignments = self.indexes().flat_map(|index| index.on_entity(id));
        assignments.find(|assignment| assignment.action >= action && self.principal.is(&assignment.assignee))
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
