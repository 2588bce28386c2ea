//! Turns a filter's report into permissions.

use std::collections::{BTreeMap, HashSet};

use serde_json::json;

use super::{StellioAdmin, bad_request, look_up};
use crate::Denial;
use crate::authz::admin::{AdminContext, Handled};
use crate::base::text::{Quoted, path_segment};
use crate::models::stellio::StellioPolicy;
use crate::models::stellio::broker::{Broker, MAX_IDS, ids_in};
use crate::models::stellio::index::{Index, RecordKey};
use crate::models::stellio::owners::{Event, NewEntity, Report};
use crate::models::stellio::permission::{AUTHENTICATED, Action, Class, Permission, Target, id_from};
use crate::sync::store::Write;

/// Each costs a call, for which the creator waits.
const MAX_NEW_SCOPES: usize = 100;

struct Creation<'a> {
    report: &'a Report,
    creator: &'a str,
    indexes: Vec<&'a Index>,
    office: &'a AdminContext<'a>,
}

pub(super) fn receive(book: &StellioAdmin, report: &[u8], office: &AdminContext<'_>) -> Result<Handled, Denial> {
    let report: Report =
        serde_json::from_slice(report).map_err(|error| bad_request(format!("it is no report: {error}")))?;
    let (tenant, policy) = (report.tenant.as_str(), office.policy::<StellioPolicy>()?);
    if tenant.contains(|character: char| !character.is_ascii_graphic()) {
        return Err(bad_request("it names no tenant"));
    }
    let stored = book.index.of(tenant);
    let writes = match &report.event {
        Event::Erased { id } => {
            let grants = stored.map(|index| index.on_entity(id)).unwrap_or_default();
            let gone = if grants.is_empty() || !is_gone(id, tenant, office) { &[] } else { grants };
            gone.iter().map(|grant| Write::Remove(RecordKey::Permission(tenant, &grant.id).text())).collect()
        }
        Event::Created { creator, entities } => {
            let indexes = policy.tenants.get(tenant).map(|listed| &listed.index).into_iter().chain(stored).collect();
            let creation = Creation { report: &report, creator, indexes, office };
            let on_scopes = creation.on_scopes(entities);
            if office.calls.are_wanted() {
                return Ok(Handled::done(Vec::new()));
            }
            entities.iter().flat_map(|entity| creation.on_entity(entity)).chain(on_scopes).collect()
        }
    };
    Ok(Handled::done(writes))
}

/// Deleting a history leaves the entity in some brokers. In doubt its permissions stay, and keep its id taken.
fn is_gone(id: &str, tenant: &str, office: &AdminContext<'_>) -> bool {
    match look_up(&Broker { config: office.config, tenant }, [id], office) {
        Ok(found) => found.exists(id) == Some(false),
        Err(denial) => {
            office.warn(format!("the permissions on {} stay: {}", Quoted(id), denial.hint.unwrap_or(denial.message)));
            false
        }
    }
}

impl Creation<'_> {
    fn on_entity(&self, entity: &NewEntity) -> impl Iterator<Item = Write> + use<> {
        let present = || self.indexes.iter().flat_map(|index| index.on_entity(&entity.id));
        let grant = |assignee, action| self.grant(Target::Id(entity.id.clone()), assignee, action);
        let is_ownerless = !present().any(|grant| grant.action == Action::Own);
        let is_new =
            |action: &Action| !present().any(|grant| &*grant.assignee == AUTHENTICATED && grant.action == *action);
        let owner = is_ownerless.then(|| grant(self.creator, Action::Own)).flatten();
        owner.into_iter().chain(entity.access.filter(is_new).and_then(|action| grant(AUTHENTICATED, action)))
    }

    fn on_scopes(&self, entities: &[NewEntity]) -> Vec<Write> {
        let mut holders: BTreeMap<&str, HashSet<&str>> = BTreeMap::new();
        for entity in entities {
            entity
                .scopes
                .iter()
                .filter(|scope| is_plain_scope(scope))
                .for_each(|scope| _ = holders.entry(scope).or_default().insert(&entity.id));
        }
        if holders.is_empty() {
            return Vec::new();
        }
        let mentioned =
            self.indexes.iter().flat_map(|index| index.classes()).flat_map(|it| it.class.scopes.iter().flatten());
        mentioned.for_each(|scope| _ = holders.remove(scope.as_str()));
        let fresh = holders.into_iter().take(MAX_NEW_SCOPES).filter(|(scope, new)| {
            self.is_held_only_by(scope, new).unwrap_or_else(|denial| {
                let cause = denial.hint.unwrap_or(denial.message);
                self.office.warn(format!("the scope {} gets no owner: {cause}", Quoted(scope)));
                false
            })
        });
        let class = |scope: &str| Target::Class(Class { types: None, scopes: Some(vec![scope.to_owned()]) });
        fresh.filter_map(|(scope, _)| self.grant(class(scope), self.creator, Action::Own)).collect()
    }

    /// Otherwise the first creator to name a scope on a broker that holds data would own all of it.
    fn is_held_only_by(&self, scope: &str, new: &HashSet<&str>) -> Result<bool, Denial> {
        let broker = Broker { config: self.office.config, tenant: &self.report.tenant };
        let mut seen = HashSet::new();
        for offset in (0..=new.len()).step_by(MAX_IDS) {
            // Without `pick`, Scorpio finds the query too wide.
            let path =
                format!("entities?scopeQ={}&local=true&pick=id&limit={MAX_IDS}&offset={offset}", path_segment(scope));
            let url = Broker::url(broker.config, &path)?;
            let page = ids_in(&url, self.office.calls.get(broker.call(&url)))?;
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
    fn grant(&self, target: Target, assignee: &str, action: Action) -> Option<Write> {
        let id = id_from(&json!([self.report.at, target.id(), target.class(), assignee]));
        let key = RecordKey::Permission(&self.report.tenant, &id).text();
        let (now, assigner) = (Some(self.office.now.to_string()), Some(self.creator.to_owned()));
        let (assignee, created_at, modified_at) = (assignee.to_owned(), now.clone(), now);
        let record =
            Permission { id, target, assignee, action, assigner, created_at, modified_at, founder: None }.to_record();
        let checked = Permission::from_record(&record.to_string());
        checked.map_err(|cause| self.office.warn(format!("a new permission is left out: {cause}"))).ok()?;
        Some(Write::SetOnce(key, record))
    }
}

/// Whether `scopeQ` reads it as just this one scope.
fn is_plain_scope(scope: &str) -> bool {
    let is_level = |level: &str| !level.is_empty() && level.chars().all(|it| it.is_alphanumeric() || "_-".contains(it));
    scope.strip_prefix('/').is_some_and(|levels| levels.split('/').all(is_level))
}
