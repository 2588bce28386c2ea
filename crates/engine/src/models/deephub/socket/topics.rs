//! What is known of the hub's topics: omlox's own, and those that the configuration adds.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::base::json::OwnerField;
use crate::models::deephub::Reference;
use crate::stream::Shape;

const GEOJSON: &str = ":geojson";

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Topic {
    pub name: String,
    /// Where each item holds its id: a member, or a way down such as `collisions[].id`, of which any is enough.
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
    /// They must be owned in items that are published under `_OWN`, and holes hold for them.
    #[serde(default)]
    pub references: Vec<Reference>,
}

/// A further id of a topic's items. It stands in for the owner under a rule that ends in its placeholder.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OtherId {
    /// Without the colon. Of several ids with one placeholder, any that is owned is enough.
    pub placeholder: String,
    /// Default: the placeholder plus `s`.
    pub claim_list: Option<String>,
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
pub fn base_of(name: &str) -> Option<&str> {
    name.strip_suffix(GEOJSON).filter(|base| !base.is_empty())
}

/// The topic says what its items are, so that what an owner writes into one cannot.
pub(super) fn shape_of(name: &str) -> Shape {
    if base_of(name).is_some() { Shape::GeoJson } else { Shape::Plain }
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
    let other = |placeholder: &str, field, list: &str| OtherId {
        placeholder: placeholder.into(),
        claim_list: Some(list.into()),
        field: OwnerField::named(field),
    };
    let with = |references, topic: Option<Topic>| Some(Topic { references, ..topic? });
    let updates = |name| {
        let topic = with(Reference::of_location(), topic(name, "provider_id", "provider_ids", "provider_id"))?;
        Some(Topic { other_ids: vec![other("source_id", "source", "source_ids")], ..topic })
    };
    let movers = [("provider_id", "provider_ids"), ("trackable_id", "trackable_ids"), ("trackables", "trackable_ids")];
    let other_ids = ["provider_id", "trackable_id"].map(|name| movers.map(|(field, list)| other(name, field, list)));
    let named = movers.into_iter().chain([("fence_id", "fence_ids")]).filter_map(|(at, list)| Reference::ids(at, list));
    let fence_events = topic("fence_events", "fence_id", "fence_ids", "fence_id");
    let fence_events = with(named.chain(Reference::of_motion()).collect(), fence_events);
    let changes =
        |kind, references| with(references, topic(&format!("{kind}_changes"), "id", &format!("{kind}_ids"), "id"));
    [
        updates("location_updates"),
        updates("proximity_updates"),
        with(Reference::of_motion(), topic("trackable_motions", "id", "trackable_ids", "id")),
        fence_events.map(|topic| Topic { other_ids: other_ids.concat(), ..topic }),
        topic("collision_events", "collisions[].id", "trackable_ids", "collision_id_1"),
        changes("provider", Vec::new()),
        changes("trackable", Reference::of_trackable()),
        changes("fence", Reference::of_fence()),
        changes("zone", Reference::of_zone()),
        changes("anchor", Reference::of_anchor()),
    ]
}
