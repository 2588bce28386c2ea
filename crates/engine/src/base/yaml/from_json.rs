//! Builds the tree from JSON. A YAML parser would do, but for surrogate pairs and tabs.

use serde::de::IgnoredAny;

use super::{Content, MAX_DEPTH, Member, Node, mapping, too_deep};
use crate::base::json::scan;
use crate::base::{Diagnostic, Diagnostics, Place};

/// `None` where `text` is no JSON object.
pub(super) fn parse(text: &str, found: &mut Diagnostics) -> Option<Result<Node, Diagnostic>> {
    let is_json = text.trim_start().starts_with('{') && serde_json::from_str::<IgnoredAny>(text).is_ok();
    is_json.then(|| Reader { unread: text, place: Place::START, found }.next(0).transpose())?
}

/// The text is valid JSON, so commas and colons say nothing new.
struct Reader<'a> {
    unread: &'a str,
    place: Place,
    found: &'a mut Diagnostics,
}

impl<'a> Reader<'a> {
    /// The next key or value, or `None` at the end of an array or object.
    fn next(&mut self, depth: usize) -> Result<Option<Node>, Diagnostic> {
        self.take(self.unread.find(|it| !matches!(it, ' ' | '\t' | '\r' | '\n' | ',' | ':')).unwrap_or(0));
        let place = self.place;
        // A bracket is no scalar, and is one byte long.
        let content = match self.take(scan::value(self.unread.as_bytes(), 0, 0).unwrap_or(1)) {
            "]" | "}" | "" => return Ok(None),
            "[" | "{" if depth == MAX_DEPTH => return Err(too_deep(place)),
            "[" => Content::List(std::iter::from_fn(|| self.next(depth + 1).transpose()).collect::<Result<_, _>>()?),
            "{" => {
                let mut members = Vec::new();
                while let Some(Node { content: Content::Scalar { text: key, .. }, place }) = self.next(depth + 1)? {
                    members.extend(self.next(depth + 1)?.map(|value| Member { key, place, value }));
                }
                mapping(members, Vec::new(), self.found)
            }
            string if string.starts_with('"') => {
                let broken = || Diagnostic::error(place, "a string has a `\\u` escape that is no character");
                Content::Scalar { text: scan::text(string.as_bytes()).ok_or_else(broken)?.into(), plain: false }
            }
            other => Content::Scalar { text: other.into(), plain: true },
        };
        Ok(Some(Node { place, content }))
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, unread) = self.unread.split_at_checked(bytes).unwrap_or_default();
        for character in taken.chars() {
            self.place = match character {
                '\n' => Place { line: self.place.line + 1, column: 1 },
                _ => Place { column: self.place.column + 1, ..self.place },
            };
        }
        self.unread = unread;
        taken
    }
}
