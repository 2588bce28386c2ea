//! Reads claims in the shapes that providers give them. A claim of the wrong type reads as empty.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use crate::base::Quoted;

/// What a claim that should hold roles turned out to be.
#[derive(Debug, PartialEq)]
pub enum RoleFinding {
    /// It holds these.
    Roles(Vec<String>),
    /// The text says why.
    Nothing(String),
}

/// The claim at a path such as `realm_access.roles`.
///
/// A name may itself hold dots, so the longest name that leads somewhere wins. A URL or URN is always one name.
pub fn claim_at<'a>(claims: &'a Map<String, Value>, path: &str) -> Option<&'a Value> {
    claims.get(path).or_else(|| {
        path.rmatch_indices('.')
            .filter(|_| !path.contains([':', '/']))
            .find_map(|(dot, _)| claim_at(claims.get(path.get(..dot)?)?.as_object()?, path.get(dot + 1..)?))
    })
}

/// A string, or an integer's digits. A number with a fraction, or past 64 bits, has lost the text that was signed.
pub fn id_text(value: &Value) -> Option<Cow<'_, str>> {
    match value {
        Value::String(text) => Some(text.into()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string().into()),
        _ => None,
    }
}

/// The items of a list, or any other value as a list of one.
pub(super) fn one_or_many(claim: Option<&Value>) -> &[Value] {
    match claim {
        Some(Value::Array(items)) => items,
        other => other.map(std::slice::from_ref).unwrap_or_default(),
    }
}

/// The items of a list.
pub fn items(claim: Option<&Value>) -> impl Iterator<Item = &Value> {
    claim.and_then(Value::as_array).into_iter().flatten()
}

/// The strings in a list.
pub fn strings(claim: Option<&Value>) -> impl Iterator<Item = &str> {
    items(claim).filter_map(Value::as_str)
}

/// The roles at `path`: a list's strings and integers, an object's keys, or one string, split only at a given `separator`.
pub fn roles_at(claims: &Map<String, Value>, path: &[String], separator: Option<&str>) -> RoleFinding {
    let mut steps = path.iter();
    let top = steps.next().map_or("", String::as_str);
    let claim = steps.fold(claim_at(claims, top), |value, step| claim_at(value?.as_object()?, step));
    let nothing = |why| RoleFinding::Nothing(format!("the claim {} {why}", Quoted(&path.join("."))));
    RoleFinding::Roles(match (claim, separator) {
        (Some(Value::Array(items)), _) => items.iter().filter_map(id_text).map(String::from).collect(),
        (Some(Value::Object(members)), _) => members.keys().cloned().collect(),
        (Some(Value::String(role)), None) => vec![role.clone()],
        (Some(Value::String(roles)), Some(separator)) => {
            roles.split(separator).filter(|role| !role.is_empty()).map(str::to_owned).collect()
        }
        (Some(Value::Number(role)), _) if !role.is_f64() => vec![role.to_string()],
        (Some(_), _) => return nothing("is no list, object or string"),
        (None, _) if claims.get("_claim_names").is_some_and(|moved| moved.get(top).is_some()) => {
            return nothing("is absent: the issuer found it too long, and left only a reference in `_claim_names`");
        }
        (None, _) => return nothing("is absent"),
    })
}

/// Gives an integer past 64 bits in `sub` the digits that it has in `payload`.
pub(super) fn restore_long_subject(claims: &mut Map<String, Value>, payload: &[u8]) {
    #[derive(Deserialize)]
    struct Signed<'a> {
        #[serde(borrow)]
        sub: &'a RawValue,
    }
    if let Some(subject) = claims.get_mut("sub").filter(|subject| subject.is_f64())
        && let Ok(Signed { sub }) = serde_json::from_slice(payload)
        && !sub.get().contains(['.', 'e', 'E'])
    {
        *subject = sub.get().into();
    }
}
