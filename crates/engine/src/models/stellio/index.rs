//! Permissions, arranged so that a decision by id or by scope costs the same however many there are.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::permission::{Action, Class, Permission, PermissionError, Target};
use crate::base::Rule;
use crate::sync::{RecordError, StoredRules};

/// The kinds of stored records. A record's key is its kind, its tenant and its id, with spaces between them.
pub(super) const PERMISSION: &str = "permission";
pub(super) const USER: &str = "user";

/// One tenant's permissions, with no more of each than decisions need.
#[derive(Default)]
pub(super) struct Index {
    by_entity: HashMap<Arc<str>, Vec<Assignment>>,
    by_assignee: HashMap<Arc<str>, Held>,
    /// The `own` permissions by type and scope that nobody got by naming a scope first.
    pub owning: Vec<Arc<ClassAssignment>>,
    /// For each permission's id, its key in one of the two maps above.
    filed_under: HashMap<Arc<str>, Arc<str>>,
}

pub(super) struct Assignment {
    pub id: Arc<str>,
    pub assignee: Arc<str>,
    pub action: Action,
    line: Option<u32>,
}

pub(super) struct ClassAssignment {
    pub class: Class,
    pub assignment: Assignment,
    /// See [`Permission::founder`].
    pub founder: Option<Arc<str>>,
}

/// One assignee's permissions by type and scope.
#[derive(Default)]
pub(super) struct Held {
    by_id: BTreeMap<Arc<str>, Arc<ClassAssignment>>,
    by_scope: HashMap<Arc<str>, Vec<Arc<ClassAssignment>>>,
    in_any_scope: Vec<Arc<ClassAssignment>>,
    /// How many there are of each action.
    counts: BTreeMap<Action, usize>,
}

/// By tenant.
#[derive(Default)]
pub struct StoredPermissions(HashMap<String, Index>);

impl Index {
    pub fn has(&self, id: &str) -> bool {
        self.filed_under.contains_key(id)
    }

    pub fn insert(&mut self, permission: &Permission, line: Option<u32>) {
        let (id, assignee): (Arc<str>, Arc<str>) = (permission.id.as_str().into(), permission.assignee.as_str().into());
        let assignment = Assignment { id: id.clone(), assignee: assignee.clone(), action: permission.action, line };
        let key = match &permission.target {
            Target::Entity { id: entity } => {
                let entity: Arc<str> = entity.as_str().into();
                // Most entities have just their owner.
                self.by_entity.entry(entity.clone()).or_insert_with(|| Vec::with_capacity(1)).push(assignment);
                entity
            }
            Target::Class(class) => {
                let founder = permission.founder.as_deref().map(Arc::from);
                let assignment = Arc::new(ClassAssignment { class: class.clone(), assignment, founder });
                self.owning
                    .extend((permission.owns_class() && assignment.founder.is_none()).then(|| assignment.clone()));
                self.by_assignee.entry(assignee.clone()).or_default().insert(assignment);
                assignee
            }
        };
        self.filed_under.insert(id, key);
    }

    pub fn on_entity(&self, entity: &str) -> &[Assignment] {
        self.by_entity.get(entity).map_or(&[], Vec::as_slice)
    }

    pub fn held_by(&self, assignee: &str) -> Option<&Held> {
        self.by_assignee.get(assignee)
    }

    pub fn has_classes(&self) -> bool {
        !self.by_assignee.is_empty()
    }

    #[cfg(feature = "tools")]
    pub fn classes(&self) -> impl Iterator<Item = &ClassAssignment> {
        self.by_assignee.values().flat_map(|held| held.by_id.values()).map(Arc::as_ref)
    }

    #[cfg(feature = "tools")]
    pub fn assignments(&self) -> impl Iterator<Item = &Assignment> {
        self.by_entity.values().flatten().chain(self.classes().map(|it| &it.assignment))
    }

