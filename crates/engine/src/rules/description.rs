//! How an endpoint is described, by the configuration or by a model.

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::{Evaluator, Pattern, Segment};
use crate::base::OwnerField;
use crate::base::json::Node;

#[derive(Clone, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Collection {
    pub path: Pattern,
    /// Where each resource holds its id: a member, or a way down such as `owner.id`.
    pub owner_field: OwnerField,
    /// The list of the ownership claim that the id must be in.
    #[serde(deserialize_with = "list_name")]
    pub claim_list: String,
    /// Default `[read]`.
    #[serde(default = "only_read")]
    pub own: Vec<Operation>,
    /// Whether the items are GeoJSON Features, with their ids in `properties`.
    #[serde(default)]
    pub geojson: bool,
    #[serde(default)]
    pub references: Vec<Reference>,
    #[serde(skip)]
    pub(crate) contents: Contents,
}

#[derive(Clone, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema), schemars(rename = "Item"))]
#[serde(deny_unknown_fields)]
pub struct ItemEndpoint {
    pub path: Pattern,
    /// A member of the body, or a way down such as `owner.id`, that must be owned if it is there.
    pub owner_field: OwnerField,
    #[serde(deserialize_with = "list_name")]
    pub claim_list: String,
    #[serde(default)]
    pub references: Vec<Reference>,
    #[serde(skip)]
    pub(crate) contents: Contents,
}

#[derive(Clone, Copy, Deserialize, Eq, PartialEq)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    /// GET and HEAD, with the response filtered.
    Read,
    /// POST of one object with an owned id.
    Create,
    /// PUT of an array in which every object has an owned id.
    Batch,
}

/// What a built-in endpoint carries, where that makes a difference.
#[derive(Clone, Copy, Default)]
pub enum Contents {
    Positions,
    Area(&'static Geometry),
    #[default]
    Other,
}

/// Keeps an owner from widening an area to the whole world, and then reading what is inside.
pub struct Geometry {
    /// The members that say where the area is, and how far it reaches.
    pub members: &'static [&'static str],
    /// Whether a resource has any of them.
    pub is_set: fn(Node<'_>) -> bool,
    /// Whether the caller may read what is inside the area with this id.
    pub may_read_inside: fn(Evaluator<'_>, &str) -> bool,
}

/// A further member of a resource that names other resources. It must be owned in what is written under `_OWN`, and
/// a hole for one of its ids holds for the resource.
#[derive(Clone, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Reference {
    /// A member, or a way down such as `owner.id` or `stops[].depot`.
    pub field: OwnerField,
    #[serde(deserialize_with = "list_name")]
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

#[derive(Clone, Copy, Deserialize, Eq, PartialEq)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Holds {
    Id,
    List,
}

impl Contents {
    pub(super) fn has_positions(self) -> bool {
        matches!(self, Self::Positions)
    }

    pub(super) fn geometry(self) -> Option<&'static Geometry> {
        if let Self::Area(geometry) = self { Some(geometry) } else { None }
    }
}

impl ItemEndpoint {
    /// Which segment of the path is the resource's id.
    pub(super) fn id_position(&self) -> Option<usize> {
        let own = Segment::Placeholder(self.claim_list.strip_suffix('s').unwrap_or_default());
        let last = self.path.segments().enumerate().last().filter(|(_, last)| matches!(last, Segment::Placeholder(_)));
        // The `owner_field` of a path such as `/orders/:order_id` may be that of its customer.
        let is_id = |_: &usize| &*self.owner_field.member == "id" && self.owner_field.below.is_empty();
        self.path.segments().position(|segment| segment == own).or(last.map(|(position, _)| position).filter(is_id))
    }
}

impl Reference {
    /// One id, or a list of them.
    pub(crate) fn ids(field: &str, claim_list: &str) -> Option<Self> {
        Some(Self::to(OwnerField::parse(field)?, claim_list))
    }

    pub(super) fn to(field: OwnerField, claim_list: &str) -> Self {
        Self { field, claim_list: claim_list.into(), holds: None, required: false, only_if_claimed: false }
    }

    pub(super) fn holds_list(&self) -> bool {
        self.holds == Some(Holds::List)
    }

    pub(crate) fn member(name: &str, claim_list: &str, holds: Holds) -> Self {
        Self { holds: Some(holds), ..Self::to(OwnerField::named(name), claim_list) }
    }
}

fn only_read() -> Vec<Operation> {
    vec![Operation::Read]
}

fn list_name<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    let name = String::deserialize(from)?;
    if name.is_empty() || name.trim() != name {
        return Err(D::Error::custom("expected the name of a list in the ownership claim, such as `order_ids`"));
    }
    Ok(name)
}
