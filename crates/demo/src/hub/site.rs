//! What the hub knows: its resources, and where each tag was last seen.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::events::{Event, Placed};
use super::geo::Geometry;
use super::go::{self, Struct};

#[derive(Default)]
pub struct Site {
    resources: BTreeMap<Kind, BTreeMap<String, Value>>,
    locations: BTreeMap<String, Location>,
    trackable_locations: BTreeMap<String, Location>,
}

#[derive(Clone, Copy, Deserialize, Eq, Ord, PartialEq, PartialOrd)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Zones,
    Fences,
    Providers,
    Trackables,
    Anchors,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "Struct")]
pub struct Location {
    pub provider_id: String,
    pub position: Geometry,
    /// What the location moves. A trackable's `location_providers` attach nothing by themselves.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trackables: Vec<String>,
    #[serde(flatten)]
    pub other: BTreeMap<String, Value>,
}

impl Kind {
    pub fn singular(self) -> &'static str {
        match self {
            Self::Zones => "zone",
            Self::Fences => "fence",
            Self::Providers => "provider",
            Self::Trackables => "trackable",
            Self::Anchors => "anchor",
        }
    }

    /// The one spelling under which a resource is kept.
    pub fn usual_id(self, id: &str) -> String {
        go::uuid(id).filter(|_| self != Self::Providers).unwrap_or_else(|| id.to_owned())
    }
}

impl Site {
    /// Reads an object with a list of resources for each kind.
    pub fn parse(text: &str) -> serde_json::Result<Self> {
        let mut site = Self::default();
        for (kind, resources) in serde_json::from_str::<BTreeMap<Kind, Vec<Value>>>(text)? {
            let with_id = |resource: Value| Some((resource.get("id")?.as_str()?.to_owned(), resource));
            site.resources(kind).extend(resources.into_iter().filter_map(with_id));
        }
        Ok(site)
    }

    pub fn resources(&mut self, kind: Kind) -> &mut BTreeMap<String, Value> {
        self.resources.entry(kind).or_default()
    }

    pub fn locations(&self) -> &BTreeMap<String, Location> {
        &self.locations
    }

    pub fn location_of(&self, trackable: &Value) -> Option<&Location> {
        self.trackable_locations.get(trackable.get("id")?.as_str()?)
    }

    /// A TrackableMotion for each trackable that has been seen.
    pub fn motions(&self) -> Vec<Value> {
        self.placed().map(|placed| Event::motion(placed).item).collect()
    }

    /// Takes new locations, and returns the events that they cause.
    pub fn record(&mut self, locations: Vec<Location>) -> Vec<Event> {
        let mut events = Vec::new();
        for location in locations {
            events.extend(Event::location(&location));
            for id in location.trackables.iter().map(|id| Kind::Trackables.usual_id(id)) {
                let Some(trackable) = self.resources(Kind::Trackables).get(&id).cloned() else { continue };
                let before = self.trackable_locations.insert(id, location.clone());
                events.extend(self.consequences((&trackable, &location), before.as_ref()));
            }
            self.locations.insert(location.provider_id.clone(), location);
        }
        events
    }

    fn consequences(&self, mover @ (trackable, now): Placed<'_>, before: Option<&Location>) -> Vec<Event> {
        let fences = self.each(Kind::Fences).map(|(_, fence)| fence);
        let crossed = fences.filter(|fence| before.is_some_and(|at| at.is_inside(fence)) != now.is_inside(fence));
        let crossings = crossed.flat_map(|fence| Event::crossing(mover, fence, now.is_inside(fence)));
        let others = self.placed().filter(|(other, _)| *other != trackable);
        let collisions = others.filter_map(|other| Event::collision(mover, other));
        [Event::motion(mover)].into_iter().chain(crossings).chain(collisions).collect()
    }

    fn placed(&self) -> impl Iterator<Item = Placed<'_>> {
        self.each(Kind::Trackables).filter_map(|(_, trackable)| Some((trackable, self.location_of(trackable)?)))
    }

    fn each(&self, kind: Kind) -> impl Iterator<Item = (&String, &Value)> {
        self.resources.get(&kind).into_iter().flatten()
    }
}

impl Location {
    pub fn is_inside(&self, fence: &Value) -> bool {
        let region = fence.get("region").and_then(|region| Geometry::deserialize(region).ok());
        let radius = fence.get("radius").and_then(Value::as_f64).unwrap_or_default();
        let is_near = |center: &Geometry| center.distance(&self.position).is_some_and(|distance| distance <= radius);
        region.is_some_and(|region| region.contains(&self.position) || is_near(&region))
    }
}

impl TryFrom<Struct> for Location {
    type Error = serde_json::Error;

    fn try_from(Struct(mut other): Struct) -> Result<Self, Self::Error> {
        let mut take = |name: &str| other.remove(name).unwrap_or_default();
        Ok(Self {
            provider_id: String::deserialize(take("provider_id"))?,
            position: Geometry::deserialize(take("position"))?,
            trackables: Option::deserialize(take("trackables"))?.unwrap_or_default(),
            other,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hub::events::Topic;

    #[test]
    fn a_move_across_fences_is_an_exit_an_entry_and_a_motion() {
        let mut site = Site::parse(include_str!("../../assets/warehouse.json")).unwrap();
        let at = |x: f64| Location {
            provider_id: "pallet-1".into(),
            position: Geometry::Point { coordinates: vec![x, 4.0] },
            trackables: vec!["order-17".into()],
            other: BTreeMap::new(),
        };
        site.record(vec![at(5.0)]);
        let events = site.record(vec![at(20.0)]);
        let members = |topic, name: &str| -> Vec<Value> {
            events.iter().filter(|event| event.topic == topic).map(|event| event.item[name].clone()).collect()
        };
        assert_eq!(members(Topic::FenceEvents, "fence_id"), ["dock", "packing"]);
        assert_eq!(members(Topic::FenceEvents, "event_type"), ["region_exit", "region_entry"]);
        assert_eq!(members(Topic::TrackableMotions, "id"), ["order-17"]);
    }
}
