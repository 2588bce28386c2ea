//! omlox's own endpoints and topics, and the members by which its resources name each other.

use super::geometry::{FENCE, ZONE};
use super::{DeepHubConfig, VERSIONS};
use crate::authz::Extent;
use crate::base::OwnerField;
use crate::rules::{
    Collection, Contents, Conventions, Endpoints, Holds, IdPath, IdPathKind, ItemEndpoint, Operation, OtherId, Pattern,
    Reference, Topic, Topics,
};

static CONVENTIONS: Conventions = Conventions {
    versions: &VERSIONS,
    position_topics: &["location_updates", "trackable_motions"],
    has_positions: |topic| !topic.ends_with("_changes"),
    shown_at,
};

/// Each kind's path, and the name of its id.
const RESOURCES: [(&str, &str); 5] = [
    ("zones", "zone_id"),
    ("fences", "fence_id"),
    ("trackables", "trackable_id"),
    ("providers", "provider_id"),
    ("anchors", "anchor_id"),
];

/// Besides each kind's `summary`.
const RESERVED: [&str; 8] = [
    "zones/fromlocal",
    "fences/fromlocal",
    "providers/locations",
    "providers/proximities",
    "trackables/motions",
    "trackables/rules",
    "health/zones/summary",
    "health/sources/summary",
];

/// The paths besides a resource's own at which a role can name it, with the claim list of their id.
const ID_PATHS: [(&str, &str, IdPathKind); 4] = [
    ("providers/:id/location", "provider_ids", IdPathKind::Position),
    ("trackables/:id/motion", "trackable_ids", IdPathKind::Position),
    ("trackables/:id/location", "trackable_ids", IdPathKind::Position),
    // A location's `source` is the id of its zone.
    ("zones/:id", "source_ids", IdPathKind::Resource),
];

/// The operator's entries stand ahead of the built-in ones, and so replace them.
pub(super) fn endpoints(config: &DeepHubConfig) -> Endpoints {
    let topics = config.topics.iter().cloned().chain(topics().into_iter().flatten());
    let (mut endpoints, mut id_paths) = (Endpoints::new(&CONVENTIONS, Topics(topics.collect())), Vec::new());
    let mut add = |source: &DeepHubConfig| endpoints.add(&source.collections, &source.items, &source.reserved);
    add(config);
    for version in VERSIONS {
        add(&endpoints_of(version));
        for (rest, list, kind) in ID_PATHS {
            id_paths.extend(path_in(version, rest).and_then(|path| IdPath::new(&path, 2, list, kind)));
        }
    }
    endpoints.finish(&config.collections, id_paths)
}

fn path_in(version: &str, rest: &str) -> Option<Pattern> {
    Pattern::parse(format!("/{version}/{rest}").into()).ok()
}

fn shown_at<'a>(segments: &[&'a str]) -> Option<(Vec<&'a str>, Extent)> {
    let &[version, kind, _, below] = segments else { return None };
    let ([first, second], extent) = match (kind, below) {
        _ if !VERSIONS.contains(&version) => return None,
        ("fences" | "trackables", "locations") => (["providers", "locations"], Extent::List),
        ("fences", "motions") => (["trackables", "motions"], Extent::List),
        ("fences" | "trackables", "providers")
        | ("fences" | "providers", "trackables")
        | ("providers" | "trackables", "fences") => ([below, "summary"], Extent::List),
        ("trackables", "location") => (["providers", "locations"], Extent::One),
        ("trackables", "motion") => (["trackables", "motions"], Extent::One),
        _ => return None,
    };
    Some((vec![version, first, second], extent))
}

