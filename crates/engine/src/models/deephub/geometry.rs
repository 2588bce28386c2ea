//! Keeps an owner from widening a fence or a zone to the whole world, and then reading what is inside.

use super::config::Contents;
use super::entitlements::Entitlements;
use super::rest::Asked;
use super::{Permission, Scope, VERSIONS, Verb};
use crate::base::json::Node;
use crate::base::text::Quoted;
use crate::{Denial, Reason};

const OF_FENCE: [&str; 9] =
    ["region", "geometry", "radius", "extrusion", "floor", "crs", "zone_id", "elevation_ref", "exit_tolerance"];
const OF_ZONE: [&str; 6] = ["position", "geometry", "radius", "ground_control_points", "floor", "wgs84_height"];

/// The endpoints below a fence that tell what is inside.
const INSIDE: [&str; 4] = ["locations", "motions", "providers", "trackables"];

/// The members that say where such a resource is, and how far it reaches.
pub(super) fn members(contents: Contents) -> &'static [&'static str] {
    match contents {
        Contents::Fence => &OF_FENCE,
        Contents::Zone => &OF_ZONE,
        Contents::Positions | Contents::Other => &[],
    }
}

/// A member that is `null` counts, since a fence without a `floor` is on every floor.
pub(super) fn is_set(contents: Contents, resource: Node<'_>) -> bool {
    let is_there = |member: &Node<'_>| member.is_ambiguous() || member.bytes().is_some();
    match contents {
        Contents::Fence => resource.members(OF_FENCE).iter().any(is_there),
        Contents::Zone => resource.members(OF_ZONE).iter().any(is_there),
        Contents::Positions | Contents::Other => false,
    }
}

/// Under either version, since a hub serves the same data under both.
pub(super) fn may_read_inside(asked: Asked<'_>, contents: Contents, id: &str) -> bool {
    let (Asked { policy, case }, is_zone) = (asked, contents == Contents::Zone);
    VERSIONS.into_iter().any(|version| {
        let topic = |name| Entitlements::on_topic(policy, case.caller, Verb::Read.alone(), version, name);
        let kind = if is_zone { "zones" } else { "fences" };
        let by_source = ["location_updates", "location_updates:geojson", "proximity_updates"];
        INSIDE.into_iter().any(|below| policy.may_read(case.caller, &[version, kind, id, below]))
            || ["fence_events", "fence_events:geojson"].into_iter().any(|name| topic(name).judge_id(Some(id)).is_ok())
            || (is_zone && by_source.into_iter().any(|name| topic(name).reaches_past_owners()))
    })
}

pub(super) fn refusal(id: &str, verb: Verb) -> Denial {
    let needed = Permission(verb, Scope::Any);
    Reason::NoRight
        .because(format!("the caller may read what is inside {}, so its geometry takes {needed}", Quoted(id)))
}
