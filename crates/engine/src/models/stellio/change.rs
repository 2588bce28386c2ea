//! What a write could do to an entity's types and scopes. Where brokers or contexts differ, all of it is assumed.

use std::collections::BTreeSet;

use serde_json::Value;

use super::contexts::Contexts;
use super::permission::{Class, EntityAttributes, NO_SCOPE};
use super::rights::Rights;
use crate::models::ngsi::{NULL, Trust, one_or_many};

/// A write that names more types is taken to name all.
const MAX_TYPES: usize = 100;

/// The same for types with a prefix, each of which is compared with every type of a permission.
const MAX_ENDINGS: usize = 4;

/// Every core context fixes these, so none is a type of the caller's.
const ATTRIBUTE_TYPES: [&str; 3] = ["GeoProperty", "Property", "Relationship"];

/// And these, so nothing in them is a type of the entity.
const CONTENTS: [&str; 5] = ["datasetId", "object", "observedAt", "unitCode", "value"];

/// The types and scopes that an entity may gain.
#[derive(Default, PartialEq)]
pub(super) struct Change {
    /// Short names and IRIs, as they are written and as the policy's contexts expand them.
    types: BTreeSet<String>,
    /// What follows the prefix of each type that has one.
    endings: BTreeSet<String>,
    may_add_any_type: bool,
    pub scopes: BTreeSet<String>,
}

/// How a request's bodies are to be read.
pub(super) struct Reading<'a, 'r> {
    pub listed: &'a Contexts,
    pub trust: Trust,
    /// Whether the write removes the members that it does not name.
    pub replaces: bool,
    /// Only scopes that these name are kept.
    pub rights: &'a Rights<'r>,
}

impl Change {
    /// Each of `bodies` is the entity `id`, a fragment of it, or an attribute. `attribute` is the one in the path, with
    /// the whole body. `None` where the write cannot raise the caller's right.
    pub fn of(id: &str, bodies: &[&Value], attribute: Option<(&str, &Value)>, reading: &Reading) -> Option<Self> {
        let mut change = reading.rights.could_gain_admin(id).then(Self::default)?;
        let members = bodies.iter().filter_map(|body| body.as_object()).flatten();
        let members = members.map(|(name, value)| (name.as_str(), value)).filter(|(name, _)| *name != "@context");
        members.chain(attribute).for_each(|(name, value)| change.add_member(name, value, reading));
        if reading.replaces && bodies.iter().any(|body| body.get("scope").is_none()) {
            change.add_scope(NO_SCOPE, reading);
        }
        (change != Self::default()).then_some(change)
    }

    /// `Value::Null` stands for the member's removal.
    fn add_member(&mut self, name: &str, value: &Value, reading: &Reading) {
        let is = |wanted: &str| local_name(name).trim_start_matches('@').eq_ignore_ascii_case(wanted);
        // A context can give `scope` and `type` other names.
        let may_be_alias = reading.trust > Trust::Core && !matches!(name, "id" | "type" | "scope");
        if is("scope") || may_be_alias {
            let mut may_remove = (is("scope") && !is_list_of_scopes(value)) || value.is_null();
            each_text(value, &[], &mut |text| {
                may_remove |= text == NULL;
                self.add_scope(text, reading);
            });
            if may_remove {
                self.add_scope(NO_SCOPE, reading);
            }
        }
        if is("type") {
            each_text(value, &[], &mut |name| self.add_type(name, reading));
        } else if may_be_alias && !CONTENTS.contains(&name) && (reading.trust == Trust::Unknown || !value.is_object()) {
            each_text(value, &CONTENTS, &mut |name| self.add_type(name, reading));
        }
    }

    /// Whether `class` could hold the entity afterwards.
    pub fn could_bring_into(&self, class: &Class, before: &EntityAttributes) -> bool {
        let has_type = |iri: &String| before.types.contains(iri) || self.could_add_type(iri);
        let has_scope = |scope: &String| before.scopes.contains(scope) || self.scopes.contains(scope);
        class.scopes.as_ref().is_none_or(|scopes| scopes.iter().any(has_scope))
            && class.types.as_ref().is_none_or(|types| types.iter().any(has_type))
    }

    fn add_scope(&mut self, scope: &str, reading: &Reading) {
        self.scopes.extend(reading.rights.names_scope(scope).then(|| scope.to_owned()));
    }

    fn add_type(&mut self, name: &str, reading: &Reading) {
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

/// Visits the strings at any depth, but for those in a member that is `skipped`.
fn each_text(value: &Value, skipped: &[&str], visit: &mut dyn FnMut(&str)) {
    match value {
        Value::String(text) => visit(text),
        Value::Array(items) => items.iter().for_each(|item| each_text(item, skipped, visit)),
        Value::Object(members) => {
            let others = members.iter().filter(|(name, _)| !skipped.contains(&name.as_str()));
            others.for_each(|(_, member)| each_text(member, skipped, visit));
        }
        _ => {}
    }
}
