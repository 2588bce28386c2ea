//! Permissions, arranged so that a decision by id costs the same however many there are.

use std::collections::HashMap;
use std::rc::Rc;

use super::permission::{Action, Class, Permission, Target};
use crate::Rule;
use crate::store::StoredRules;

/// One tenant's permissions, with no more of each than decisions need.
#[derive(Default)]
pub(super) struct Index {
    by_entity: HashMap<Rc<str>, Vec<Grant>>,
    by_assignee: HashMap<Rc<str>, Vec<(Class, Grant)>>,
    /// For each permission's id, its key in one of the two maps above.
    filed_under: HashMap<Rc<str>, Rc<str>>,
}

pub(super) struct Grant {
    pub id: Rc<str>,
    pub assignee: Rc<str>,
    pub action: Action,
    line: Option<u32>,
}

/// By tenant.
#[derive(Default)]
pub(super) struct StoredPermissions(HashMap<String, Index>);

/// What a record's key stands for. Each holds a tenant, and then an id.
pub(super) enum RecordKey<'a> {
    Permission(&'a str, &'a str),
    User(&'a str, &'a str),
}

impl Index {
    pub fn has(&self, id: &str) -> bool {
        self.filed_under.contains_key(id)
    }

    pub fn insert(&mut self, permission: &Permission, line: Option<u32>) {
        let (id, assignee): (Rc<str>, Rc<str>) = (permission.id.as_str().into(), permission.assignee.as_str().into());
        let grant = Grant { id: id.clone(), assignee: assignee.clone(), action: permission.action, line };
        let key = match &permission.target {
            Target::Id(entity) => {
                let entity: Rc<str> = entity.as_str().into();
                // Most entities have just their owner.
                self.by_entity.entry(entity.clone()).or_insert_with(|| Vec::with_capacity(1)).push(grant);
                entity
            }
            Target::Class(class) => {
                self.by_assignee.entry(assignee.clone()).or_default().push((class.clone(), grant));
                assignee
            }
        };
        self.filed_under.insert(id, key);
    }

    pub fn on_entity(&self, entity: &str) -> &[Grant] {
        self.by_entity.get(entity).map_or(&[], Vec::as_slice)
    }

    pub fn classes_of(&self, assignee: &str) -> &[(Class, Grant)] {
        self.by_assignee.get(assignee).map_or(&[], Vec::as_slice)
    }

    pub fn classes(&self) -> impl Iterator<Item = &(Class, Grant)> {
        self.by_assignee.values().flatten()
    }

    pub fn grants(&self) -> impl Iterator<Item = &Grant> {
        self.by_entity.values().flatten().chain(self.classes().map(|(_, grant)| grant))
    }

    fn remove(&mut self, id: &str) {
        fn take_out<T>(lists: &mut HashMap<Rc<str>, Vec<T>>, key: &str, keep: impl Fn(&T) -> bool) {
            if lists.get_mut(key).is_some_and(|list| {
                list.retain(keep);
                list.is_empty()
            }) {
                lists.remove(key);
            }
        }
        if let Some(key) = self.filed_under.remove(id) {
            take_out(&mut self.by_entity, &key, |grant| &*grant.id != id);
            take_out(&mut self.by_assignee, &key, |(_, grant)| &*grant.id != id);
        }
    }
}

impl Grant {
    pub fn cite(&self) -> Rule {
        Rule { role: self.assignee.clone(), name: self.id.clone(), line: self.line }
    }
}

impl StoredPermissions {
    pub fn of(&self, tenant: &str) -> Option<&Index> {
        self.0.get(tenant)
    }

    /// Sets or removes a permission, and returns what it has become.
    pub fn put(&mut self, tenant: &str, id: &str, record: Option<&str>) -> Result<Option<Permission>, String> {
        let index = self.0.entry(tenant.to_owned()).or_default();
        index.remove(id);
        match record.map(Permission::from_record).transpose()? {
            Some(permission) if permission.id != id => Err("its `id` is not that of its key".into()),
            permission => Ok(permission.inspect(|permission| index.insert(permission, None))),
        }
    }
}

impl StoredRules for StoredPermissions {
    fn apply(&mut self, key: &str, value: Option<&str>) -> Result<(), String> {
        match RecordKey::parse(key)? {
            RecordKey::Permission(tenant, id) => self.put(tenant, id, value).map(drop),
            RecordKey::User(..) => Ok(()),
        }
    }
}

impl<'a> RecordKey<'a> {
    pub fn parse(key: &'a str) -> Result<Self, String> {
        match key.splitn(3, ' ').collect::<Vec<_>>().as_slice() {
            ["permission", tenant, id] => Ok(Self::Permission(tenant, id)),
            ["user", tenant, id] => Ok(Self::User(tenant, id)),
            _ => Err("its key names neither a permission nor a user".into()),
        }
    }

    pub fn text(&self) -> String {
        match self {
            Self::Permission(tenant, id) => format!("permission {tenant} {id}"),
            Self::User(tenant, id) => format!("user {tenant} {id}"),
        }
    }
}
