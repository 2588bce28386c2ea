//! Turns a filter's report into permissions.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};

use serde_json::json;

use super::{Rules, StellioAdmin, bad_request, record_key};
use crate::authz::{AdminContext, Plan};
use crate::base::{Denial, Quoted, path_segment};
use crate::models::ngsi::check_id;
use crate::models::stellio::StellioPolicy;
use crate::models::stellio::broker::{Broker, MAX_IDS, Presence, ids_in};
use crate::models::stellio::index::{Index, PERMISSION};
use crate::models::stellio::owners::{Event, NewEntity, Report};
use crate::models::stellio::permission::{AUTHENTICATED, Action, Class, Permission, Target, id_from};
use crate::sync::Write;

/// Each costs a call, for which the creator waits.
const MAX_NEW_SCOPES: usize = 100;

struct Receiver<'a> {
    rules: &'a RefCell<Rules>,
    report: &'a Report,
    policy: &'a StellioPolicy,
    broker: Broker<'a>,
    cx: &'a AdminContext<'a>,
}

pub(super) async fn receive(admin: &StellioAdmin, report: &[u8], cx: &AdminContext<'_>) -> Result<(), Denial> {
    let report: &Report =
        &serde_json::from_slice(report).map_err(|it| bad_request(format!("it is no report: {it}")))?;
    let (policy, base) = (&*admin.1.policy()?, admin.1.model.broker_url.as_ref());
    if report.tenant.contains(|character: char| !character.is_ascii_graphic()) {
        return Err(bad_request("it names no tenant"));
    }
    let broker = Broker { base, limits: &cx.env.limits, tenant: &report.tenant, client: cx };
    let receiver = Receiver { rules: &admin.0, report, policy, broker, cx };
    match &report.event {
        Event::Erased { id } => receiver.erased(id).await,
        Event::Created { creator, entities } => receiver.created(creator, entities).await,
    }
}

