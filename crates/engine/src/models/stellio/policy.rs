//! Decides a request: its row of the table, and then the caller's rights.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use super::bodies::{self, Written};
use super::check::{Check, Named};
use super::contexts::Contexts;
use super::file::Tenant;
use super::fragments::{self, Update};
use super::owners::Recorder;
use super::permission::Action;
use super::prefixes::{self, Among};
use super::rights::{RequiredRight, TenantPrincipal};
use super::{MANAGEMENT, Stellio, list, tenancy};
use crate::authz::{AuthzRequest, Instance, Permit, Verdict, relay};
use crate::base::{Denial, Quoted, Reason};
use crate::models::ngsi::{self, Batch, Operation, Query, ROOT, Temporal};

const FOR_ADMINS: [&str; 6] =
    ["csourceRegistrations", "subscriptions", "csourceSubscriptions", "jsonldContexts", "entityMaps", "info"];

pub struct StellioPolicy {
    pub(super) claims_paths: Vec<String>,
    pub(super) allow_public_permission: bool,
    pub(super) allow_unknown_contexts: bool,
    pub(super) contexts: Contexts,
    pub(super) tenants: BTreeMap<String, Arc<Tenant>>,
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
    AnyToken,
    AdminOnly,
}

impl StellioPolicy {
    pub(super) async fn judge(&self, instance: &Rc<Instance<Stellio>>, request: AuthzRequest<'_>) -> Verdict {
        let AuthzRequest { cx, caller, .. } = request;
        let segments = request.path.segments();
        let below_root = segments.strip_prefix(&ROOT);
        let row = below_root.and_then(|path| Row::of(&cx.request.method, path));
        let is_public = matches!(row, Some(Row::List(_) | Row::Entity(Action::Read, ..)));
        if caller.is_none() && !(is_public && self.allow_public_permission) {
            return Err(Denial::no_token());
        }
        let principal = TenantPrincipal::new(instance, self, &cx.request, caller.map(Rc::as_ref))?;
        cx.note(|| format!("in {} the subjects are {}", principal.tenant_name, Quoted(&principal.subjects.join(", "))));
        if segments.starts_with(&MANAGEMENT) {
            return relay(request).await;
        }
        let row = row.ok_or_else(|| Reason::NoRule.because("no rule covers this method and path"))?;
        let may_record = match row {
            Row::Write(_, required) => !matches!(required, RequiredRight::May(_)),
            _ => matches!(row, Row::EraseHistory(_)),
        };
        tenancy::remove_headers(cx, may_record)?;
        if !principal.is_admin {
            if matches!(row, Row::AdminOnly) {
                return Err(Reason::NoRight.because("this needs the role `stellio-admin`"));
            }
            ngsi::check_path(below_root.unwrap_or_default())?;
            Query::forward(cx)?;
        }
        let one = async |action, id, among| {
            let check = Check { cx, principal: &principal, required: RequiredRight::May(action), asks_for_all: false };
            let rule = check.run(&[Named { id, change: None }]).await?.rule;
            if !principal.is_admin {
                let (contexts, broker) = (self.contexts.of(&cx.request.headers, None)?, principal.broker(&cx.env));
                prefixes::check_in_path(id, contexts, among, &broker, cx).await?;
            }
            Ok::<_, Denial>(rule)
        };
        match row {
            Row::Entity(action, id, among) => one(action, id, among).await.map(Permit::forward),
            Row::Update(update) => Box::pin(fragments::decide(self, cx, &principal, update)).await.map(Permit::forward),
            Row::EraseHistory(id) => {
                let rule = one(Action::Admin, id, Among::Histories).await?;
                Ok(Permit { rule, obligation: Recorder::of_erasure(&principal, id).attach(request.cx) })
            }
            Row::Write(written, required) => {
                Box::pin(bodies::decide_write(self, request, &principal, written, required)).await
            }
            Row::List(among) if !principal.is_admin => Box::pin(list::decide(self, request, &principal, among)).await,
            Row::List(_) | Row::AnyToken | Row::AdminOnly => Ok(Permit::forward(None)),
        }
    }
}

impl<'a> Row<'a> {
    fn of(method: &str, path: &[&'a str]) -> Option<Self> {
        let is_api_method = matches!(method, "GET" | "POST" | "PUT" | "PATCH" | "DELETE");
        if path.first().is_some_and(|first| FOR_ADMINS.contains(first)) {
            return is_api_method.then_some(Self::AdminOnly);
        }
        let update = |id, attribute, among| Update { id, attribute, replaces: false, among };
        Some(match Operation::of(method, path)? {
            Operation::RetrieveEntity(id) => Self::Entity(Action::Read, id, Among::Live),
            Operation::Temporal(Temporal::Retrieve(id)) => Self::Entity(Action::Read, id, Among::Histories),
            Operation::QueryEntities | Operation::Batch(Batch::Query) => Self::List(Among::Live),
            Operation::Temporal(Temporal::Query | Temporal::QueryByPost) => Self::List(Among::Histories),
            Operation::ReplaceEntity(id) => Self::Update(Update { replaces: true, ..update(id, None, Among::Live) }),
            Operation::MergeEntity(id) | Operation::AppendAttributes(id) | Operation::UpdateAttributes(id) => {
                Self::Update(update(id, None, Among::Live))
            }
            Operation::ReplaceAttribute { id, attribute }
            | Operation::UpdateAttribute { id, attribute }
            | Operation::DeleteAttribute { id, attribute } => Self::Update(update(id, Some(attribute), Among::Live)),
            // Stellio keeps an entity's types and scope in step with its history.
            Operation::Temporal(Temporal::Modify(id)) => {
                Self::Update(update(id, path.get(4).copied(), Among::Histories))
            }
            Operation::DeleteEntity(id) => Self::Entity(Action::Admin, id, Among::Live),
            Operation::Temporal(Temporal::Delete(id)) => Self::EraseHistory(id),
            Operation::CreateEntity => Self::Write(Written::Entity, RequiredRight::Create),
            Operation::Temporal(Temporal::Upsert) => Self::Write(Written::Entity, RequiredRight::UpsertHistory),
            Operation::Batch(Batch::Create) => Self::Write(Written::Entities, RequiredRight::Create),
            Operation::Batch(Batch::Update | Batch::Merge) => {
                Self::Write(Written::Entities, RequiredRight::May(Action::Write))
            }
            Operation::Batch(Batch::Upsert) => Self::Write(Written::Entities, RequiredRight::Upsert),
            Operation::Batch(Batch::Delete) => Self::Write(Written::Ids, RequiredRight::May(Action::Admin)),
            Operation::Discover => Self::AnyToken,
            Operation::PurgeEntities
            | Operation::QuerySubscriptions
            | Operation::CreateSubscription
            | Operation::RetrieveSubscription(_)
            | Operation::UpdateSubscription(_)
            | Operation::DeleteSubscription(_) => Self::AdminOnly,
        })
    }
}
