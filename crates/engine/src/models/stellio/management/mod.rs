//! The API at `/ngsi-ld/v1/auth`, as `postern serve` answers it.

mod changes;
mod listing;
mod paging;
mod reports;
mod selection;
mod showing;
mod subjects;

use std::collections::HashMap;

use serde::Deserialize;

use super::broker::{Broker, Found};
use super::file::Subject;
use super::index::{RecordKey, StoredPermissions};
use super::permission::{Action, Permission, Target};
use super::rights::{RequiredRight, Rights, TenantPrincipal};
use super::{MANAGEMENT, StellioPolicy};
use crate::authz::admin::{AdminApi, AdminContext, Handled, Managed};
use crate::base::text::Quoted;
use crate::models::ngsi::Query;
use crate::sync::store::{StoredRules, Write};
use crate::{Denial, Reason};

/// All that the store holds, where a filter keeps only what decisions need.
#[derive(Default)]
pub struct StellioAdmin {
    index: StoredPermissions,
    tenants: HashMap<String, Records>,
}

/// One tenant's, each by the id in its key.
#[derive(Default)]
struct Records {
    permissions: HashMap<String, Permission>,
    users: HashMap<String, Subject>,
}

/// One request, with all that answering it needs.
struct Session<'a> {
    managed: &'a Managed<'a>,
    office: &'a AdminContext<'a>,
    policy: &'a StellioPolicy,
    principal: &'a TenantPrincipal<'a>,
    rights: Rights<'a>,
    records: Option<&'a Records>,
    query: Query,
}

impl StoredRules for StellioAdmin {
    fn apply(&mut self, key: &str, value: Option<&str>) -> Result<(), String> {
        match RecordKey::parse(key)? {
            RecordKey::Permission(tenant, id) => {
                let permissions = &mut self.tenants.entry(tenant.to_owned()).or_default().permissions;
                permissions.remove(id);
                permissions.extend(self.index.put(tenant, id, value)?.map(|permission| (id.to_owned(), permission)));
            }
            RecordKey::User(tenant, id) => {
                let users = &mut self.tenants.entry(tenant.to_owned()).or_default().users;
                users.remove(id);
                let user = value.map(serde_json::from_str).transpose().map_err(|error| error.to_string())?;
                users.extend(user.map(|user| (id.to_owned(), user)));
            }
        }
        Ok(())
    }
}

impl AdminApi for StellioAdmin {
    fn handle(&self, managed: &Managed<'_>, office: &AdminContext<'_>) -> Result<Handled, Denial> {
        let (policy, segments) = (office.policy()?, managed.path.segments());
        let principal = &TenantPrincipal::new(policy, managed.request, Some(managed.caller))?;
        let (rights, records) = (principal.rights(Some(&self.index)), self.tenants.get(principal.tenant_name));
        let query = Query::of(managed.request)?.without_repeats()?;
        let session = Session { managed, office, policy, principal, rights, records, query };
        match (managed.request.method.as_str(), segments.strip_prefix(&MANAGEMENT).unwrap_or_default()) {
            ("POST", ["permissions"]) => session.create(),
            ("GET", ["permissions"]) => session.list_administered().map(Handled::from),
            ("GET", ["permissions", "assigned"]) => session.list_assigned().map(Handled::from),
            ("GET", ["permissions", id]) => session.retrieve(id).map(Handled::from),
            ("PATCH", ["permissions", id]) => session.change(id),
            ("DELETE", ["permissions", id]) => session.delete(id),
            ("GET", ["subjects", "groups"]) => session.list_groups().map(Handled::from),
            ("GET", ["subjects", "users"]) => session.list_users().map(Handled::from),
            (_, ["permissions"] | ["permissions", _] | ["subjects", "groups" | "users"]) => {
                Err(Reason::WrongMethod.because("this path does not take that method"))
            }
            _ => Err(Reason::NotFound.because("the management API has no such path")),
        }
    }

    fn account(&self, record: &str) -> String {
        #[derive(Deserialize)]
        struct Made {
            /// A user's record counts against that user.
            #[serde(alias = "subjectId")]
            assigner: String,
        }
        serde_json::from_str(record).map(|made: Made| made.assigner).unwrap_or_default()
    }

