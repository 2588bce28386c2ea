//! Why a request has no one meaning, or reaches past the entities that it names.

use std::fmt;

use super::expression::MAX_DEPTH;
use super::id::MAX_ID_BYTES;
use crate::{Denial, Reason};

/// It never quotes the request: a name in it is one of the API's own.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum NgsiError {
    QueryNotText,
    RepeatedParameter,
    UnknownParameter,
    HiddenParameter,
    UnknownMember,
    RedefinedMember(&'static str),
    Malformed(&'static str),
    TooDeep,
    Unbracketed(&'static str),
    IntervalWithoutQuery,
    Join,
    LinkedEntity,
    NotAnEntity,
    NotAList,
    EmptyBatch,
    Keyword,
    KeywordAlias,
    NoSingleId,
    OtherId,
    IdNotText,
    IdNotUri,
    IdTooLong,
    IdWithDelimiter,
    IdWithCorePrefix,
    IdEncodedTwice,
    IdUnderContext,
    OtherRoute,
}

impl fmt::Display for NgsiError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::QueryNotText => "the query is not UTF-8",
            Self::RepeatedParameter => "the query repeats a parameter",
            Self::UnknownParameter => "the query has a parameter that NGSI-LD does not define in this spelling",
            Self::HiddenParameter => "some brokers would read `q` from the request's host or path",
            Self::UnknownMember => "the body has a member that NGSI-LD does not define there under this short name",
            Self::RedefinedMember(name) => return write!(f, "the body's context gives `{name}` another meaning"),
            Self::Malformed(name) => return write!(f, "`{name}` is malformed, or brokers would read it differently"),
            Self::TooDeep => return write!(f, "an expression has more than {MAX_DEPTH} levels of brackets"),
            Self::Unbracketed(name) => {
                return write!(f, "this subscription's `{name}` has a `|`, so put brackets around all of it");
            }
            Self::IntervalWithoutQuery => "a change of `timeInterval` must state `q` too; without one, subscribe anew",
            Self::Join => "`join` brings in linked entities, which the caller may not be allowed to read",
            Self::LinkedEntity => "`{…}` reads a linked entity, which the caller may not be allowed to read",
            Self::NotAnEntity => "an entity, a query or a subscription must be a JSON object",
            Self::NotAList => "a batch must be a JSON array",
            Self::EmptyBatch => "the batch is empty",
            Self::Keyword => "an entity may have no JSON-LD keyword but `@id`, `@type` and `@context`",
            Self::KeywordAlias => "a context may not give a JSON-LD keyword another name",
            Self::NoSingleId => "an entity needs exactly one of `id` and `@id`",
            Self::OtherId => "the body's `id` is not the path's",
            Self::IdNotText => "an entity's id must be a string that is not empty",
            Self::IdNotUri => "an entity's id must be an absolute URI",
            Self::IdTooLong => return write!(f, "an entity's id may have at most {MAX_ID_BYTES} bytes"),
            Self::IdWithDelimiter => "an entity's id may not hold `,` or `'`, since brokers cannot look it up",
            Self::IdWithCorePrefix => "the core context would expand this entity's id to another",
            Self::IdEncodedTwice => "an entity's id holds a `%` escape that a second decoding would make another id",
            Self::IdUnderContext => {
                "the request's context could expand an entity's id to another; use a URL or `urn:ngsi-ld:…`"
            }
            Self::OtherRoute => "some brokers would take a slash in this id or name for a part of the path",
        })
    }
}

impl std::error::Error for NgsiError {}

impl From<NgsiError> for Denial {
    fn from(fault: NgsiError) -> Self {
        let reason = match fault {
            NgsiError::Join | NgsiError::LinkedEntity => Reason::NoRight,
            NgsiError::IdUnderContext | NgsiError::KeywordAlias | NgsiError::RedefinedMember(_) => {
                Reason::UnknownContext
            }
            _ => Reason::BadRequest,
        };
        reason.because(fault.to_string())
    }
}
