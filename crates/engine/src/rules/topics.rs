//! What is known of a socket's topics: a model's own, and those that the configuration adds.

use serde::Deserialize;

use super::Reference;
use crate::base::OwnerField;
use crate::stream::Shape;

const GEOJSON: &str = ":geojson";

#[derive(Clone, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Topic {
    pub name: String,
    /// Where each item holds its id: a member, or a way down such as `collisions[].id`, of which any is enough.
    #[cfg_attr(feature = "tools", schemars(with = "String"))]
    pub owner_field: OwnerField,
    /// The list of the ownership claim that the id must be in.
    pub claim_list: String,
    /// The member of a subscribe's `params` that asks for one id, or for a list of them.
    pub owner_parameter: Option<String>,
    /// Whether there is a topic `<name>:geojson` with the same items as Features.
    #[serde(default)]
    pub geojson: bool,
    #[serde(default)]
    pub other_ids: Vec<OtherId>,
    /// They must be owned in items that are published under `_OWN`, and holes hold for them.
    #[serde(default)]
    pub references: Vec<Reference>,
}

/// A further id of a topic's items. It stands in for the owner under a rule that ends in its placeholder.
#[derive(Clone, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct OtherId {
    /// Without the colon. Of several ids with one placeholder, any that is owned is enough.
    pub placeholder: String,
    /// Default: the placeholder plus `s`.
    pub claim_list: Option<String>,
    #[cfg_attr(feature = "tools", schemars(with = "String"))]
    pub field: OwnerField,
}

/// Of two entries with one name the first counts.
pub struct Topics(pub(crate) Vec<Topic>);

impl Topics {
    pub fn find(&self, name: &str) -> Option<&Topic> {
        let base = base_of(name);
        self.0.iter().find(|topic| topic.name == name || (topic.geojson && base == Some(&topic.name)))
    }

    pub fn all(&self) -> &[Topic] {
        &self.0
    }
}

/// The topic whose GeoJSON form `name` is.
pub fn base_of(name: &str) -> Option<&str> {
    name.strip_suffix(GEOJSON).filter(|base| !base.is_empty())
}

/// The topic says what its items are, so that what an owner writes into one cannot.
pub fn shape_of(name: &str) -> Shape {
    if base_of(name).is_some() { Shape::GeoJson } else { Shape::Plain }
}
