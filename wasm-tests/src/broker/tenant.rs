//! What the broker holds in one tenant.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Problem, texts};

#[derive(Default)]
pub struct Tenant {
    /// Each with the number of its creation.
    entities: BTreeMap<String, (usize, Value)>,
    created: usize,
    /// The last value that each attribute was given. It outlives the entity.
    pub histories: BTreeMap<String, Value>,
    /// Each with the context that it was made under.
    pub subscriptions: BTreeMap<String, Value>,
}

impl Tenant {
    pub fn entity(&self, id: &str) -> Option<&Value> {
        self.entities.get(id).map(|(_, entity)| entity)
    }

    /// The oldest first.
    pub fn entities(&self) -> Vec<&Value> {
        let mut entities: Vec<_> = self.entities.values().collect();
        entities.sort_by_key(|(number, _)| *number);
        entities.into_iter().map(|(_, entity)| entity).collect()
    }

    /// Creates or replaces an entity, and says whether it is new.
    pub fn put(&mut self, id: &str, mut entity: Value) -> bool {
        entity["id"] = id.into();
        self.record(id, &entity);
        self.created += 1;
        let number = self.entities.get(id).map_or(self.created, |(number, _)| *number);
        self.entities.insert(id.to_owned(), (number, entity)).is_none()
    }

    /// Types are added, and other members replaced.
    pub fn update(&mut self, id: &str, fragment: &Value) -> Result<(), Problem> {
        add_members(self.entity_mut(id)?, fragment);
        self.record(id, fragment);
        Ok(())
    }

    pub fn entity_mut(&mut self, id: &str) -> Result<&mut Value, Problem> {
        self.entities.get_mut(id).map(|(_, entity)| entity).ok_or_else(|| Problem::not_found(id))
    }

    pub fn delete(&mut self, id: &str) -> Result<(), Problem> {
        self.entities.remove(id).map(drop).ok_or_else(|| Problem::not_found(id))
    }

    /// Adds to an entity's history, and says whether that is new.
    pub fn record(&mut self, id: &str, fragment: &Value) -> bool {
        let is_new = !self.histories.contains_key(id);
        add_members(self.histories.entry(id.to_owned()).or_insert_with(|| json!({ "id": id })), fragment);
        is_new
    }
}

fn add_members(entity: &mut Value, fragment: &Value) {
    for (name, value) in fragment.as_object().unwrap() {
        match name.as_str() {
            "id" => {}
            "type" if !entity[name].is_null() => {
                let mut types = texts(&entity[name]);
                let added: Vec<_> = texts(value).into_iter().filter(|it| !types.contains(it)).collect();
                if !added.is_empty() {
                    types.extend(added);
                    entity[name] = types.into();
                }
            }
            _ if value == "urn:ngsi-ld:null" => _ = entity.as_object_mut().unwrap().remove(name),
            _ => entity[name] = value.clone(),
        }
    }
}
