//! The needs of a request whose body holds entities or attributes.

use serde_json::Value;

use super::config::IshareConfig;
use super::names::{check_type_of, plain, short, term, terms, text, type_of};
use super::needs::{Need, ambiguous, check_repeated, undescribed};
use crate::authz::RequestContext;
use crate::base::Denial;
use crate::models::ngsi::{self, Contexts, Entity, Operation, Trust};

/// One of these makes an object an attribute.
const CONTENTS: [&str; 7] = ["value", "object", "languageMap", "vocab", "json", "valueList", "objectList"];

/// An attribute's other members that are no sub-attributes.
const METADATA: [&str; 9] = [
    "observedAt",
    "unitCode",
    "datasetId",
    "objectType",
    "valueType",
    "expiresAt",
    "createdAt",
    "modifiedAt",
    "instanceId",
];

/// A request's body, with the request's contexts. `kind` and `id` are those of the entity in the path.
pub(super) struct Body {
    pub json: Value,
    pub contexts: Contexts,
}

impl Body {
    pub async fn read(cx: &RequestContext, config: &IshareConfig) -> Result<Self, Denial> {
        let json = ngsi::read_body(cx).await?;
        Ok(Self { contexts: config.known_contexts(&cx.request.headers, Some(&json))?, json })
    }

    /// The body is a fragment of the entity.
    pub fn of_attributes(&self, kind: &str, id: &str, action: &'static str) -> Result<Need, Denial> {
        let fragment = plain(Entity::of(&self.json)?)?;
        ngsi::check_fragment(&self.json, self.contexts.check_id(id)?)?;
        check_own_type(fragment, kind)?;
        Ok(Need::new(kind, id, &own_attributes(fragment)?, action))
    }

    /// The body is one attribute. Where it has a member of that attribute's name, Scorpio takes it for a fragment of
    /// the entity, and passes all its members on to the history and to subscribers.
    pub fn of_attribute(&self, kind: &str, id: &str, attribute: &str) -> Result<Need, Denial> {
        ngsi::check_fragment(&self.json, self.contexts.check_id(id)?)?;
        let mut attributes = vec![attribute];
        for instance in ngsi::as_list(&self.json).iter().filter(|it| it.is_object() || it.is_array()) {
            let instance = plain(Entity::of(instance)?)?;
            let is_own = |name: &&str| CONTENTS.contains(name) || METADATA.contains(name);
            let others: Vec<_> = instance.attributes().filter(|name| !is_own(name)).collect();
            let is_a_spelling = |name: &&str| name.contains(':') || attribute.contains(':');
            // Under a context, any member may be the attribute. That does harm only if there is a second one.
            let may_be_fragment = others.iter().any(|name| short(name) == attribute)
                || (others.len() > 1 && (self.contexts.trust != Trust::Core || others.iter().any(is_a_spelling)));
            let given_type = instance.member("type").and_then(Value::as_str).unwrap_or_default();
            let has_attribute_type = given_type.ends_with("Property") || given_type.ends_with("Relationship");
            if !others.is_empty() && !has_attribute_type {
                check_own_type(instance, kind)?;
            }
            let is_attribute = has_attribute_type || CONTENTS.iter().any(|name| instance.member(name).is_some());
            if may_be_fragment || !is_attribute {
                attributes.extend(terms(others)?);
            }
        }
        Ok(Need::new(kind, id, &attributes, "PATCH"))
    }

    pub fn of_creation(&self) -> Result<Need, Denial> {
        self.of_entity(Entity::of(&self.json)?, &[], "POST")
    }

    pub fn of_batch(&self, batch: Operation<'_>) -> Result<Vec<Need>, Denial> {
        check_repeated(ngsi::as_list(&self.json).len(), &[])?;
        if batch == Operation::BatchDelete {
            let need = |id| Ok(Need::new(type_of(id)?, self.contexts.check_id(id)?, &[], "DELETE"));
            return ngsi::id_list(&self.json)?.into_iter().map(need).collect();
        }
        let mut needs = Vec::new();
        for entity in Entity::batch(&self.json)? {
            let need = |attributes: &[&str], action| self.of_entity(entity, attributes, action);
            match batch {
                Operation::BatchUpdate => needs.push(need(&own_attributes(entity)?, "PATCH")?),
                Operation::BatchUpsert => needs.extend([need(&[], "POST")?, need(&[], "PATCH")?]),
                _ => needs.push(need(&[], "POST")?),
            }
        }
        Ok(needs)
    }

    fn of_entity(&self, entity: Entity<'_>, attributes: &[&str], action: &'static str) -> Result<Need, Denial> {
        let (kind, id) = (term(text(plain(entity)?.member("type"))?)?, text(entity.member("id"))?);
        check_type_of(self.contexts.check_id(id)?, &[kind])?;
        Ok(Need::new(kind, id, attributes, action))
    }
}

fn own_attributes(entity: Entity<'_>) -> Result<Vec<&str>, Denial> {
    let attributes = terms(entity.attributes())?;
    if attributes.is_empty() { Err(undescribed("the body has no attribute")) } else { Ok(attributes) }
}

fn check_own_type(fragment: Entity<'_>, kind: &str) -> Result<(), Denial> {
    let is_other = fragment.member("type").is_some_and(|given| given.as_str().map(short) != Some(kind));
    if is_other { Err(ambiguous("the body's `type` is not that of the path's id")) } else { Ok(()) }
}
