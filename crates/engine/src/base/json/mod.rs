//! Reads JSON in the three ways that authorization needs.
//!
//! - What a service sends is filtered as a stream, and kept items stay byte for byte: [`ItemFilter`] for a list,
//!   and [`MessageFilter`] for a socket message.
//! - What a client sends is read so that the service cannot read it differently: [`ClientObject`].
//! - Small documents that are needed whole refuse every repeated key: [`strict_value`].

mod carry;
mod client;
mod envelope;
mod field;
mod filter;
mod item;
mod message;
mod node;
pub mod scan;
mod strict;
mod walk;

use std::fmt;

pub use client::{ClientObject, document, is_spelling_of};
pub use envelope::Envelope;
pub use field::{OwnerField, Step};
pub use filter::{ItemAction, ItemFilter, ItemLimits, ItemPolicy, Tally};
pub use item::{Item, Shape, published_items};
pub use message::{MessageFilter, MessagePolicy, PayloadAction};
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
