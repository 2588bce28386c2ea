//! The management API at `/ngsi-ld/v1/auth`.

mod changes;
mod intents;
mod listing;
mod paging;
mod render;
mod scopes;
mod selection;
mod subjects;

use std::cell::{Ref, RefCell, RefMut};
use std::collections::HashMap;
use std::rc::Rc;
use std::str::FromStr;
use std::sync::Arc;

use schemars::{Schema, SchemaGenerator};
use serde::Deserialize;

use super::broker::{Found, HttpClient, batches};
use super::file::{PolicyFile, Subject};
use super::index::{PERMISSION, StoredPermissions, split_key};
use super::permission::{Action, Permission, Target};
use super::rights::{RequiredRight, Rights, TenantPrincipal};
use super::{MANAGEMENT, Stellio, StellioPolicy};
use crate::authz::{AdminApi, AdminContext, AdminRequest, Instance, IntentRules};
use crate::base::{Call, CallError, Denial, Pending, Quoted, Reason, Response, Rule, Url};
use crate::models::ModelTools;
use crate::models::ngsi::Query;
use crate::sync::{RecordError, StoredRules};

struct StellioAdmin(RefCell<Rules>, Rc<Instance<Stellio>>);

/// All that the store holds, where a filter keeps only the index.
#[derive(Default)]
struct Rules {
    index: StoredPermissions,
    tenants: HashMap<String, Records>,
}

/// One tenant's records, each by the id in its key.
#[derive(Default)]
struct Records {
    permissions: HashMap<String, Arc<Permission>>,
    users: HashMap<String, Subject>,
}

/// Handles one request.
struct Handler<'a> {
    rules: &'a RefCell<Rules>,
    request: &'a AdminRequest<'a>,
    cx: &'a AdminContext<'a>,
    policy: &'a StellioPolicy,
    principal: &'a TenantPrincipal<'a>,
    query: Query,
    /// What the broker has said so far.
    found: RefCell<Found>,
}

impl ModelTools for Instance<Stellio> {
    fn schema(&self, generator: SchemaGenerator) -> Schema {
        generator.into_root_schema_for::<PolicyFile>()
    }

    fn rules(&self) -> Vec<Rule> {
        let policy = self.policy();
        let tenants = policy.iter().flat_map(|policy| policy.tenants.values());
        tenants.flat_map(|tenant| tenant.index.assignments()).map(|assignment| assignment.cite()).collect()
    }

    fn go_offline(&mut self, placeholder: &Url) {
        self.model.broker_url.get_or_insert_with(|| placeholder.clone());
    }

    fn admin_api(self: Rc<Self>) -> Option<Rc<dyn AdminApi>> {
        Some(Rc::new(StellioAdmin(RefCell::default(), self)))
    }
}

impl StoredRules for Rules {
    fn apply(&mut self, key: &str, value: Option<&str>) -> Result<(), RecordError> {
        let (kind, tenant, id) = split_key(key)?;
        let Records { permissions, users } = self.tenants.entry(tenant.to_owned()).or_default();
        if kind == PERMISSION {
            permissions.remove(id);
            permissions.extend(self.index.put(tenant, id, value)?.map(|it| (id.to_owned(), it.into())));
        } else {
            users.remove(id);
            users.extend(value.map(serde_json::from_str).transpose()?.map(|user| (id.to_owned(), user)));
        }
        Ok(())
    }
}

impl HttpClient for AdminContext<'_> {
    fn send(&self, call: Call) -> Pending<'_, Result<Response, CallError>> {
        self.host.call(call)
    }
}

impl AdminApi for StellioAdmin {
    fn rules(&self) -> RefMut<'_, dyn StoredRules> {
        self.0.borrow_mut()
    }

    fn clear(&self) {
        self.0.take();
    }

    /// One agent may own a permission for each entity of a city.
    fn default_owner_bytes(&self) -> u64 {
        96 << 20
    }

    fn account(&self, record: &str) -> String {
        #[derive(Deserialize)]
        struct Author {
            /// A user's record counts against that user.
            #[serde(alias = "subjectId")]
            assigner: String,
        }
        serde_json::from_str(record).map(|author: Author| author.assigner).unwrap_or_default()
    }

    fn handle<'a>(
        &'a self,
        request: &'a AdminRequest<'a>,
        cx: &'a AdminContext<'a>,
    ) -> Pending<'a, Result<Response, Denial>> {
        Box::pin(async move {
            let policy = &*self.1.policy()?;
            let principal = &TenantPrincipal::new(&self.1, cx.env, policy, request.head, Some(request.caller))?;
            let query = Query::of(request.head)?.without_repeats()?;
            let handler = Handler { rules: &self.0, request, cx, policy, principal, query, found: RefCell::default() };
            let response = handler.route().await;
            handler.remember_caller();
            response
        })
    }

    fn intent_rules(&self) -> Option<&dyn IntentRules> {
        Some(self)
    }
}

