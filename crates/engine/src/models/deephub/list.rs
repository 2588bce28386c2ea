//! Lets a caller see only those items of a collection that they are entitled to.

use super::config::Collection;
use super::entitlements::Entitlements;
use crate::authz::response::list::{Extent, ListFilter};
use crate::base::http::{Parameter, Request};
use crate::stream::{Item, ItemAction, Shape};

/// There are `entitlements` for each reading of the path, and all must admit an item.
pub(super) fn filter(
    request: &Request,
    collection: &Collection,
    extent: Extent,
    entitlements: Vec<Entitlements>,
) -> ListFilter {
    let asks_for_geojson = |parameter: Parameter<'_>| parameter.is("geojson") && parameter.raw_value != b"false";
    let shape = match collection.geojson {
        true => Shape::GeoJson,
        false if request.parameters().any(asks_for_geojson) => Shape::GeoJsonOrPlain,
        false => Shape::Plain,
    };
    // A hole must not turn an empty list into an error.
    let is_nullable = entitlements.iter().all(|it| it.unlimited(|_| true).is_some());
    let policy = Box::new(move |item: &Item<'_>| ItemAction::from(entitlements.iter().all(|it| it.admits(item))));
    ListFilter { policy, shape, owner_field: collection.owner_field.clone(), extent, is_nullable }
}
