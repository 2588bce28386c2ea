//! What the hub knows: its resources, and where each tag was last seen.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::geo::Geometry;

#[derive(Default)]
pub struct Site {
    resources: BTreeMap<Kind, BTreeMap<String, Value>>,
    locations: BTreeMap<String, Location>,
    fence_events: u64,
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
pub struct Location {
    pub provider_id: String,
    pub position: Geometry,
    #[serde(flatten)]
    pub other: Map<String, Value>,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    LocationUpdates,
    TrackableMotions,
    FenceEvents,
}

#[derive(Clone)]
pub struct Event {
    pub topic: Topic,
    pub items: Vec<Value>,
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

    /// Where a trackable is: with the first of its tags that has been seen.
    pub fn location_of(&self, trackable: &Value) -> Option<&Location> {
        trackable.get("location_providers")?.as_array()?.iter().find_map(|id| self.locations.get(id.as_str()?))
    }

    /// A TrackableMotion for each trackable whose location passes the test.
    pub fn motions(&self, wanted: impl Fn(&Location) -> bool) -> Vec<Value> {
        let motion = |(id, trackable)| {
            let location = self.location_of(trackable).filter(|location| wanted(location))?;
            Some(json!({ "id": id, "location": location }))
        };
        self.each(Kind::Trackables).filter_map(motion).collect()
    }

    /// Takes new locations, and returns the events that they cause.
    pub fn record(&mut self, locations: Vec<Location>) -> Vec<Event> {
        let mut crossings = Vec::new();
        for location in &locations {
            let before = self.locations.insert(location.provider_id.clone(), location.clone());
            for (fence_id, event_type) in self.crossings(before.as_ref(), location) {
                self.fence_events += 1;
                crossings.push(json!({
                    "id": format!("event-{}", self.fence_events), "event_type": event_type,
                    "fence_id": fence_id, "provider_id": location.provider_id, "location": location,
                }));
            }
        }
        let motions = self.motions(|at| locations.iter().any(|new| new.provider_id == at.provider_id));
        let updates = locations.iter().map(|location| json!(location)).collect();
        [(Topic::LocationUpdates, updates), (Topic::TrackableMotions, motions), (Topic::FenceEvents, crossings)]
            .into_iter()
            .map(|(topic, items)| Event { topic, items })
            .collect()
    }

    fn crossings(&self, before: Option<&Location>, now: &Location) -> Vec<(String, &'static str)> {
        let crossing = |(id, fence): (&String, &Value)| match (
            before.is_some_and(|before| before.is_inside(fence)),
            now.is_inside(fence),
        ) {
            (false, true) => Some((id.clone(), "region_entry")),
            (true, false) => Some((id.clone(), "region_exit")),
            _ => None,
        };
        self.each(Kind::Fences).filter_map(crossing).collect()
    }

    fn each(&self, kind: Kind) -> impl Iterator<Item = (&String, &Value)> {
        self.resources.get(&kind).into_iter().flatten()
    }
}

impl Location {
    pub fn is_inside(&self, fence: &Value) -> bool {
        let region = fence.get("region").and_then(|region| Geometry::deserialize(region).ok());
        region.is_some_and(|region| region.contains(&self.position))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_move_across_fences_is_an_exit_an_entry_and_a_motion() {
        let mut site = Site::parse(include_str!("../../assets/warehouse.json")).unwrap();
        let at = |x: f64| Location {
            provider_id: "pallet-1".into(),
            position: Geometry::Point { coordinates: vec![x, 4.0] },
            other: Map::new(),
        };
        site.record(vec![at(5.0)]);
        let events = site.record(vec![at(20.0)]);
        let members = |topic, name: &str| -> Vec<Value> {
            events
                .iter()
                .filter(|event| event.topic == topic)
                .flat_map(|event| &event.items)
                .map(|item| item[name].clone())
                .collect()
        };
        assert_eq!(members(Topic::FenceEvents, "fence_id"), ["dock", "packing"]);
        assert_eq!(members(Topic::FenceEvents, "event_type"), ["region_exit", "region_entry"]);
        assert_eq!(members(Topic::TrackableMotions, "id"), ["order-17"]);
    }
}
