//! What is known of the hub's topics: omlox's own, and those that the configuration adds.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::json::OwnerField;
use crate::model::deephub::Reference;

const GEOJSON: &str = ":geojson";

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Topic {
    pub name: String,
    /// Where each item holds its id: a member, or a way down such as `collisions[0].id`.
    #[schemars(with = "String")]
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
    /// Checked in items that are published under `_OWN`.
    #[serde(default)]
    pub references: Vec<Reference>,
}

/// A further id of a topic's items. It stands in for the owner under a rule that ends in its placeholder.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OtherId {
    /// Without the colon. Its claim list is this name plus `s`.
    pub placeholder: String,
    #[schemars(with = "String")]
    pub field: OwnerField,
}

/// Of two entries with one name the first counts, so the operator's stand ahead of the built-in ones.
pub struct Topics(Vec<Topic>);

impl Topics {
    pub fn new(configured: &[Topic]) -> Self {
        Self(configured.iter().cloned().chain(omlox().into_iter().flatten()).collect())
    }

    pub fn find(&self, name: &str) -> Option<&Topic> {
        let base = base_of(name);
        self.0.iter().find(|topic| topic.name == name || (topic.geojson && base == Some(&topic.name)))
    }

    pub fn all(&self) -> &[Topic] {
        &self.0
    }
}

/// The topic whose GeoJSON form `name` is.
pub(super) fn base_of(name: &str) -> Option<&str> {
    name.strip_suffix(GEOJSON).filter(|base| !base.is_empty())
}

fn omlox() -> [Option<Topic>; 10] {
    let topic = |name: &str, field: &str, list: &str, parameter: &str| {
        Some(Topic {
            name: name.into(),
            owner_field: OwnerField::parse(field)?,
            claim_list: list.into(),
            owner_parameter: Some(parameter.into()),
            geojson: matches!(name, "location_updates" | "fence_events" | "trackable_motions"),
            other_ids: Vec::new(),
            references: Vec::new(),
        })
    };
    let other = |placeholder: &str, field| OtherId { placeholder: placeholder.into(), field: OwnerField::named(field) };
    let updates = |name| {
        let topic = topic(name, "provider_id", "provider_ids", "provider_id")?;
        Some(Topic { other_ids: vec![other("source_id", "source")], references: vec![Reference::source()], ..topic })
    };
    let other_ids = ["provider_id", "trackable_id"].map(|id| other(id, id)).into();
    let changes = |kind| topic(&format!("{kind}_changes"), "id", &format!("{kind}_ids"), "id");
    [
        updates("location_updates"),
        updates("proximity_updates"),
        topic("trackable_motions", "id", "trackable_ids", "id"),
        topic("fence_events", "fence_id", "fence_ids", "fence_id").map(|topic| Topic { other_ids, ..topic }),
        topic("collision_events", "collisions[0].id", "trackable_ids", "collision_id_1"),
        changes("provider"),
        changes("trackable"),
        changes("fence"),
        changes("zone"),
        changes("anchor"),
    ]
}
