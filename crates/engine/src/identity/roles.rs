//! Reads roles from a claim, in the shapes that providers give them.

use serde_json::{Map, Value};

use super::claims::{claim_at, id_text};
use crate::base::text::Quoted;

#[derive(Debug, PartialEq)]
pub enum RoleFinding {
    Roles(Vec<String>),
    /// The text says why.
    Nothing(String),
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