fn endpoints_of(version: &str) -> DeepHubConfig {
    use Contents::{Area, Other, Positions};
    use Operation::{Batch, Create, Read};

    let path = |rest: &str| path_in(version, rest);
    let item = |rest: &str, field: &str, list: &str, references: &[Reference], contents| {
        let (owner_field, claim_list) = (OwnerField::named(field), list.into());
        Some(ItemEndpoint { path: path(rest)?, owner_field, claim_list, references: references.into(), contents })
    };
    let collection = |own: &[Operation], item: Option<ItemEndpoint>| {
        let ItemEndpoint { path, owner_field, claim_list, references, contents } = item?;
        Some(Collection { path, owner_field, claim_list, own: own.into(), geojson: false, references, contents })
    };
    let location = |rest| item(rest, "provider_id", "provider_ids", &location_references(), Positions);
    let mut collections = vec![
        collection(&[Read, Batch], location("providers/locations")),
        collection(&[Batch], location("providers/proximities")),
        collection(&[Read], item("trackables/motions", "id", "trackable_ids", &motion_references(), Positions)),
    ];
    let mut items = vec![
        location("providers/:provider_id/location"),
        location("providers/:provider_id/proximity"),
        item("zones/:zone_id/fence", "id", "fence_ids", &fence_references(), Area(&FENCE)),
    ];
    let mut reserved: Vec<_> = RESERVED.into_iter().map(path).collect();
    for (kind, id) in RESOURCES {
        let (list, summary) = (format!("{id}s"), format!("{kind}/summary"));
        let (references, contents) = match kind {
            "zones" => (zone_references(), Area(&ZONE)),
            "fences" => (fence_references(), Area(&FENCE)),
            "trackables" => (trackable_references(), Other),
            "anchors" => (fence_references(), Other),
            _ => (Vec::new(), Other),
        };
        let at = |rest: &str| item(rest, "id", &list, &references, contents);
        collections.extend([collection(&[Read, Create], at(kind)), collection(&[Read], at(&summary))]);
        items.push(at(&format!("{kind}/:{id}")));
        reserved.push(path(&summary));
    }
    DeepHubConfig {
        collections: collections.into_iter().flatten().collect(),
        items: items.into_iter().flatten().collect(),
        reserved: reserved.into_iter().flatten().collect(),
        topics: Vec::new(),
    }
}

fn topics() -> [Option<Topic>; 10] {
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
        let topic = with(location_references(), topic(name, "provider_id", "provider_ids", "provider_id"))?;
        Some(Topic { other_ids: vec![other("source_id", "source", "source_ids")], ..topic })
    };
    let movers = [("provider_id", "provider_ids"), ("trackable_id", "trackable_ids"), ("trackables", "trackable_ids")];
    let other_ids = ["provider_id", "trackable_id"].map(|name| movers.map(|(field, list)| other(name, field, list)));
    let named = movers.into_iter().chain([("fence_id", "fence_ids")]).filter_map(|(at, list)| Reference::ids(at, list));
    let fence_events = topic("fence_events", "fence_id", "fence_ids", "fence_id");
    let fence_events = with(named.chain(motion_references()).collect(), fence_events);
    let changes =
        |kind, references| with(references, topic(&format!("{kind}_changes"), "id", &format!("{kind}_ids"), "id"));
    [
        updates("location_updates"),
        updates("proximity_updates"),
        with(motion_references(), topic("trackable_motions", "id", "trackable_ids", "id")),
        fence_events.map(|topic| Topic { other_ids: other_ids.concat(), ..topic }),
        topic("collision_events", "collisions[].id", "trackable_ids", "collision_id_1"),
        changes("provider", Vec::new()),
        changes("trackable", trackable_references()),
        changes("fence", fence_references()),
        changes("zone", zone_references()),
        changes("anchor", fence_references()),
    ]
}

/// Of a location or a proximity. A hub moves the `trackables`, and tells which fences they have left.
fn location_references() -> Vec<Reference> {
    let source =
        Reference { required: true, only_if_claimed: true, ..Reference::member("source", "source_ids", Holds::Id) };
    vec![source, Reference::member("trackables", "trackable_ids", Holds::List)]
}

/// Of a trackable's motion.
fn motion_references() -> Vec<Reference> {
    let source =
        Reference::ids("location.source", "source_ids").map(|source| Reference { only_if_claimed: true, ..source });
    let named = [
        Reference::ids("location.provider_id", "provider_ids"),
        Reference::ids("location.trackables", "trackable_ids"),
    ];
    named.into_iter().chain([source]).flatten().collect()
}

/// A trackable's owner could else attach a foreign tag and read its position.
fn trackable_references() -> Vec<Reference> {
    vec![Reference::member("location_providers", "provider_ids", Holds::List)]
}

/// A zone takes the locations whose `source` is its `foreign_id`, and a mobile one follows a tag or a trackable.
fn zone_references() -> Vec<Reference> {
    let followed = [("providers", "provider_ids"), ("trackables", "trackable_ids")]
        .map(|(kind, list)| Reference::ids(&format!(r#"properties["com.hdm.hub.zone.autozoneupdate.{kind}"]"#), list));
    followed.into_iter().flatten().chain([Reference::member("foreign_id", "source_ids", Holds::Id)]).collect()
}

/// Of a fence or an anchor.
fn fence_references() -> Vec<Reference> {
    vec![Reference::member("zone_id", "zone_ids", Holds::Id)]
}
