//! Decides a request: its row of the table, and then the caller's rights.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use serde_json::Value;

use super::bodies::Written;
use super::broker::Broker;
use super::change::Change;
use super::check::{Check, Named};
use super::contexts::Contexts;
use super::file::Tenant;
use super::fragments::Update;
use super::permission::Action;
use super::prefixes::Among;
use super::rights::{RequiredRight, TenantPrincipal};
use super::{MANAGEMENT, Stellio, tenancy};
use crate::authz::{AuthzRequest, Instance, Permit, RequestContext, Verdict, relay};
use crate::base::{Denial, Quoted, Reason, Rule};
use crate::models::ngsi::{self, NgsiError, Operation, Query, ROOT};

const FOR_ADMINS: [&str; 6] =
    ["csourceRegistrations", "subscriptions", "csourceSubscriptions", "jsonldContexts", "entityMaps", "info"];

pub struct StellioPolicy {
    pub(super) claims_paths: Vec<String>,
    pub(super) allow_public_permission: bool,
    pub(super) allow_unknown_contexts: bool,
    pub(super) contexts: Contexts,
    pub(super) tenants: BTreeMap<String, Arc<Tenant>>,
}

/// Decides one request. Each kind of row has its methods in a file of its own.
pub(super) struct Decider<'a> {
    pub policy: &'a StellioPolicy,
    pub cx: &'a RequestContext,
    pub principal: TenantPrincipal<'a>,
}

#[derive(Clone, Copy)]
enum Row<'a> {
    /// On the entity in the path.
    Entity(Action, &'a str, Among),
    Update(Update<'a>),
    EraseHistory(&'a str),
    List(Among),
    /// On each entity that the body names.
    Write(Written, RequiredRight),
    Discovery,
    AdminOnly,
}

impl StellioPolicy {
    pub(super) async fn judge(&self, instance: &Rc<Instance<Stellio>>, request: AuthzRequest<'_>) -> Verdict {
        let AuthzRequest { cx, caller, .. } = request;
        let segments = request.path.segments();
        let path = segments.strip_prefix(&ROOT).unwrap_or_default();
        let row = Row::of(&cx.request.method, path);
        let is_public = matches!(row, Some(Row::List(_) | Row::Entity(Action::Read, ..)));
        if caller.is_none() && !(is_public && self.allow_public_permission) {
            return Err(Denial::no_token());
        }
        let principal = TenantPrincipal::new(instance, &cx.env, self, &cx.request, caller.map(Rc::as_ref))?;
        cx.note(|| format!("in {} the subjects are {}", principal.tenant.name, Quoted(&principal.subjects.join(", "))));
        if segments.starts_with(&MANAGEMENT) {
            return relay(request).await;
        }
        let row = row.ok_or_else(|| Reason::NoRule.because("no rule covers this method and path"))?;
        let may_record = matches!(row, Row::EraseHistory(_)) || matches!(row, Row::Write(_, it) if it.may_create());
        tenancy::remove_headers(cx, may_record)?;
        if !principal.is_admin {
            if matches!(row, Row::AdminOnly) {
                return Err(Reason::NoRight.because("this needs the role `stellio-admin`"));
            }
            ngsi::check_path(path)?;
            Query::forward(cx, &[])?;
        }
        let decider = Decider { policy: self, cx, principal };
        match row {
            Row::Entity(action, id, among) => decider.check_entity(action, id, among).await.map(Permit::forward),
            Row::Update(update) => Box::pin(decider.check_update(update)).await.map(Permit::forward),
            Row::EraseHistory(id) => {
                let rule = decider.check_entity(Action::Admin, id, Among::Histories).await?;
                Ok(Permit { rule, obligation: Box::pin(decider.record_erasure(id)).await? })
            }
            Row::Write(written, required) => Box::pin(decider.decide_write(written, required)).await,
            Row::List(among) if !decider.principal.is_admin => Box::pin(decider.decide_list(path, among)).await,
            Row::Discovery => Box::pin(decider.check_discovery(path)).await.map(Permit::forward),
            Row::List(_) | Row::AdminOnly => Ok(Permit::forward(None)),
        }
    }
}

impl Decider<'_> {
    pub fn broker(&self) -> Broker<'_> {
        self.principal.broker(&self.cx.io)
    }

    pub fn contexts(&self, body: Option<&Value>) -> Result<ngsi::Contexts, NgsiError> {
        ngsi::Contexts::of(&self.cx.request.headers, body, |url| self.policy.contexts.knows(url))
    }

    pub async fn check_one(&self, action: Action, id: &str, change: Option<&Change>) -> Result<Option<Rule>, Denial> {
        Ok(Check::run(self, RequiredRight::May(action), &[Named { position: 0, id, change }]).await?.rule)
    }

    async fn check_entity(&self, action: Action, id: &str, among: Among) -> Result<Option<Rule>, Denial> {
        let rule = self.check_one(action, id, None).await?;
        if !self.principal.is_admin {
            self.check_in_path(id, self.contexts(None)?, among).await?;
        }
        Ok(rule)
    }
}

impl<'a> Row<'a> {
    fn of(method: &str, path: &[&'a str]) -> Option<Self> {
        use Operation::*;
        if path.first().is_some_and(|first| FOR_ADMINS.contains(first)) {
            return matches!(method, "GET" | "POST" | "PUT" | "PATCH" | "DELETE").then_some(Self::AdminOnly);
        }
        let update = |id, attribute, among| Self::Update(Update { id, attribute, replaces: false, among });
        Some(match Operation::of(method, path)? {
            RetrieveEntity(id) => Self::Entity(Action::Read, id, Among::Live),
            RetrieveHistory(id) => Self::Entity(Action::Read, id, Among::Histories),
            QueryEntities | BatchQuery => Self::List(Among::Live),
            QueryHistories => Self::List(Among::Histories),
            ReplaceEntity(id) => Self::Update(Update { id, attribute: None, replaces: true, among: Among::Live }),
            MergeEntity(id) | AppendAttributes(id) | UpdateAttributes(id) => update(id, None, Among::Live),
            ReplaceAttribute { id, attribute }
            | UpdateAttribute { id, attribute }
            | DeleteAttribute { id, attribute } => update(id, Some(attribute), Among::Live),
            // Stellio keeps an entity's types and scope in step with its history.
            ModifyHistory { id, attribute } => update(id, attribute, Among::Histories),
            DeleteEntity(id) => Self::Entity(Action::Admin, id, Among::Live),
            DeleteHistory(id) => Self::EraseHistory(id),
            CreateEntity => Self::Write(Written::Entity, RequiredRight::Create),
            UpsertHistory => Self::Write(Written::Entity, RequiredRight::UpsertHistory),
            BatchCreate => Self::Write(Written::Entities, RequiredRight::Create),
            BatchUpdate | BatchMerge => Self::Write(Written::Entities, RequiredRight::May(Action::Write)),
            BatchUpsert => Self::Write(Written::Entities, RequiredRight::Upsert),
            BatchDelete => Self::Write(Written::Ids, RequiredRight::May(Action::Admin)),
            Discover => Self::Discovery,
            // A purge. Subscriptions have been dealt with above.
            _ => Self::AdminOnly,
        })
    }
}
