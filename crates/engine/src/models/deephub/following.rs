//! A trackable or a mobile zone is where the tags are that it follows, so whoever attaches one can locate it.

use super::VERSIONS;
use crate::rules::{Entitlements, Evaluator, Following, Pattern, Reference, Segment, Verb};

const TAGS: &str = "provider_ids";
const TRACKABLES: &str = "trackable_ids";

/// For a kind of resource that has these `references`.
pub(super) fn of(kind: &str, references: &[Reference]) -> Option<Following> {
    let is_revealing: fn(Evaluator<'_>) -> bool = match kind {
        "trackable" => |it| !locates(it, TAGS, None) && it.has_read_on(TRACKABLES, shows_trackables),
        "zone" => {
            |it| !(locates(it, TAGS, None) && locates(it, TRACKABLES, None)) && it.has_read_on("zone_ids", shows_zones)
        }
        _ => return None,
    };
    let followed = references.iter().filter(|reference| [TAGS, TRACKABLES].contains(&reference.claim_list.as_str()));
    let may_locate = |evaluator: Evaluator<'_>, list: &str, id: &str| locates(evaluator, list, Some(id));
    Some(Following { references: followed.cloned().collect(), is_revealing, may_locate })
}

/// Whether the caller may read the position of this id of the claim list, or without one of all of them.
fn locates(evaluator: Evaluator<'_>, list: &str, id: Option<&str>) -> bool {
    let (kind, collection, topic) = match list {
        TAGS => ("providers", "locations", "location_updates"),
        _ => ("trackables", "motions", "trackable_motions"),
    };
    let admits = |it: &Entitlements| if id.is_some() { it.admits_id(id) } else { it.is_unlimited() };
    VERSIONS.into_iter().rev().any(|version| {
        let listed = evaluator.check_path(&[version, kind, collection], "GET");
        let has_own_path = || evaluator.check_path(&[version, kind, id.unwrap_or_default(), "location"], "GET").is_ok();
        listed.is_ok_and(|(_, inspections)| inspections.iter().all(|it| admits(&it.entitlements)))
            || ((id.is_some() || !evaluator.names_ids()) && has_own_path())
            || admits(&Entitlements::on_topic(evaluator, &[Verb::Read], version, topic))
    })
}

fn shows_trackables(path: &Pattern) -> bool {
    let topics = ["trackable_motions", "trackable_motions:geojson", "collision_events"];
    path.overlaps(&[&VERSIONS, &["trackables"], &[], &["location", "locations", "motion", "fences"]])
        || (path.overlaps(&[&VERSIONS, &["trackables"], &["motions"]]) && !ends_in_placeholder(path))
        || path.overlaps(&[&VERSIONS, &["ws"], &["socket"], &topics, &[]])
}

/// A zone's own members say where it is.
fn shows_zones(path: &Pattern) -> bool {
    path.overlaps(&[&VERSIONS, &["zones"]])
        || path.overlaps(&[&VERSIONS, &["zones"], &[]])
        || path.overlaps(&[&VERSIONS, &["ws"], &["socket"], &["zone_changes"], &[]])
}

/// Such a rule matches no reserved word there.
fn ends_in_placeholder(path: &Pattern) -> bool {
    matches!(path.segments().last(), Some(Segment::Placeholder(_)))
}
