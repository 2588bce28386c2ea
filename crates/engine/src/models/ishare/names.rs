//! The types, identifiers and attributes that a request names. Evidence is compared with their short forms.

use serde_json::Value;

use super::needs::{ALL, ambiguous, undescribed};
use crate::base::{Denial, Quoted};
use crate::models::ngsi::{self, Entity};

/// JSON-LD's keywords could give an entity another id or type, or nest further attributes in it.
pub(super) fn plain(entity: Entity<'_>) -> Result<Entity<'_>, Denial> {
    match entity.attributes().find(|name| name.starts_with('@')) {
        Some(keyword) => Err(ambiguous(&format!("the member {} is refused", Quoted(keyword)))),
        None => Ok(entity),
    }
}

pub(super) fn text(member: Option<&Value>) -> Result<&str, Denial> {
    let text = member.and_then(Value::as_str);
    name(text.ok_or_else(|| undescribed("an id, type or attribute is missing, or no string"))?)
}

pub(super) fn name(text: &str) -> Result<&str, Denial> {
    if text.is_empty() || text.contains(|character: char| character.is_whitespace() || character == '*') {
        return Err(undescribed("an id, type or attribute is empty, or holds white space or `*`"));
    }
    Ok(text)
}

/// One type or attribute, in its [short] form.
pub(super) fn term(text: &str) -> Result<&str, Denial> {
    match ngsi::is_name(name(text)?) {
        true => Ok(short(text)),
        false => Err(undescribed("a type or attribute is a selection, or has a character that brokers read otherwise")),
    }
}

/// Without the default vocabulary, which a broker reads in full and with the core context's prefix.
pub(super) fn short(name: &str) -> &str {
    let rest = name.strip_prefix(ngsi::DEFAULT_VOCABULARY).or_else(|| name.strip_prefix(ngsi::COMPACT_VOCABULARY));
    rest.filter(|rest| !matches!(*rest, "" | ALL) && !is_foreign(rest)).unwrap_or(name)
}

/// Whether a short form is still an IRI, or has a prefix.
pub(super) fn is_foreign(name: &str) -> bool {
    name.contains(':')
}

/// The term that contexts usually give a foreign name.
pub(super) fn last_part(name: &str) -> &str {
    name.rsplit([':', '/', '#']).next().filter(|_| is_foreign(name)).unwrap_or(name)
}

pub(super) fn terms<'a>(list: impl IntoIterator<Item = &'a str>) -> Result<Vec<&'a str>, Denial> {
    list.into_iter().map(term).collect()
}

/// It need not be a URI, since it names no entity.
pub(super) fn subscription_id(text: &str) -> Result<&str, Denial> {
    match name(text)?.contains([',', '\'', '%']) {
        true => Err(ambiguous("a subscription's id may not hold `,`, `'` or `%`")),
        false => Ok(text),
    }
}

/// The type of an id that must be of the standard form.
pub(super) fn type_of(id: &str) -> Result<&str, Denial> {
    let malformed = || undescribed("the id is not of the form `urn:ngsi-ld:<Type>:<rest>`");
    let kind = third_field(name(id)?).ok_or_else(malformed)?;
    ngsi::check_id(id)?;
    term(kind)
}

/// An id of the standard form must be of one of `kinds`.
pub(super) fn check_type_of(id: &str, kinds: &[&str]) -> Result<(), Denial> {
    match third_field(id).is_none_or(|own| kinds.contains(&own)) {
        true => Ok(()),
        false => Err(ambiguous("an entity's `type` is not that of its `id`")),
    }
}

fn third_field(id: &str) -> Option<&str> {
    id.strip_prefix("urn:ngsi-ld:")?.split_once(':').filter(|(_, rest)| !rest.is_empty()).map(|(kind, _)| kind)
}
