//! Reads JSON that a client sent, refusing whatever the service could read differently.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{JsonError, scan};

/// Checks that `bytes` are one JSON document in UTF-8, nested no deeper than `depth`.
pub fn document(bytes: &[u8], depth: usize) -> Result<&RawValue, JsonError> {
    let text = str::from_utf8(bytes).map_err(|_| JsonError::NotUtf8)?;
    if let (b'[' | b'{', start) = scan::token(bytes, 0)? {
        scan::value(bytes, start, depth)?;
    }
    serde_json::from_str(text).map_err(|_| JsonError::Malformed)
}

/// An object whose members can only be had when they are unambiguous.
///
/// Services differ on which of two equal names wins, and Go's decoder also takes `Provider_ID` for `provider_id`.
#[derive(Debug)]
pub struct ClientObject<'a> {
    members: Vec<(Name<'a>, &'a RawValue)>,
}

impl<'a> ClientObject<'a> {
    pub fn parse(raw: &'a RawValue) -> Result<Self, JsonError> {
        if !raw.get().starts_with('{') {
            return Err(JsonError::NotAnObject);
        }
        serde_json::Deserializer::from_str(raw.get()).deserialize_map(Members).map_err(|_| JsonError::Malformed)
    }

    /// The member of exactly this name. It is an error if the name comes twice, or at all in another spelling.
    pub fn member(&self, name: &str) -> Result<Option<&'a RawValue>, JsonError> {
        let mut found = None;
        for (Name(given), value) in &self.members {
            if given == name {
                if found.replace(*value).is_some() {
                    return Err(JsonError::RepeatedMember);
                }
            } else if is_spelling_of(given, name) {
                return Err(JsonError::MemberInOtherCase);
            }
        }
        Ok(found)
    }
}

/// Whether some service takes the member `given` for `name`: in other letter case, in camel case, or cut at a NUL.
pub fn is_spelling_of(given: &str, name: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        let counts = |letter: &char| !matches!(letter, '_' | '-' | '\u{feff}') && !letter.is_whitespace();
        name.chars().take_while(|letter| *letter != '\0').filter(counts).map(fold)
    }
    letters(given).eq(letters(name))
}

/// Joins all that Unicode's simple case folding joins. Like Java, it also takes `ı` and `İ` for `i`.
fn fold(letter: char) -> char {
    if letter.is_ascii() {
        return letter.to_ascii_lowercase();
    }
    let mut capitals = letter.to_uppercase();
    let capital = if capitals.len() == 1 { capitals.next().unwrap_or(letter) } else { letter };
    capital.to_lowercase().next().unwrap_or(letter)
}

#[derive(Debug, Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = ClientObject<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::new();
        while let Some(member) = map.next_entry()? {
            members.push(member);
        }
        Ok(ClientObject { members })
    }
}
