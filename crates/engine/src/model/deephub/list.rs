//! Lets a caller see only those items of a collection that they are entitled to.

use super::config::Collection;
use super::entitlements::Entitlements;
use crate::Denial;
use crate::answer::{Answer, AnswerGuard, count_filtered, unfilterable};
use crate::http::Parameter;
use crate::job::Pending;
use crate::json::{Item, ItemAction, ItemFilter, OwnerField, Shape};

pub(super) struct OwnedItems {
    owner_field: OwnerField,
    is_geojson: bool,
    /// One for each reading of the path, and all must admit an item.
    entitlements: Vec<Entitlements>,
}

impl OwnedItems {
    pub fn new(collection: &Collection, entitlements: Vec<Entitlements>) -> Self {
        Self { owner_field: collection.owner_field.clone(), is_geojson: collection.geojson, entitlements }
    }

    async fn filter(&self, answer: &Answer) -> Result<(), Denial> {
        if answer.status == 206 {
            return Err(unfilterable("it is only a part of a list"));
        }
        if !answer.begin_list().await? {
            return Ok(());
        }
        let gate = &answer.inquiry.gate;
        let shape = if self.is_geojson { Shape::GeoJson } else { shape_of(answer) };
        let mut filter = ItemFilter::new(shape, self.owner_field.clone(), (&gate.config.limits).into());
        let policy = &mut |item: &Item<'_>| ItemAction::from(self.entitlements.iter().all(|it| it.admits(item)));
        while let Some(chunk) = answer.next_chunk().await {
            let mut kept = Vec::new();
            filter.push(&chunk, policy, &mut kept).map_err(unfilterable)?;
            answer.note_held(filter.held());
            answer.send(kept);
        }
        count_filtered(gate, filter.tally());
        filter.finish().map_err(unfilterable)
    }
}

/// The request or the service says that a list is GeoJSON, and never one of its items.
fn shape_of(answer: &Answer) -> Shape {
    let label = answer.headers.text("content-type").and_then(|label| label.parse::<mime::Mime>().ok());
    let is_asked_for = |parameter: Parameter<'_>| parameter.is("geojson") && parameter.raw_value != b"false";
    if label.is_some_and(|label| label.essence_str() == "application/geo+json") {
        Shape::GeoJson
    } else if answer.inquiry.request.parameters().any(is_asked_for) {
        Shape::GeoJsonOrPlain
    } else {
        Shape::Plain
    }
}

impl AnswerGuard for OwnedItems {
    fn guard<'a>(self: Box<Self>, answer: &'a Answer) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move { self.filter(answer).await })
    }
}
