//! The `deephub` block: endpoints of an API, beyond or in place of omlox's own.

use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::{Pattern, Segment, Topic};
use crate::base::json::OwnerField;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct DeepHubConfig {
    /// Endpoints that carry many resources. Under `_OWN` only what `own` lists is allowed there.
    pub collections: Vec<Collection>,
    /// Endpoints of one resource, whose written bodies are checked under `_OWN`.
    pub items: Vec<Item>,
    /// Paths whose last segment is an endpoint's name where an id could stand. No placeholder matches it.
    #[serde(deserialize_with = "reserved_paths")]
    pub reserved: Vec<Pattern>,
    /// Topics of the socket whose items have an owner.
    pub topics: Vec<Topic>,
}

#[derive(Clone, Deserialize, JsonSchema)]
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
    pub(super) contents: Contents,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Item {
    pub path: Pattern,
    /// A member of the body, or a way down such as `owner.id`, that must be owned if it is there.
    pub owner_field: OwnerField,
    #[serde(deserialize_with = "list_name")]
    pub claim_list: String,
    #[serde(default)]
    pub references: Vec<Reference>,
    #[serde(skip)]
    pub(super) contents: Contents,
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

/// What an endpoint of omlox carries, where that makes a difference.
#[derive(Clone, Copy, Default, Eq, PartialEq)]
pub(super) enum Contents {
    Positions,
    Fence,
    Zone,
    #[default]
    Other,
}

/// A further member of a resource that names other resources. It must be owned in what is written under `_OWN`, and
/// a hole for one of its ids holds for the resource.
#[derive(Clone, Deserialize, JsonSchema)]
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

#[derive(Clone, Copy, Deserialize, Eq, JsonSchema, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum Holds {
    Id,
    List,
}

impl Item {
    /// Which segment of the path is the resource's id.
    pub(super) fn id_position(&self) -> Option<usize> {
        let own = Segment::Placeholder(self.claim_list.strip_suffix('s').unwrap_or_default());
        let last = self.path.segments().enumerate().last().filter(|(_, last)| matches!(last, Segment::Placeholder(_)));
        // The `owner_field` of a path such as `/orders/:order_id` may be that of its customer.
        let is_id = |_: &usize| &*self.owner_field.member == "id" && self.owner_field.below.is_empty();
        self.path.segments().position(|segment| segment == own).or(last.map(|(position, _)| position).filter(is_id))
    }
}

/// The members of omlox's resources that name other resources.
impl Reference {
    /// Of a location or a proximity. A hub moves the `trackables`, and tells which fences they have left.
    pub(super) fn of_location() -> Vec<Self> {
        let source = Self { required: true, only_if_claimed: true, ..Self::member("source", "source_ids", Holds::Id) };
        vec![source, Self::member("trackables", "trackable_ids", Holds::List)]
    }

    /// Of a trackable's motion.
    pub(super) fn of_motion() -> Vec<Self> {
        let source = Self::ids("location.source", "source_ids").map(|source| Self { only_if_claimed: true, ..source });
        let named =
            [Self::ids("location.provider_id", "provider_ids"), Self::ids("location.trackables", "trackable_ids")];
        named.into_iter().chain([source]).flatten().collect()
    }

    /// A trackable's owner could else attach a foreign tag and read its position.
    pub(super) fn of_trackable() -> Vec<Self> {
        vec![Self::member("location_providers", "provider_ids", Holds::List)]
    }

    /// A zone takes the locations whose `source` is its `foreign_id`, and a mobile one follows a tag or a trackable.
    pub(super) fn of_zone() -> Vec<Self> {
        let followed = [("providers", "provider_ids"), ("trackables", "trackable_ids")]
            .map(|(kind, list)| Self::ids(&format!(r#"properties["com.hdm.hub.zone.autozoneupdate.{kind}"]"#), list));
        followed.into_iter().flatten().chain([Self::member("foreign_id", "source_ids", Holds::Id)]).collect()
    }

    pub(super) fn of_fence() -> Vec<Self> {
        vec![Self::member("zone_id", "zone_ids", Holds::Id)]
    }

    pub(super) fn of_anchor() -> Vec<Self> {
        Self::of_fence()
    }

    /// One id, or a list of them.
    pub(super) fn ids(field: &str, claim_list: &str) -> Option<Self> {
        Some(Self::to(OwnerField::parse(field)?, claim_list))
    }

    pub(super) fn to(field: OwnerField, claim_list: &str) -> Self {
        Self { field, claim_list: claim_list.into(), holds: None, required: false, only_if_claimed: false }
    }

    pub(super) fn holds_list(&self) -> bool {
        self.holds == Some(Holds::List)
    }

    fn member(name: &str, claim_list: &str, holds: Holds) -> Self {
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

fn reserved_paths<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Pattern>, D::Error> {
    let paths = Vec::<Pattern>::deserialize(from)?;
    if paths.iter().any(|path| !matches!(path.segments().last(), Some(Segment::Literal(_)))) {
        return Err(D::Error::custom(
            "a reserved path ends in the word that it reserves, as `/api/orders/search` does",
        ));
    }
    Ok(paths)
}
