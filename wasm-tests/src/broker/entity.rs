//! An entity on its way in and out.

use serde_json::{Map, Value, json};

use super::context::Context;
use super::query::Query;
use super::tenant::Tenant;
use super::{Problem, texts};

/// How a response shows entities.
pub struct View<'a> {
    pub query: &'a Query,
    pub context: &'a Context,
    pub has_key_values: bool,
    pub is_geo_json: bool,
}

/// An entity or a fragment, as it is stored. Its id, types and scopes are what the JSON-LD processor found.
pub fn read(object: &Value, outer: &Context) -> Result<Value, Problem> {
    let context = outer.within(object)?;
    let (node, mut entity) = (context.read(object)?, members(object, &context));
    let one_or_list = |values: Vec<String>| if values.len() == 1 { json!(values[0]) } else { json!(values) };
    let id = node.id.clone().or_else(|| Some(context.expand_id(object.get("id")?.as_str()?)));
    entity.extend(id.map(|id| ("id".to_owned(), id.into())));
    entity.extend(Some(node.types()).filter(|it| !it.is_empty()).map(|types| ("type".to_owned(), one_or_list(types))));
    let scopes: Vec<_> = node.member("scope").into_iter().map(str::to_owned).collect();
    if !scopes.is_empty() {
        entity.entry("scope").or_insert_with(|| one_or_list(scopes));
    }
    Ok(entity.into())
}

/// The members that are no keywords, under their stored names, with those that a keyword nests.
pub fn members(object: &Value, context: &Context) -> Map<String, Value> {
    let mut found = Map::new();
    for (name, value) in object.as_object().into_iter().flatten() {
        match name.as_str() {
            "@graph" | "@nest" | "@included" => {
                super::one_or_many(value).iter().for_each(|nested| found.extend(members(nested, context)));
            }
            "id" | "type" => {}
            name if name.starts_with('@') => {}
            name => _ = found.insert(context.stored_name(name), value.clone()),
        }
    }
    found
}

impl View<'_> {
    pub fn one(&self, entity: &Value, tenant: &Tenant) -> Value {
        let mut shown = self.compact(entity, self.query.joins.then_some(tenant));
        let is_listed = |names: &[String], name: &str| names.is_empty() || names.iter().any(|it| it == name);
        let attrs: Vec<_> = self.query.attrs.iter().map(|name| self.context.stored_name(name)).collect();
        shown.retain(|name, _| {
            is_listed(&self.query.pick, name)
                && (matches!(name.as_str(), "id" | "type" | "scope")
                    || attrs.is_empty()
                    || attrs.contains(&self.context.stored_name(name)))
        });
        if !self.is_geo_json {
            return shown.into();
        }
        // Orion-LD gives the location whether or not it was asked for.
        let (id, geometry) = (shown.remove("id"), &entity["location"]["value"]);
        json!({ "id": id, "type": "Feature", "geometry": geometry, "properties": shown })
    }

    pub fn list(&self, entities: &[&Value], tenant: &Tenant) -> Value {
        let shown: Value = entities.iter().map(|entity| self.one(entity, tenant)).collect();
        if self.is_geo_json { json!({ "type": "FeatureCollection", "features": shown }) } else { shown }
    }

    /// `joined` holds the entities that relationships bring in.
    fn compact(&self, entity: &Value, joined: Option<&Tenant>) -> Map<String, Value> {
        let show = |(name, value): (&String, &Value)| {
            let linked = joined.zip(value["object"].as_str()).and_then(|(tenant, id)| tenant.entity(id));
            let value = match (name.as_str(), value, linked) {
                ("id", Value::String(id), _) => self.context.compact_id(id).into(),
                ("type", Value::String(name), _) => self.context.shown_name(name).into(),
                ("type", names, _) => texts(names).iter().map(|name| self.context.shown_name(name)).collect(),
                (_, _, Some(linked)) => {
                    json!({ "type": "Relationship", "object": value["object"], "entity": self.compact(linked, None) })
                }
                _ if self.has_key_values => value.get("value").or(value.get("object")).unwrap_or(value).clone(),
                _ => value.clone(),
            };
            (self.context.shown_name(name), value)
        };
        entity.as_object().unwrap().iter().map(show).collect()
    }
}
