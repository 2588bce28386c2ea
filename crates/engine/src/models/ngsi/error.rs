//! Why a request has no one meaning, or reaches past the entities that it names.

use super::expression::MAX_DEPTH;
use super::id::MAX_ID_BYTES;
use crate::base::{Denial, Reason};

/// It never quotes the request: a name in it is one of the API's own.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum NgsiError {
    #[error("the query is not UTF-8")]
    QueryNotText,
    #[error("the query repeats a parameter")]
    RepeatedParameter,
    #[error("the query has a parameter that NGSI-LD does not define in this spelling")]
    UnknownParameter,
    #[error("some brokers would read `q` from the request's host or path")]
    HiddenParameter,
    #[error("the body has a member that NGSI-LD does not define there under this short name")]
    UnknownMember,
    #[error("the body's context gives `{0}` another meaning")]
    RedefinedMember(&'static str),
    #[error("`{0}` is malformed, or brokers would read it differently")]
    Malformed(&'static str),
    #[error("an expression has more than {MAX_DEPTH} levels of brackets")]
    TooDeep,
    #[error("this subscription's `{0}` has a `|`, so put brackets around all of it")]
    Unbracketed(&'static str),
    #[error("a change of `timeInterval` must state `q` too; without one, subscribe anew")]
    IntervalWithoutQuery,
    #[error("`join` brings in linked entities, which the caller may not be allowed to read")]
    Join,
    #[error("`{{…}}` reads a linked entity, which the caller may not be allowed to read")]
    LinkedEntity,
    #[error("an entity, a query or a subscription must be a JSON object")]
    NotAnEntity,
    #[error("a batch must be a JSON array")]
    NotAList,
    #[error("the batch is empty")]
    EmptyBatch,
    #[error("an entity may have no JSON-LD keyword but `@id`, `@type` and `@context`")]
    Keyword,
    #[error("a context may not give a JSON-LD keyword another name")]
    KeywordAlias,
    #[error("an entity needs exactly one of `id` and `@id`")]
    NoSingleId,
    #[error("the body's `id` is not the path's")]
    OtherId,
    #[error("an entity's id must be a string that is not empty")]
    IdNotText,
    #[error("an entity's id must be an absolute URI")]
    IdNotUri,
    #[error("an entity's id may have at most {MAX_ID_BYTES} bytes")]
    IdTooLong,
    #[error("an entity's id may not hold `,` or `'`, since brokers cannot look it up")]
    IdWithDelimiter,
    #[error("the core context would expand this entity's id to another")]
    IdWithCorePrefix,
    #[error("an entity's id holds a `%` escape that a second decoding would make another id")]
    IdEncodedTwice,
    #[error("the request's context could expand an entity's id to another; use a URL or `urn:ngsi-ld:…`")]
    IdUnderContext,
    #[error("some brokers would take a slash in this id or name for a part of the path")]
    OtherRoute,
}

impl From<NgsiError> for Denial {
    fn from(error: NgsiError) -> Self {
        let reason = match error {
            NgsiError::Join | NgsiError::LinkedEntity => Reason::NoRight,
            NgsiError::IdUnderContext | NgsiError::KeywordAlias | NgsiError::RedefinedMember(_) => {
                Reason::UnknownContext
            }
            _ => Reason::BadRequest,
        };
        reason.because(error.to_string())
    }
}
