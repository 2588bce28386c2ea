//! omlox's own endpoints and topics, and the members by which its resources name each other.

use super::geometry::{FENCE, ZONE};
use super::{DeepHubConfig, VERSIONS};
use crate::authz::Extent;
use crate::base::OwnerField;
use crate::base::json::Step;
use crate::rules::Contents::{Area, Other, Positions};
use crate::rules::Operation::{Batch, Create, Read};
use crate::rules::{Conventions, Endpoints, Holds, IdFields, IdPathKind, OtherId, Pattern, Reference, Topic};

static CONVENTIONS: Conventions =
    Conventions { versions: &VERSIONS, position_topics: &["location_updates", "trackable_motions"], shown_at };

const KINDS: [&str; 5] = ["zone", "fence", "trackable", "provider", "anchor"];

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
    let mut endpoints = Endpoints::new(&CONVENTIONS);
    for topic in config.topics.iter().cloned().chain(topics()) {
        let contents = if topic.name.ends_with("_changes") { Other } else { Positions };
        endpoints.add_topic(topic, contents);
    }
    let implied_items: Vec<_> = config.collections.iter().filter_map(|it| endpoints.add_configured(it)).collect();
    for item in &config.items {
        endpoints
            .add_item(item.path.clone(), IdFields::new(item.owner_field.clone(), &item.claim_list, &item.references));
    }
    config.reserved.iter().for_each(|path| endpoints.add_reserved(path.clone()));
    VERSIONS.into_iter().for_each(|version| add_version(&mut endpoints, version));
    implied_items.into_iter().for_each(|(path, fields)| endpoints.add_item(path, fields));
    for version in VERSIONS {
        for (rest, list, kind) in ID_PATHS {
            endpoints.add_id_path(&Pattern::built_in(&format!("/{version}/{rest}")), 2, list, kind);
        }
    }
    endpoints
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

fn add_version(endpoints: &mut Endpoints, version: &str) {
    let path = |rest: &str| Pattern::built_in(&format!("/{version}/{rest}"));
    endpoints.add_collection(path("providers/locations"), location(), &[Read, Batch], false);
    endpoints.add_collection(path("providers/proximities"), location(), &[Batch], false);
    endpoints.add_collection(path("trackables/motions"), motion(), &[Read], false);
    endpoints.add_item(path("providers/:provider_id/location"), location());
    endpoints.add_item(path("providers/:provider_id/proximity"), location());
    endpoints.add_item(path("zones/:zone_id/fence"), resource("fence"));
    RESERVED.into_iter().for_each(|rest| endpoints.add_reserved(path(rest)));
    for kind in KINDS {
        endpoints.add_collection(path(&format!("{kind}s")), resource(kind), &[Read, Create], false);
        endpoints.add_collection(path(&format!("{kind}s/summary")), resource(kind), &[Read], false);
        endpoints.add_item(path(&format!("{kind}s/:{kind}_id")), resource(kind));
        endpoints.add_reserved(path(&format!("{kind}s/summary")));
    }
}

fn topics() -> impl Iterator<Item = Topic> {
    let topic = |name: &str, parameter: &str, IdFields { owner, references, .. }, other_ids| Topic {
        name: name.into(),
        owner_field: owner.field,
        claim_list: owner.claim_list,
        owner_parameter: Some(parameter.into()),
        geojson: matches!(name, "location_updates" | "fence_events" | "trackable_motions"),
        other_ids,
        references,
    };
    let other = |placeholder: &str, field, list: &str| OtherId {
        placeholder: placeholder.into(),
        claim_list: Some(list.into()),
        field: OwnerField::named(field),
    };
    let source = || vec![other("source_id", "source", "source_ids")];
    let movers = [("provider_id", "provider_ids"), ("trackable_id", "trackable_ids"), ("trackables", "trackable_ids")];
    let by_mover = ["provider_id", "trackable_id"].map(|name| movers.map(|(field, list)| other(name, field, list)));
    let named = movers.into_iter().chain([("fence_id", "fence_ids")]);
    let named = named.map(|(field, list)| Reference::new(OwnerField::named(field), list)).chain(motion().references);
    let fence_event = IdFields::new(OwnerField::named("fence_id"), "fence_ids", &named.collect::<Vec<_>>());
    let parties = OwnerField { member: "collisions".into(), below: [Step::Each, Step::Member("id".into())].into() };
    let events = [
        topic("location_updates", "provider_id", location(), source()),
        topic("proximity_updates", "provider_id", location(), source()),
        topic("trackable_motions", "id", motion(), Vec::new()),
        topic("fence_events", "fence_id", fence_event, by_mover.concat()),
        topic("collision_events", "collision_id_1", IdFields::new(parties, "trackable_ids", &[]), Vec::new()),
    ];
    events.into_iter().chain(KINDS.map(|kind| topic(&format!("{kind}_changes"), "id", resource(kind), Vec::new())))
}

/// Or a proximity. A hub moves the `trackables`, and tells which fences they have left.
fn location() -> IdFields {
    let source = Reference { required: true, only_if_claimed: true, ..member("source", "source_ids", Holds::Id) };
    let references = [source, member("trackables", "trackable_ids", Holds::List)];
    IdFields { contents: Positions, ..IdFields::new(OwnerField::named("provider_id"), "provider_ids", &references) }
}

/// Of a trackable.
fn motion() -> IdFields {
    let references = [
        nested("location", "provider_id", "provider_ids"),
        nested("location", "trackables", "trackable_ids"),
        Reference { only_if_claimed: true, ..nested("location", "source", "source_ids") },
    ];
    IdFields { contents: Positions, ..IdFields::new(OwnerField::named("id"), "trackable_ids", &references) }
}

fn resource(kind: &str) -> IdFields {
    let (references, contents): (&[_], _) = match kind {
        // A zone takes the locations whose `source` is its `foreign_id`, and a mobile one follows a tag or a trackable.
        "zone" => (
            &[
                nested("properties", "com.hdm.hub.zone.autozoneupdate.providers", "provider_ids"),
                nested("properties", "com.hdm.hub.zone.autozoneupdate.trackables", "trackable_ids"),
                member("foreign_id", "source_ids", Holds::Id),
            ],
            Area(&ZONE),
        ),
        "fence" => (&[member("zone_id", "zone_ids", Holds::Id)], Area(&FENCE)),
        "anchor" => (&[member("zone_id", "zone_ids", Holds::Id)], Other),
        // Its owner could else attach a foreign tag and read its position.
        "trackable" => (&[member("location_providers", "provider_ids", Holds::List)], Other),
        _ => (&[], Other),
    };
    IdFields { contents, ..IdFields::new(OwnerField::named("id"), &format!("{kind}_ids"), references) }
}

fn member(name: &str, claim_list: &str, holds: Holds) -> Reference {
    Reference { holds: Some(holds), ..Reference::new(OwnerField::named(name), claim_list) }
}

fn nested(outer: &str, name: &str, claim_list: &str) -> Reference {
    Reference::new(OwnerField { member: outer.into(), below: [Step::Member(name.into())].into() }, claim_list)
}
