//! Finds a claim by its path, and reads ids in it.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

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