    fn receive(&self, report: &[u8], office: &AdminContext<'_>) -> Result<Handled, Denial> {
        reports::receive(self, report, office)
    }

    fn remember(&self, managed: &Managed<'_>, office: &AdminContext<'_>) -> Vec<Write> {
        let principal =
            office.policy().and_then(|policy| TenantPrincipal::new(policy, managed.request, Some(managed.caller)));
        let news = |principal: TenantPrincipal<'_>| {
            subjects::news_of(managed.caller, principal.tenant_name, self.tenants.get(principal.tenant_name))
        };
        principal.ok().and_then(news).into_iter().collect()
    }
}

impl Session<'_> {
    /// With whether it stands in the policy file.
    fn find(&self, id: &str) -> Result<(&Permission, bool), Denial> {
        let tenant = self.principal.tenant;
        let listed = tenant.index.has(id).then(|| tenant.permissions.iter().find(|permission| permission.id == id));
        let stored = || Some((self.records?.permissions.get(id)?, false));
        let found = listed.flatten().map(|permission| (permission, true)).or_else(stored);
        found.ok_or_else(|| Reason::NotFound.because(format!("there is no such permission: {}", Quoted(id))))
    }

    /// For each permission, whether the caller administers it.
    fn administered(&self, permissions: &[&Permission]) -> Result<Vec<bool>, Denial> {
        if self.principal.is_admin {
            return Ok(vec![true; permissions.len()]);
        }
        let ids = permissions.iter().filter_map(|permission| permission.target.id());
        let open = ids.filter(|id| self.rights.needs_look_up(RequiredRight::May(Action::Admin), id));
        let found = look_up(&self.broker(), open, self.office)?;
        let verdicts = permissions.iter().map(|permission| match &permission.target {
            Target::Id(id) => self.rights.may(Action::Admin, id, &found).is_some(),
            // What others have granted on a scope reaches entities that its founder has no say over.
            Target::Class(class) => self.rights.covering(class).any(|own| {
                own.founder.is_none()
                    || own.founder.as_deref() == permission.founder.as_deref()
                    || permission.assigner.as_deref() == self.managed.caller.subject()
            }),
        });
        Ok(verdicts.collect())
    }

    fn check_administered(&self, permission: &Permission) -> Result<(), Denial> {
        let is_administered = self.administered(&[permission])? == [true];
        is_administered
            .then_some(())
            .ok_or_else(|| Reason::NoRight.because("the caller does not administer the target"))
    }

    fn broker(&self) -> Broker<'_> {
        self.principal.broker(self.office.config)
    }

    fn stored(&self) -> impl Iterator<Item = &Permission> {
        self.records.iter().flat_map(|records| records.permissions.values())
    }

    fn check_parameters(&self, known: &[&[&str]]) -> Result<(), Denial> {
        let own = self.office.config.token.query_parameter.as_deref();
        match self.query.names().find(|name| Some(*name) != own && !known.iter().any(|known| known.contains(name))) {
            Some(name) => Err(bad_request(format!("a parameter is unknown here: {}", Quoted(name)))),
            None => Ok(()),
        }
    }

    fn flag(&self, name: &str) -> Result<bool, Denial> {
        self.query
            .first(name)
            .map_or(Ok(false), str::parse)
            .map_err(|_| bad_request(format!("`{name}` must be `true` or `false`")))
    }
}

fn look_up<'i>(
    broker: &Broker<'_>,
    ids: impl IntoIterator<Item = &'i str>,
    office: &AdminContext<'_>,
) -> Result<Found, Denial> {
    let (mut open, mut found) = (broker.plan(ids)?, Found::default());
    while !open.is_empty() {
        // Every call is named before the first fails, so that one more run has all the answers.
        let answers: Vec<_> = open.iter().map(|look_up| office.calls.get(broker.call(&look_up.url))).collect();
        let smaller = open.iter().zip(answers).map(|(look_up, answer)| broker.read(look_up, answer, &mut found));
        open = smaller.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect();
    }
    Ok(found)
}

fn bad_request(message: impl Into<String>) -> Denial {
    Reason::BadRequest.because(message)
}