impl Receiver<'_> {
    /// Deleting a history leaves the entity in some brokers. In doubt its permissions stay, and keep its id taken.
    async fn erased(&self, id: &str) -> Result<(), Denial> {
        let tenant = &self.report.tenant;
        let removals = || -> Vec<_> {
            let rules = self.rules.borrow();
            let permissions = rules.index.of(tenant).map(|index| index.on_entity(id)).unwrap_or_default();
            permissions.iter().map(|it| Write::Remove(record_key(PERMISSION, tenant, &it.id))).collect()
        };
        if removals().is_empty() || check_id(id).is_err() {
            return Ok(());
        }
        match self.broker.look_up(&[id]).await {
            Ok(found) if found.get(id) != Some(&Presence::Absent) => {}
            Ok(_) => _ = self.cx.host.commit(&|| Ok(Plan::no_content(removals())))?,
            Err(denial) => self.warn(&format!("the permissions on {} stay", Quoted(id)), denial),
        }
        Ok(())
    }

    async fn created(&self, creator: &str, entities: &[NewEntity]) -> Result<(), Denial> {
        let (mut scopes, mut founded) = (BTreeMap::<_, HashSet<_>>::new(), BTreeMap::new());
        for entity in entities {
            for scope in entity.scopes.iter().filter(|scope| is_plain_scope(scope)) {
                scopes.entry(scope.as_str()).or_default().insert(entity.id.as_str());
            }
        }
        for (scope, new) in self.unnamed(scopes).into_iter().take(MAX_NEW_SCOPES) {
            match self.is_held_only_by(scope, &new).await {
                Ok(is_new) => founded.extend(is_new.then_some((scope, ()))),
                Err(denial) => self.warn(&format!("the scope {} gets no owner", Quoted(scope)), denial),
            }
        }
        let class = |scope: &str| Target::Class(Class { types: None, scopes: Some(vec![scope.to_owned()]) });
        let plan = || {
            let scopes = self.unnamed(founded.clone()).into_keys();
            let on_scopes = scopes.filter_map(|scope| self.write(class(scope), creator, Action::Own, creator));
            let on_entities = entities.iter().flat_map(|entity| self.on_entity(entity, creator));
            Ok(Plan::no_content(on_entities.chain(on_scopes).collect()))
        };
        self.cx.host.commit(&plan).map(drop)
    }

    fn on_entity(&self, entity: &NewEntity, creator: &str) -> Vec<Write> {
        let rules = self.rules.borrow();
        let present = || self.indexes(&rules).flat_map(|index| index.on_entity(&entity.id));
        let write = |assignee, action| self.write(Target::Entity { id: entity.id.clone() }, assignee, action, creator);
        let is_ownerless = !present().any(|it| it.action == Action::Own);
        let is_new = |action: &Action| !present().any(|it| &*it.assignee == AUTHENTICATED && it.action == *action);
        let owner = is_ownerless.then(|| write(creator, Action::Own)).flatten();
        owner.into_iter().chain(entity.access.filter(is_new).and_then(|action| write(AUTHENTICATED, action))).collect()
    }

    /// Those of `scopes` that no permission names.
    fn unnamed<'s, T>(&self, mut scopes: BTreeMap<&'s str, T>) -> BTreeMap<&'s str, T> {
        if !scopes.is_empty() {
            let rules = self.rules.borrow();
            let named = self.indexes(&rules).flat_map(Index::classes).flat_map(|it| it.class.scopes.iter().flatten());
            named.for_each(|scope| _ = scopes.remove(scope.as_str()));
        }
        scopes
    }

    fn indexes<'r>(&'r self, rules: &'r Rules) -> impl Iterator<Item = &'r Index> {
        let in_file = self.policy.tenants.get(&self.report.tenant).map(|tenant| &tenant.index);
        in_file.into_iter().chain(rules.index.of(&self.report.tenant))
    }

    fn warn(&self, outcome: &str, cause: Denial) {
        self.cx.host.warn(&format!("{outcome}: {}", cause.hint.unwrap_or(cause.message)));
    }

    /// Otherwise the first creator to name a scope on a broker that holds data would own all of it.
    async fn is_held_only_by(&self, scope: &str, new: &HashSet<&str>) -> Result<bool, Denial> {
        let mut seen = HashSet::new();
        for offset in (0..=new.len()).step_by(MAX_IDS) {
            // Without `pick`, Scorpio finds the query too wide.
            let path =
                format!("entities?scopeQ={}&local=true&pick=id&limit={MAX_IDS}&offset={offset}", path_segment(scope));
            let url = self.broker.url(&path)?;
            let page = ids_in(&url, self.broker.get(&url, None).await)?;
            let mut ids = page.iter().map(|id| new.get(id.as_str()));
            // An id that comes twice means that the pages have shifted, and could have hidden an older entity.
            if !ids.all(|id| id.is_some_and(|id| seen.insert(*id))) {
                return Ok(false);
            }
            if page.len() < MAX_IDS {
                return Ok(!seen.is_empty());
            }
        }
        Ok(false)
    }

    /// `None` where no such permission can exist, as for a `sub` that is a generic assignee.
    fn write(&self, target: Target, assignee: &str, action: Action, creator: &str) -> Option<Write> {
        let id = id_from(&json!([self.report.at, target.id(), target.class(), assignee]));
        let key = record_key(PERMISSION, &self.report.tenant, &id);
        let (now, assigner) = (Some(self.cx.now.to_string()), Some(creator.to_owned()));
        let (assignee, created_at, modified_at) = (assignee.to_owned(), now.clone(), now);
        let record =
            json!(Permission { id, target, assignee, action, assigner, created_at, modified_at, founder: None });
        let checked = Permission::from_record(&record.to_string());
        checked.map_err(|cause| self.cx.host.warn(&format!("a new permission is left out: {cause}"))).ok()?;
        Some(Write::SetOnce(key, record))
    }
}

/// Whether `scopeQ` reads it as just this one scope.
fn is_plain_scope(scope: &str) -> bool {
    let is_level = |level: &str| !level.is_empty() && level.chars().all(|it| it.is_alphanumeric() || "_-".contains(it));
    scope.strip_prefix('/').is_some_and(|levels| levels.split('/').all(is_level))
}