impl Handler<'_> {
    async fn route(&self) -> Result<Response, Denial> {
        let segments = self.request.path.segments();
        match (self.request.head.method.as_str(), segments.strip_prefix(&MANAGEMENT).unwrap_or_default()) {
            ("POST", ["permissions"]) => self.create().await,
            ("GET", ["permissions"]) => self.list(false).await,
            ("GET", ["permissions", "assigned"]) => self.list(true).await,
            ("GET", ["permissions", id]) => self.retrieve(id).await,
            ("PATCH", ["permissions", id]) => self.update(id).await,
            ("DELETE", ["permissions", id]) => self.delete(id).await,
            ("GET", ["subjects", "groups"]) => self.list_groups(),
            ("GET", ["subjects", "users"]) => self.list_users(),
            (_, ["permissions"] | ["permissions", _] | ["subjects", "groups" | "users"]) => {
                Err(Reason::WrongMethod.because("this path does not take that method"))
            }
            _ => Err(Reason::NotFound.because("the management API has no such path")),
        }
    }

    fn find(&self, id: &str) -> Result<Arc<Permission>, Denial> {
        let found = match self.is_in_file(id) {
            true => self.principal.tenant.permissions.iter().find(|permission| permission.id == id).cloned(),
            false => self.records().and_then(|records| records.permissions.get(id).cloned()),
        };
        found.ok_or_else(|| Reason::NotFound.because(format!("there is no such permission: {}", Quoted(id))))
    }

    fn is_in_file(&self, id: &str) -> bool {
        self.principal.tenant.index.has(id)
    }

    /// Looks up what [`Self::administers`] needs to know of these targets.
    async fn look_up_targets(&self, targets: impl IntoIterator<Item = &Target>) -> Result<(), Denial> {
        let ids = targets.into_iter().filter_map(Target::id).filter(|_| !self.principal.is_admin);
        let needed = RequiredRight::May(Action::Admin);
        self.look_up(self.with_rights(|rights| ids.filter(|id| rights.needs_look_up(needed, id)).collect())).await
    }

    async fn look_up(&self, mut ids: Vec<&str>) -> Result<(), Denial> {
        ids.retain(|id| !self.found.borrow().contains_key(*id));
        if ids.is_empty() {
            return Ok(());
        }
        for batch in batches(ids) {
            let found = self.principal.broker(self.cx).look_up(&batch).await?;
            self.found.borrow_mut().extend(found);
        }
        self.cx.host.refresh()
    }

    /// An entity that was not looked up is administered only through a permission on its id.
    fn administers(&self, rights: &Rights<'_>, permission: &Permission) -> bool {
        match &permission.target {
            _ if self.principal.is_admin => true,
            Target::Entity { id } => rights.may(Action::Admin, id, self.found.borrow().get(id)).is_some(),
            // What others have given on a scope reaches entities that its founder has no say over.
            Target::Class(class) => rights.covering(class).any(|own| {
                own.founder.is_none()
                    || own.founder.as_deref() == permission.founder.as_deref()
                    || permission.assigner.as_deref() == self.request.caller.subject()
            }),
        }
    }

    fn check_administered(&self, permission: &Permission) -> Result<(), Denial> {
        let administers = self.with_rights(|rights| self.administers(rights, permission));
        administers.then_some(()).ok_or_else(|| Reason::NoRight.because("the caller does not administer the target"))
    }

    fn with_rights<T>(&self, read: impl FnOnce(&Rights<'_>) -> T) -> T {
        read(&self.principal.rights(Some(&self.rules.borrow().index)))
    }

    fn records(&self) -> Option<Ref<'_, Records>> {
        Ref::filter_map(self.rules.borrow(), |rules| rules.tenants.get(&self.principal.tenant.name)).ok()
    }

    fn stored(&self, keep: impl Fn(&Permission) -> bool) -> Vec<Arc<Permission>> {
        self.records().iter().flat_map(|records| records.permissions.values()).filter(|it| keep(it)).cloned().collect()
    }

    fn check_parameters(&self, known: &[&[&str]]) -> Result<(), Denial> {
        let own = self.cx.env.token.query_parameter.as_deref();
        match self.query.names().find(|name| Some(*name) != own && !known.iter().any(|known| known.contains(name))) {
            Some(name) => Err(bad_request(format!("a parameter is unknown here: {}", Quoted(name)))),
            None => Ok(()),
        }
    }

    /// `expected` is for the error.
    fn parameter<T: FromStr>(&self, name: &str, default: T, expected: &str) -> Result<T, Denial> {
        let value = self.query.first(name).map_or(Ok(default), str::parse);
        value.map_err(|_| bad_request(format!("`{name}` must be {expected}")))
    }

    fn flag(&self, name: &str) -> Result<bool, Denial> {
        self.parameter(name, false, "`true` or `false`")
    }
}

fn record_key(kind: &str, tenant: &str, id: &str) -> String {
    format!("{kind} {tenant} {id}")
}

fn bad_request(message: impl Into<String>) -> Denial {
    Reason::BadRequest.because(message)
}
