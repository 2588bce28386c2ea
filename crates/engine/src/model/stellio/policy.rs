//! Decides a request: its row of the table, and then the caller's rights.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::bodies::{self, Written};
use super::broker::{Broker, Found};
use super::contexts::Contexts;
use super::file::Tenant;
use super::index::Grant;
use super::owners::Recorder;
use super::permission::Action;
use super::rights::{Asker, Demand};
use super::{MANAGEMENT, list, tenancy};
use crate::job::Pending;
use crate::model::{Case, Policy};
use crate::ngsi::{Batch, Operation, Query, ROOT, Temporal};
use crate::text::Quoted;
use crate::{Denial, Permit, Reason, Rule, store};

const FOR_ADMINS: [&str; 6] =
    ["csourceRegistrations", "subscriptions", "csourceSubscriptions", "jsonldContexts", "entityMaps", "info"];

/// How many refused ids of a batch are named.
const MOST_NAMED: usize = 10;

pub struct StellioPolicy {
    pub(super) claims_paths: Vec<String>,
    pub(super) allow_public_permission: bool,
    pub(super) allow_unknown_contexts: bool,
    pub(super) contexts: Contexts,
    pub(super) tenants: BTreeMap<String, Tenant>,
}

#[derive(Clone, Copy)]
enum Row<'a> {
    /// On the entity in the path.
    Entity(Action, &'a str),
    EraseHistory(&'a str),
    List,
    /// On each entity that the body names.
    Write(Written, Demand),
    AnyToken,
    AdminOnly,
}

impl StellioPolicy {
    pub fn rules(&self) -> Vec<Rule> {
        self.tenants.values().flat_map(|tenant| tenant.index.grants()).map(Grant::cite).collect()
    }

    async fn judge(&self, case: Case<'_>) -> Result<Permit, Denial> {
        let Case { inquiry, caller, .. } = case;
        let (request, segments) = (&inquiry.request, case.path.segments());
        let row = segments.strip_prefix(&ROOT).and_then(|path| Row::of(&request.method, path));
        let is_public = matches!(row, Some(Row::List | Row::Entity(Action::Read, _)));
        if caller.is_none() && !(is_public && self.allow_public_permission) {
            return Err(Denial::no_token());
        }
        let asker = Asker::new(self, request, caller.map(Rc::as_ref))?;
        inquiry.note(|| format!("in {} the subjects are {}", asker.tenant_name, Quoted(&asker.subjects.join(", "))));
        if segments.starts_with(&MANAGEMENT) {
            return store::relay(case).await;
        }
        let row = row.ok_or_else(|| Reason::NoRule.because("no rule covers this method and path"))?;
        tenancy::settle(inquiry, matches!(row, Row::EraseHistory(_) | Row::Write(_, Demand::Create | Demand::Upsert)))?;
        if !asker.is_admin && Query::of(request)?.iter().any(|(name, value)| name == "join" && value != "@none") {
            return Err(bodies::join_refused());
        }
        let one = async |action, id| check(case, &asker, Demand::May(action), &[id], false).await.map(|(rule, _)| rule);
        match row {
            Row::Entity(action, id) => one(action, id).await.map(Permit::forward),
            Row::EraseHistory(id) => {
                let rule = one(Action::Admin, id).await?;
                Ok(Permit { rule, then: Recorder::of_erasure(&asker, id).attach(case.inquiry) })
            }
            Row::Write(written, demand) => bodies::decide_write(self, case, &asker, written, demand).await,
            Row::List if !asker.is_admin => list::decide(self, case, &asker).await,
            Row::AdminOnly if !asker.is_admin => Err(Reason::NoRight.because("this needs the role `stellio-admin`")),
            Row::List | Row::AnyToken | Row::AdminOnly => Ok(Permit::forward(None)),
        }
    }
}

impl Policy for StellioPolicy {
    fn decide<'a>(&'a self, case: Case<'a>) -> Pending<'a, Result<Permit, Denial>> {
        Box::pin(async move {
            self.judge(case).await.map_err(|denial| match (case.caller, denial.status()) {
                (None, 403 | 404) => Denial::no_token().hint(denial.message),
                _ => denial,
            })
        })
    }
}

/// Checks `demand` on all of `ids`, and gives the first one's rule. `asks_for_all`: look up each that is allowed.
pub(super) async fn check(
    case: Case<'_>,
    asker: &Asker<'_>,
    demand: Demand,
    ids: &[&str],
    asks_for_all: bool,
) -> Result<(Option<Rule>, Found), Denial> {
    let (inquiry, gate) = (case.inquiry, &*case.inquiry.gate);
    let broker = Broker { config: &gate.config, tenant: asker.tenant_name };
    if asker.is_admin {
        inquiry.note(|| "the role `stellio-admin` allows it".into());
        return Ok((None, broker.look_up(ids.iter().copied().filter(|_| asks_for_all), &inquiry.port).await?));
    }
    let open: Vec<&str> = asker.with_rights(gate, |rights| {
        let is_wanted = |id: &str| asks_for_all && rights.allows(demand, id, &Found::default()).is_some();
        ids.iter().copied().filter(|id| rights.needs_look_up(demand, id) || is_wanted(id)).collect()
    })?;
    // Boxed, so that a decision by id does not carry a look-up's state.
    let found = if open.is_empty() { Found::default() } else { Box::pin(broker.look_up(open, &inquiry.port)).await? };
    let rule = asker.with_rights(gate, |rights| {
        let (mut first_rule, mut refused) = (None, Vec::new());
        for id in ids {
            if let Some(facts) = found.facts(id) {
                inquiry.note(|| {
                    format!("{} has the types {:?} and the scopes {:?}", Quoted(id), facts.types, facts.scopes)
                });
            }
            match rights.allows(demand, id, &found) {
                Some(rule) => first_rule = first_rule.or(rule),
                None => refused.push(*id),
            }
        }
        let Some(first) = refused.first() else { return Ok(first_rule) };
        let named: Vec<_> = refused.iter().take(MOST_NAMED).map(|id| Quoted(id).to_string()).collect();
        let wanted = match demand {
            Demand::May(action) => action.name(),
            Demand::Create => "create",
            Demand::Upsert => "create or write",
        };
        let denial = Reason::NoRight.because(format!("the caller may not {wanted} this: {}", named.join(", ")));
        Err(Denial { rule: rights.nearest(first, &found), ..denial })
    })??;
    Ok((rule, found))
}

impl<'a> Row<'a> {
    fn of(method: &str, path: &[&'a str]) -> Option<Self> {
        let is_api_method = matches!(method, "GET" | "POST" | "PUT" | "PATCH" | "DELETE");
        if path.first().is_some_and(|first| FOR_ADMINS.contains(first)) {
            return is_api_method.then_some(Self::AdminOnly);
        }
        Some(match Operation::of(method, path)? {
            Operation::RetrieveEntity(id) | Operation::Temporal(Temporal::Retrieve(id)) => {
                Self::Entity(Action::Read, id)
            }
            Operation::QueryEntities
            | Operation::Batch(Batch::Query)
            | Operation::Temporal(Temporal::Query | Temporal::QueryByPost) => Self::List,
            Operation::ReplaceEntity(id)
            | Operation::MergeEntity(id)
            | Operation::AppendAttributes(id)
            | Operation::UpdateAttributes(id)
            | Operation::ReplaceAttribute { id, .. }
            | Operation::UpdateAttribute { id, .. }
            | Operation::DeleteAttribute { id, .. }
            | Operation::Temporal(Temporal::Modify(id)) => Self::Entity(Action::Write, id),
            Operation::DeleteEntity(id) => Self::Entity(Action::Admin, id),
            Operation::Temporal(Temporal::Delete(id)) => Self::EraseHistory(id),
            Operation::CreateEntity => Self::Write(Written::Entity, Demand::Create),
            Operation::Temporal(Temporal::Upsert) => Self::Write(Written::Entity, Demand::Upsert),
            Operation::Batch(Batch::Create) => Self::Write(Written::Entities, Demand::Create),
            Operation::Batch(Batch::Update | Batch::Merge) => {
                Self::Write(Written::Entities, Demand::May(Action::Write))
            }
            Operation::Batch(Batch::Upsert) => Self::Write(Written::Entities, Demand::Upsert),
            Operation::Batch(Batch::Delete) => Self::Write(Written::Ids, Demand::May(Action::Admin)),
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
