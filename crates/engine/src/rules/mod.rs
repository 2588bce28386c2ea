//! The language of roles, paths and permissions, and its one evaluator.
//!
//! A model describes its API as [`Endpoints`], and compiles a policy file into a [`RuleSet`]. The [`Evaluator`] finds
//! the rules that match a path. Their union, [`Entitlements`], judges the items of lists, bodies and messages.

mod body;
mod description;
mod endpoints;
mod entitlements;
mod evaluator;
mod file;
mod holes;
mod ids;
mod index;
mod pattern;
mod permission;
#[cfg(feature = "tools")]
mod privilege;
mod reading;
mod role;
mod suspect;
mod topics;
mod written;

pub use description::{Collection, ItemEndpoint, Operation, Reference};
pub use description::{Contents, Geometry, Holds};
pub use endpoints::Conventions;
pub use endpoints::{Endpoint, Endpoints};
#[cfg(test)]
pub use entitlements::topic_rule;
pub use entitlements::{Entitlements, MAX_CHECKED, Miss};
pub use evaluator::{Evaluator, Inspection};
pub use file::compile;
pub use ids::{IdPath, IdPathKind};
pub use index::Lookup;
pub use pattern::{Pattern, Segment};
pub use permission::{Permission, Rights, Scope, Verb};
#[cfg(feature = "tools")]
pub use privilege::{Action, Privilege};
pub use reading::Reading;
pub use role::*;
pub use topics::{OtherId, Topic, Topics};
pub use topics::{base_of, shape_of};
