//! The needs of a request whose body holds entities or attributes.

use serde_json::Value;

use super::names::{check_type_of, plain, term, terms, text, type_of};
use super::needs::{Need, ambiguous, check_count, undescribed};
use crate::base::Denial;
use crate::models::ngsi::{self, Batch, Contexts, Entity, Trust};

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

/// An entity in the path, with the type of its id.
#[derive(Clone, Copy)]
pub(super) struct Addressed<'a> {
    pub kind: &'a str,
    pub id: &'a str,
}

/// The body is a fragment of the entity.
pub(super) fn of_attributes(
    Addressed { kind, id }: Addressed<'_>,
    body: &Value,
    contexts: Contexts,
    action: &'static str,
) -> Result<Need, Denial> {
    let fragment = plain(Entity::of(body)?)?;
    ngsi::check_fragment(body, contexts.check_id(id)?)?;
    if fragment.member("type").is_some_and(|given| given != kind) {
        return Err(other_type());
    }
    Ok(Need::new(kind, id, &own_attributes(fragment)?, action))
}

/// The body is one attribute. Where it has a member of that attribute's name, Scorpio takes it for a fragment of the
/// entity, and passes all its members on to the history and to subscribers.
pub(super) fn of_attribute(
    Addressed { kind, id }: Addressed<'_>,
    attribute: &str,
    body: &Value,
    contexts: Contexts,
) -> Result<Need, Denial> {
    ngsi::check_fragment(body, contexts.check_id(id)?)?;
    let mut attributes = vec![term(attribute)?];
    let instances = body.as_array().map_or(std::slice::from_ref(body), Vec::as_slice);
    for instance in instances.iter().filter(|instance| instance.is_object() || instance.is_array()) {
        let instance = plain(Entity::of(instance)?)?;
        let is_own = |name: &&str| CONTENTS.contains(name) || METADATA.contains(name);
        let others: Vec<_> = instance.attributes().filter(|name| !is_own(name)).collect();
        let is_a_spelling = |name: &&str| *name == attribute || name.contains(':') || attribute.contains(':');
        // Under a context, any member may be the attribute. That does harm only if there is a second one.
        let may_be_fragment = others.contains(&attribute)
            || (others.len() > 1 && (contexts.trust() != Trust::Core || others.iter().any(is_a_spelling)));
        let is_attribute_type = |given: &str| given.ends_with("Property") || given.ends_with("Relationship");
        let has_attribute_type = instance.member("type").map(|given| given.as_str().is_some_and(is_attribute_type));
        if !others.is_empty()
            && has_attribute_type == Some(false)
            && instance.member("type").is_some_and(|given| given != kind)
        {
            return Err(other_type());
        }
        let is_attribute =
            has_attribute_type == Some(true) || CONTENTS.iter().any(|name| instance.member(name).is_some());
        if may_be_fragment || !is_attribute {
            attributes.extend(terms(others)?);
        }
    }
    Ok(Need::new(kind, id, &attributes, "PATCH"))
}

pub(super) fn of_batch(batch: Batch, body: &Value, contexts: Contexts) -> Result<Vec<Need>, Denial> {
    check_count(body.as_array().map_or(0, Vec::len))?;
    if batch == Batch::Delete {
        let need = |id| Ok(Need::new(type_of(id)?, contexts.check_id(id)?, &[], "DELETE"));
        return ngsi::id_list(body)?.into_iter().map(need).collect();
    }
    let mut needs = Vec::new();
    for entity in Entity::batch(body)? {
        let need = |attributes: &[&str], action| of_entity(entity, contexts, attributes, action);
        match batch {
            Batch::Update => needs.push(need(&own_attributes(entity)?, "PATCH")?),
            Batch::Upsert => needs.extend([need(&[], "POST")?, need(&[], "PATCH")?]),
            _ => needs.push(need(&[], "POST")?),
        }
    }
    Ok(needs)
}

pub(super) fn of_entity(
    entity: Entity<'_>,
    contexts: Contexts,
    attributes: &[&str],
    action: &'static str,
) -> Result<Need, Denial> {
    let (kind, id) = (term(text(plain(entity)?.member("type"))?)?, text(entity.member("id"))?);
    check_type_of(contexts.check_id(id)?, &[kind])?;
    Ok(Need::new(kind, id, attributes, action))
}

fn own_attributes(entity: Entity<'_>) -> Result<Vec<&str>, Denial> {
    let attributes = terms(entity.attributes())?;
    if attributes.is_empty() { Err(undescribed("the body has no attribute")) } else { Ok(attributes) }
}

fn other_type() -> Denial {
    ambiguous("the body's `type` is not that of the path's id")
}
