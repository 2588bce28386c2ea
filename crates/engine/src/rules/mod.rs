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
mod privilege;
mod reading;
mod role;
mod suspect;
mod topics;
mod written;

pub use description::{Collection, ItemEndpoint, Operation, Reference};
pub(crate) use description::{Contents, Geometry, Holds};
pub(crate) use endpoints::Conventions;
pub use endpoints::{Endpoint, Endpoints};
#[cfg(test)]
pub(crate) use entitlements::topic_rule;
pub(crate) use entitlements::{Entitlements, MAX_CHECKED, Miss};
pub(crate) use evaluator::{Evaluator, Inspection};
pub(crate) use file::compile;
pub(crate) use ids::{IdPath, IdPathKind};
pub use index::Lookup;
pub use pattern::{Pattern, PatternError, Segment};
pub use permission::{Permission, Rights, Scope, Verb};
pub use privilege::{Action, OwnedIds, Privilege};
pub(crate) use reading::Reading;
pub use role::{GUEST, PathRule, Role, RuleSet};
pub use topics::{OtherId, Topic, Topics};
pub(crate) use topics::{base_of, shape_of};
