//! How Open Location Hub, which is written in Go, reads ids and JSON, and how it writes JSON.

use std::collections::BTreeMap;
use std::fmt;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use percent_encoding::percent_decode_str;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

/// An object as a Go struct takes it: names match in any case, and the last one wins.
pub struct Struct<V = Value>(pub BTreeMap<String, V>);

/// A JSON response.
pub struct Json(pub Value);

/// Go writes each of HTML's special characters as six bytes.
pub fn text(value: &impl Serialize) -> String {
    let text = serde_json::to_string(value).unwrap_or_default();
    let escape = |text: String, letter| text.replace(letter, &format!("\\u{:04x}", u32::from(letter)));
    ['<', '>', '&', '\u{2028}', '\u{2029}'].into_iter().fold(text, escape)
}

/// The router has decoded a path's id once, and the code that binds it does so again.
pub fn decode_again(id: &str) -> String {
    percent_decode_str(id).decode_utf8_lossy().into_owned()
}

/// A UUID in any case, without hyphens, after `urn:uuid:` or between any two characters, in its usual form.
pub fn uuid(id: &str) -> Option<String> {
    let id = id.to_ascii_lowercase();
    let bare = match id.len() {
        38 => id.get(1..37)?,
        45 => id.strip_prefix("urn:uuid:")?,
        _ => &id,
    };
    let digits = bare.replace('-', "");
    let usual = [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| digits.get(group).unwrap_or_default()).join("-");
    let is_hex = digits.len() == 32 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    (is_hex && (bare == usual || bare == digits)).then_some(usual)
}

impl IntoResponse for Json {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "application/json")], text(&self.0)).into_response()
    }
}

impl<'de, V: Deserialize<'de>> Deserialize<'de> for Struct<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(BTreeMap::new()))
    }
}

impl<'de, V: Deserialize<'de>> Visitor<'de> for Struct<V> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = members.next_entry::<String, V>()? {
            // By way of capitals, `ſ` becomes `s`.
            self.0.insert(name.to_uppercase().to_lowercase(), value);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_uuid_has_many_spellings() {
        let usual = "bbbbbbbb-0000-4000-8000-000000000003";
        for id in [usual.to_uppercase(), usual.replace('-', ""), format!("URN:uuid:{usual}"), format!("x{usual}y")] {
            assert_eq!(uuid(&id).as_deref(), Some(usual), "{id}");
        }
        for id in ["summary", &usual.replacen('-', "", 1), &usual.replace('b', "g")] {
            assert_eq!(uuid(id), None, "{id}");
        }
    }

    #[test]
    fn names_match_in_any_case_and_html_is_escaped() {
        let Struct::<Value>(members) =
            serde_json::from_str(r#"{"source":"a","ſOURCE":"<b>","trac\u212Aables":[]}"#).unwrap();
        assert_eq!(text(&json!(members)), r#"{"source":"\u003cb\u003e","trackables":[]}"#);
    }
}
