//! Reads roles from a claim, in the shapes that providers give them.

use serde_json::{Map, Value};

use crate::text::Quoted;

#[derive(Debug, PartialEq)]
pub enum RoleFinding {
    Roles(Vec<String>),
    /// The text says why.
    Nothing(String),
}

/// The roles at `path`: a list's strings, an object's keys, or one string, split only at a given `separator`.
pub fn roles_at(claims: &Map<String, Value>, path: &[String], separator: Option<&str>) -> RoleFinding {
    let mut steps = path.iter();
    let top = steps.next().map_or("", String::as_str);
    let claim = steps.fold(claims.get(top), |value, step| value?.as_object()?.get(step));
    let nothing = |why| RoleFinding::Nothing(format!("the claim {} {why}", Quoted(&path.join("."))));
    RoleFinding::Roles(match (claim, separator) {
        (Some(Value::Array(items)), _) => items.iter().filter_map(Value::as_str).map(str::to_owned).collect(),
        (Some(Value::Object(members)), _) => members.keys().cloned().collect(),
        (Some(Value::String(role)), None) => vec![role.clone()],
        (Some(Value::String(roles)), Some(separator)) => {
            roles.split(separator).filter(|role| !role.is_empty()).map(str::to_owned).collect()
        }
        (Some(_), _) => return nothing("is no list, object or string"),
        (None, _) if claims.get("_claim_names").is_some_and(|moved| moved.get(top).is_some()) => {
            return nothing("is absent: the issuer found it too long, and left only a reference in `_claim_names`");
        }
        (None, _) => return nothing("is absent"),
    })
}
