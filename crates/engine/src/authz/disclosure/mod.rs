//! What a caller who may see only a part of a resource may ask and be told, under every model.
//!
//! A list filter or a [`Receipt`] decides on the items. These rules close the other ways to what it hides.

pub mod cache;
pub(super) mod errors;
pub(super) mod headers;
mod link;
mod query;
mod receipt;
#[cfg(test)]
mod tests;

pub use query::check_query;
pub use receipt::Receipt;
