//! Reads JSON so that no other reader can take it for something else.
//!
//! - [`scan`] checks JSON in place, and [`Node`] looks into what has been checked.
//! - [`ClientObject`] gives a member of what a client sent only if the service cannot read it differently.
//! - [`strict_value`] parses a small document whole, and refuses every repeated key.

mod client;
mod field;
mod node;
#[cfg(test)]
pub(crate) mod random;
pub mod scan;
mod strict;

use std::fmt;

pub use client::{ClientObject, document, is_spelling_of};
pub use field::{OwnerField, Step};
pub(crate) use node::Author;
pub use node::{Node, Owner, id_of};
pub use strict::{bounded_value, strict_value};

/// The deepest nesting that is read, whatever limit is asked for. It is also `serde_json`'s.
pub const MAX_DEPTH: usize = 127;

/// Why a document was not read. It never quotes the document.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum JsonError {
    Malformed,
    NotUtf8,
    Incomplete,
    TooDeep,
    TooManyObjects,
    ItemTooLarge,
    /// Neither an array nor a FeatureCollection.
    UnknownShape,
    NotAnObject,
    RepeatedMember,
    MemberInOtherCase,
    AmbiguousId,
}

impl fmt::Display for JsonError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Malformed => "it is not valid JSON",
            Self::NotUtf8 => "it is not valid UTF-8",
            Self::Incomplete => "the JSON breaks off",
            Self::TooManyObjects => "it has more objects and arrays than `limits.body_bytes` allows",
            Self::TooDeep => "the JSON is nested deeper than `limits.json_depth`",
            Self::ItemTooLarge => "an item is larger than `limits.item_bytes`",
            Self::UnknownShape => "it is neither an array nor a FeatureCollection",
            Self::NotAnObject => "a JSON object was expected",
            Self::RepeatedMember => "a member comes twice",
            Self::MemberInOtherCase => "a member comes in another spelling",
            Self::AmbiguousId => "an id comes twice, under another spelling of its name, or as no string or integer",
        })
    }
}

impl std::error::Error for JsonError {}

#[cfg(test)]
mod tests;
