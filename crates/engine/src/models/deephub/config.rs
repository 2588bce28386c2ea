//! The `deephub` block: endpoints of an API, beyond or in place of omlox's own.

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::rules::{Collection, ItemEndpoint, Pattern, Segment, Topic};

#[derive(Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct DeepHubConfig {
    /// Endpoints that carry many resources. Under `_OWN` only what `own` lists is allowed there.
    pub collections: Vec<Collection>,
    /// Endpoints of one resource, whose written bodies are checked under `_OWN`.
    pub items: Vec<ItemEndpoint>,
    /// Paths whose last segment is an endpoint's name where an id could stand. No placeholder matches it.
    #[serde(deserialize_with = "reserved_paths")]
    pub reserved: Vec<Pattern>,
    /// Topics of the socket whose items have an owner.
    pub topics: Vec<Topic>,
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
