//! The `deephub` block: endpoints of an API, beyond or in place of omlox's own.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Pattern, Topic};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct DeepHubConfig {
    /// Endpoints that carry many resources. Under `_OWN` only what `own` lists is allowed there.
    pub collections: Vec<Collection>,
    /// Endpoints of one resource, whose written bodies are checked under `_OWN`.
    pub items: Vec<Item>,
    /// Paths whose last segment is an endpoint's name where an id could stand. No placeholder matches it.
    pub reserved: Vec<Pattern>,
    /// Topics of the socket whose items have an owner.
    pub topics: Vec<Topic>,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Collection {
    pub path: Pattern,
    /// The member of each resource that holds its id.
    pub owner_field: String,
    /// The list of the ownership claim that the id must be in.
    pub claim_list: String,
    /// Default `[read]`.
    #[serde(default = "only_read")]
    pub own: Vec<Operation>,
    #[serde(default)]
    pub references: Vec<Reference>,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Item {
    pub path: Pattern,
    /// A member of the body that must be owned if it is there.
    pub owner_field: String,
    pub claim_list: String,
    #[serde(default)]
    pub references: Vec<Reference>,
}

#[derive(Clone, Copy, Deserialize, Eq, JsonSchema, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    /// GET and HEAD, with the answer filtered.
    Read,
    /// POST of one object with an owned id.
    Create,
    /// PUT of an array in which every object has an owned id.
    Batch,
}

/// A further member of a written resource that names other resources.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Reference {
    pub field: String,
    pub claim_list: String,
    /// Default: either.
    pub holds: Option<Holds>,
    /// Refuse a resource that lacks the member.
    #[serde(default)]
    pub required: bool,
    /// Check only callers whose token has the list.
    #[serde(default)]
    pub only_if_claimed: bool,
}

#[derive(Clone, Copy, Deserialize, Eq, JsonSchema, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum Holds {
    Id,
    List,
}

impl Reference {
    /// Of an omlox location or proximity.
    pub(super) fn source() -> Self {
        let (field, claim_list) = ("source".into(), "source_ids".into());
        Self { field, claim_list, holds: Some(Holds::Id), required: true, only_if_claimed: true }
    }

    /// Without this check, a trackable's owner could attach a foreign tag and read its position.
    pub(super) fn location_providers() -> Self {
        let (field, claim_list) = ("location_providers".into(), "provider_ids".into());
        Self { field, claim_list, holds: Some(Holds::List), required: false, only_if_claimed: false }
    }
}

fn only_read() -> Vec<Operation> {
    vec![Operation::Read]
}
