//! Reads NGSI-LD requests, for every model that guards a context broker. It says what a request is, never whether
//! it is allowed.

mod body;
mod operation;
mod query;

use std::fmt;

pub use body::{Entity, id_list, one_or_many, read_body};
pub use operation::{Batch, Operation, Temporal};
pub use query::Query;

use crate::{Denial, Reason};

/// The segments with which the API's paths start.
pub const ROOT: [&str; 2] = ["ngsi-ld", "v1"];

/// Cuts a path at its first [`ROOT`], into what comes before and what comes after.
pub fn split_at_root<'s, 'a>(segments: &'s [&'a str]) -> Option<(&'s [&'a str], &'s [&'a str])> {
    let position = segments.windows(ROOT.len()).position(|pair| pair == ROOT)?;
    Some((segments.get(..position)?, segments.get(position + ROOT.len()..)?))
}

/// Why a query or a body has no one meaning. It never quotes the request.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum NgsiFault {
    QueryNotText,
    RepeatedParameter,
    HiddenParameter,
    NotAnEntity,
    NotAList,
    EmptyBatch,
    NoSingleId,
    IdNotText,
}

impl fmt::Display for NgsiFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::QueryNotText => "the query is not UTF-8",
            Self::RepeatedParameter => "the query repeats a parameter",
            Self::HiddenParameter => "some brokers would read a `;` in the query as the start of a parameter",
            Self::NotAnEntity => "an entity must be a JSON object",
            Self::NotAList => "a batch must be a JSON array",
            Self::EmptyBatch => "the batch is empty",
            Self::NoSingleId => "an entity needs exactly one of `id` and `@id`",
            Self::IdNotText => "an entity's id must be a string that is not empty",
        })
    }
}

impl std::error::Error for NgsiFault {}

impl From<NgsiFault> for Denial {
    fn from(fault: NgsiFault) -> Self {
        Reason::BadRequest.because(fault.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_api_starts_after_the_first_root() {
        let path = ["a", "ngsi-ld", "v1", "ngsi-ld", "v1"];
        assert_eq!(split_at_root(&path), Some((&path[..1], &path[3..])));
        assert_eq!(split_at_root(&["ngsi-ld", "v1"]), Some((&[][..], &[][..])));
        assert_eq!(split_at_root(&["ngsi-ld", "x", "v1"]), None);
    }
}
