mod ids;
mod lists;
mod messages;

use serde_json::{Value, json};

use crate::base::Owner;
use crate::stream::{Item, ItemAction, ItemLimits, Shape};

fn limits(bytes: usize, depth: usize) -> ItemLimits {
    ItemLimits { bytes, depth }
}

fn keep_p1(item: &Item<'_>) -> ItemAction {
    ItemAction::from(item.owner() == Owner::Id("p1".into()))
}

/// What [`keep_p1`] leaves of `list`, worked out on a tree.
fn reference(list: &Value, shape: Shape) -> Value {
    let is_owned = |item: &Value, shape| {
        let is_plain = shape == Shape::Plain || (shape == Shape::GeoJsonOrPlain && !item["id"].is_null());
        let holder = if item["type"] == "Feature" && !is_plain { &item["properties"] } else { item };
        *item == "p1" || holder["id"] == "p1"
    };
    let Value::Array(elements) = list else {
        let mut collection = list.as_object().unwrap().clone();
        collection.retain(|name, _| ["type", "features", "crs"].contains(&name.as_str()));
        let features = list["features"].as_array().unwrap().iter();
        collection["features"] = features.filter(|item| is_owned(item, Shape::GeoJson)).cloned().collect();
        return collection.into();
    };
    let keep = |element: &Value| match element.get("features") {
        Some(_) if shape != Shape::Plain => Some(reference(element, shape)).filter(|it| it["features"] != json!([])),
        _ => is_owned(element, shape).then(|| element.clone()),
    };
    elements.iter().filter_map(keep).collect()
}
