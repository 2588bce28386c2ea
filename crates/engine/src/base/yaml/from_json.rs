//! Builds the tree from JSON. A YAML parser would do, but for surrogate pairs and tabs.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{Content, MAX_DEPTH, Member, Node, mapping, too_deep};
use crate::base::{Diagnostic, Diagnostics, Place};

/// `None` where `text` is no JSON object.
pub(super) fn parse(text: &str, found: &mut Diagnostics) -> Option<Result<Node, Diagnostic>> {
    let document: &RawValue = text.trim_start().starts_with('{').then(|| serde_json::from_str(text).ok())??;
    Some(Reader { unread: text, place: Place::START, found }.node(document, 0))
}

struct Reader<'a> {
    unread: &'a str,
    place: Place,
    found: &'a mut Diagnostics,
}

impl Reader<'_> {
    fn node(&mut self, raw: &RawValue, depth: usize) -> Result<Node, Diagnostic> {
        let (json, place) = (raw.get(), self.advance_to(raw));
        let broken = |_| broken_escape(place);
        let content = match json.as_bytes().first() {
            Some(b'{' | b'[') if depth == MAX_DEPTH => return Err(too_deep(place)),
            Some(b'{') => {
                let mut members = Vec::new();
                for (key, value) in serde_json::from_str::<Pairs<'_>>(json).map_err(broken)?.0 {
                    let place = self.advance_to(key);
                    let key = serde_json::from_str(key.get()).map_err(|_| broken_escape(place))?;
                    members.push(Member { key, place, value: self.node(value, depth + 1)? });
                }
                mapping(members, Vec::new(), self.found)
            }
            Some(b'[') => {
                let items: Vec<&RawValue> = serde_json::from_str(json).map_err(broken)?;
                Content::List(items.into_iter().map(|item| self.node(item, depth + 1)).collect::<Result<_, _>>()?)
            }
            Some(b'"') => Content::Scalar { text: serde_json::from_str(json).map_err(broken)?, plain: false },
            _ => Content::Scalar { text: json.into(), plain: true },
        };
        Ok(Node { place, content })
    }

    /// Values are slices of the document and are met in its order, so each character is counted once.
    fn advance_to(&mut self, raw: &RawValue) -> Place {
        let distance = raw.get().as_ptr().addr().saturating_sub(self.unread.as_ptr().addr());
        let (passed, unread) = self.unread.split_at_checked(distance).unwrap_or(("", self.unread));
        for character in passed.chars() {
            self.place = match character {
                '\n' => Place { line: self.place.line + 1, column: 1 },
                _ => Place { column: self.place.column + 1, ..self.place },
            };
        }
        self.unread = unread;
        self.place
    }
}

fn broken_escape(place: Place) -> Diagnostic {
    Diagnostic::error(place, "a string has a `\\u` escape that is no character")
}

/// An object's members, repeats included.
struct Pairs<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'de> Deserialize<'de> for Pairs<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Pairs(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Pairs<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut object: A) -> Result<Self, A::Error> {
        while let Some(pair) = object.next_entry()? {
            self.0.push(pair);
        }
        Ok(self)
    }
}
