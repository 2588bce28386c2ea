//! Reads NGSI-LD requests, for every model that guards a context broker. It says what a request is, never whether
//! it is allowed.

mod body;
pub(crate) mod broker;
mod context;
mod core_terms;
mod error;
mod expression;
mod id;
mod members;
mod operation;
mod query;
mod syntax;
mod tenant;

pub use body::{Entity, as_list, check_fragment, id_list, one_or_many, read_body};
pub use context::*;
pub use error::NgsiError;
pub use expression::Language;
pub use id::{MAX_ID_BYTES, check_id, check_path, is_scheme};
pub use members::{check_query_body, check_subscription};
pub use operation::Operation;
pub use query::Query;
pub use syntax::{NULL, is_name};
pub use tenant::{DEFAULT_TENANT, TENANT_HEADER, other_tenant_headers};

/// The segments with which the API's paths start.
pub const ROOT: [&str; 2] = ["ngsi-ld", "v1"];

/// Cuts a path at its first [`ROOT`], into what comes before and what comes after.
pub fn split_at_root<'s, 'a>(segments: &'s [&'a str]) -> Option<(&'s [&'a str], &'s [&'a str])> {
    let position = segments.windows(ROOT.len()).position(|pair| pair == ROOT)?;
    Some((segments.get(..position)?, segments.get(position + ROOT.len()..)?))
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
