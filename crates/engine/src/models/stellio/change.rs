//! What a write could do to an entity's types and scopes. Where brokers or contexts differ, all of it is assumed.

use std::collections::BTreeSet;

use serde_json::Value;

use super::contexts::Contexts;
use super::permission::{Class, EntityAttributes, NO_SCOPE};
use super::rights::Rights;
use crate::models::ngsi::{Trust, one_or_many};

/// A merge deletes the member that has this value.
const NULL: &str = "urn:ngsi-ld:null";

/// A write that names more types is taken to name all.
const MAX_TYPES: usize = 100;

/// The same for types with a prefix, each of which is compared with every type of a permission.
const MAX_ENDINGS: usize = 4;

/// Every core context fixes these, so none is a type of the caller's.
const ATTRIBUTE_TYPES: [&str; 3] = ["GeoProperty", "Property", "Relationship"];

/// And these, so nothing in them is a type of the entity.
const CONTENTS: [&str; 5] = ["datasetId", "object", "observedAt", "unitCode", "value"];

/// The types and scopes that an entity may gain.
#[derive(Default)]
pub(super) struct Change {
    /// Short names and IRIs, as they are written and as the policy's contexts expand them.
    types: BTreeSet<String>,
    /// What follows the prefix of each type that has one.
    endings: BTreeSet<String>,
    may_add_any_type: bool,
    pub scopes: BTreeSet<String>,
}

/// How a request's bodies are to be read.
#[derive(Clone, Copy)]
pub(super) struct Reading<'a, 'r> {
    pub listed: &'a Contexts,
    pub trust: Trust,
    /// Whether the write removes the members that it does not name.
    pub replaces: bool,
    /// Only scopes that these name are kept.
    pub rights: &'a Rights<'r>,
}

impl Change {
    /// `body` is an entity, a fragment of one, or an attribute.
    pub fn add_body(&mut self, body: &Value, reading: Reading<'_, '_>) {
        let members = body.as_object().into_iter().flatten().filter(|(name, _)| *name != "@context");
        members.for_each(|(name, value)| self.add_member(name, value, reading));
        if reading.replaces && body.get("scope").is_none() {
            self.add_scope(NO_SCOPE, reading);
        }
    }

    /// `Value::Null` stands for the member's removal.
    pub fn add_member(&mut self, name: &str, value: &Value, reading: Reading<'_, '_>) {
        let is = |wanted: &str| local_name(name).trim_start_matches('@').eq_ignore_ascii_case(wanted);
        // A context can give `scope` and `type` other names.
        let may_be_alias = reading.trust > Trust::Core && !matches!(name, "id" | "type" | "scope");
        if is("scope") || may_be_alias {
            let mut may_remove = (is("scope") && !is_list_of_scopes(value)) || value.is_null();
            each_text(value, &mut |text| {
                may_remove |= text == NULL;
                self.add_scope(text, reading);
            });
            if may_remove {
                self.add_scope(NO_SCOPE, reading);
            }
        }
        if is("type") {
            each_text(value, &mut |name| self.add_type(name, reading));
        } else if may_be_alias && !CONTENTS.contains(&name) && (reading.trust == Trust::Unknown || !value.is_object()) {
            self.add_possible_types(value, reading);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.types.is_empty() && self.endings.is_empty() && !self.may_add_any_type && self.scopes.is_empty()
    }

    /// Whether `class` could hold the entity afterwards.
    pub fn could_bring_into(&self, class: &Class, before: &EntityAttributes) -> bool {
        let has_type = |iri: &String| before.types.contains(iri) || self.could_add_type(iri);
        let has_scope = |scope: &String| before.scopes.contains(scope) || self.scopes.contains(scope);
        class.scopes.as_ref().is_none_or(|scopes| scopes.iter().any(has_scope))
            && class.types.as_ref().is_none_or(|types| types.iter().any(has_type))
    }

    fn add_scope(&mut self, scope: &str, reading: Reading<'_, '_>) {
        self.scopes.extend(reading.rights.names_scope(scope).then(|| scope.to_owned()));
    }

    fn add_type(&mut self, name: &str, reading: Reading<'_, '_>) {
        if self.may_add_any_type || ATTRIBUTE_TYPES.contains(&name) {
            return;
        }
        self.types.extend(reading.listed.0.values().filter_map(|terms| terms.get(name)).cloned());
        match name.split_once(':') {
            Some((scheme, rest)) if scheme != "urn" && !rest.starts_with("//") => self.endings.insert(rest.to_owned()),
            _ => self.types.insert(name.to_owned()),
        };
        self.may_add_any_type =
            reading.trust == Trust::Unknown || self.types.len() > MAX_TYPES || self.endings.len() > MAX_ENDINGS;
    }

    fn add_possible_types(&mut self, value: &Value, reading: Reading<'_, '_>) {
        match value {
            Value::String(name) => self.add_type(name, reading),
            Value::Array(items) => items.iter().for_each(|item| self.add_possible_types(item, reading)),
            Value::Object(members) => {
                let others = members.iter().filter(|(name, _)| !CONTENTS.contains(&name.as_str()));
                others.for_each(|(_, member)| self.add_possible_types(member, reading));
            }
            _ => {}
        }
    }

    /// A listed context may have a vocabulary or a prefix that the policy does not tell of.
    fn could_add_type(&self, iri: &str) -> bool {
        self.may_add_any_type
            || self.types.contains(iri)
            || self.types.contains(local_name(iri))
            || self.endings.iter().any(|ending| iri.ends_with(ending.as_str()))
    }
}

fn local_name(iri: &str) -> &str {
    iri.rsplit([':', '/', '#']).next().unwrap_or(iri)
}

fn is_list_of_scopes(value: &Value) -> bool {
    one_or_many(value).is_some_and(|scopes| !scopes.is_empty() && scopes.iter().all(|it| it.starts_with('/')))
}

fn each_text(value: &Value, visit: &mut dyn FnMut(&str)) {
    match value {
        Value::String(text) => visit(text),
        Value::Array(items) => items.iter().for_each(|item| each_text(item, visit)),
        Value::Object(members) => members.values().for_each(|member| each_text(member, visit)),
        _ => {}
    }
}