    /// Only stored permissions are removed, and none of those is in `owning`.
    fn remove(&mut self, id: &str) {
        let Some(key) = self.filed_under.remove(id) else { return };
        take_out(&mut self.by_entity, &key, |assignment| &*assignment.id != id);
        if self.by_assignee.get_mut(&key).is_some_and(|held| held.remove(id)) {
            self.by_assignee.remove(&key);
        }
    }
}

impl Held {
    pub fn has(&self, action: Action) -> bool {
        self.counts.range(action..).any(|(_, count)| *count > 0)
    }

    pub fn names_scope(&self, scope: &str) -> bool {
        self.by_scope.contains_key(scope)
    }

    /// Those that name one of `scopes`, or no scope at all.
    pub fn in_scopes<'s>(&self, scopes: impl Iterator<Item = &'s String>) -> impl Iterator<Item = &ClassAssignment> {
        scopes.filter_map(|scope| self.by_scope.get(&**scope)).flatten().chain(&self.in_any_scope).map(Arc::as_ref)
    }

    fn insert(&mut self, assignment: Arc<ClassAssignment>) {
        for scope in assignment.class.scopes.iter().flatten().collect::<BTreeSet<_>>() {
            self.by_scope.entry(scope.as_str().into()).or_default().push(assignment.clone());
        }
        self.in_any_scope.extend(assignment.class.scopes.is_none().then(|| assignment.clone()));
        *self.counts.entry(assignment.assignment.action).or_default() += 1;
        self.by_id.insert(assignment.assignment.id.clone(), assignment);
    }

    /// Says whether none is left.
    fn remove(&mut self, id: &str) -> bool {
        if let Some(removed) = self.by_id.remove(id) {
            let is_other = |assignment: &Arc<ClassAssignment>| !Arc::ptr_eq(assignment, &removed);
            removed.class.scopes.iter().flatten().for_each(|scope| take_out(&mut self.by_scope, scope, is_other));
            self.in_any_scope.retain(is_other);
            self.counts.entry(removed.assignment.action).and_modify(|count| *count -= 1);
        }
        self.by_id.is_empty()
    }
}

impl Assignment {
    pub fn cite(&self) -> Rule {
        Rule { role: self.assignee.clone(), name: self.id.clone(), line: self.line }
    }
}

impl StoredPermissions {
    pub(super) fn of(&self, tenant: &str) -> Option<&Index> {
        self.0.get(tenant)
    }

    /// Sets or removes a permission, and returns what it has become.
    pub(super) fn put(&mut self, tenant: &str, id: &str, new: Option<&str>) -> Result<Option<Permission>, RecordError> {
        let index = self.0.entry(tenant.to_owned()).or_default();
        index.remove(id);
        match new.map(Permission::from_record).transpose()? {
            Some(permission) if permission.id != id => Err(PermissionError::OtherId.into()),
            permission => Ok(permission.inspect(|permission| index.insert(permission, None))),
        }
    }
}

impl StoredRules for StoredPermissions {
    fn apply(&mut self, key: &str, value: Option<&str>) -> Result<(), RecordError> {
        let (kind, tenant, id) = split_key(key)?;
        if kind == PERMISSION { self.put(tenant, id, value).map(drop) } else { Ok(()) }
    }
}

pub(super) fn split_key(key: &str) -> Result<(&str, &str, &str), PermissionError> {
    match key.splitn(3, ' ').collect::<Vec<_>>().as_slice() {
        &[kind @ (PERMISSION | USER), tenant, id] => Ok((kind, tenant, id)),
        _ => Err(PermissionError::UnknownKey),
    }
}

fn take_out<T>(lists: &mut HashMap<Arc<str>, Vec<T>>, key: &str, keep: impl Fn(&T) -> bool) {
    let Some(list) = lists.get_mut(key) else { return };
    list.retain(keep);
    if list.is_empty() {
        lists.remove(key);
    }
}
