//! Lets a caller see only those items of a collection that they are entitled to.

use super::config::Collection;
use super::entitlements::Entitlements;
use crate::authz::response::list::count_filtered;
use crate::authz::response::{ResponseFilter, UpstreamResponse, unfilterable};
use crate::base::http::Parameter;
use crate::base::json::OwnerField;
use crate::base::task::Pending;
use crate::stream::{Item, ItemAction, ItemFilter, Shape};
use crate::{Denial, Reason};

/// How many items an answer has.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Extent {
    List,
    One,
}

pub(super) struct OwnedItems {
    owner_field: OwnerField,
    is_geojson: bool,
    extent: Extent,
    /// One for each reading of the path, and all must admit an item.
    entitlements: Vec<Entitlements>,
}

impl OwnedItems {
    pub fn new(collection: &Collection, extent: Extent, entitlements: Vec<Entitlements>) -> Self {
        Self { owner_field: collection.owner_field.clone(), is_geojson: collection.geojson, extent, entitlements }
    }

    async fn filter(&self, answer: &UpstreamResponse) -> Result<(), Denial> {
        if answer.status == 206 {
            return Err(unfilterable("it is only a part of a list"));
        }
        if !answer.begin_list().await? {
            return Ok(());
        }
        let authorizer = &answer.cx.authorizer;
        let shape = if self.is_geojson { Shape::GeoJson } else { shape_of(answer) };
        let mut filter = ItemFilter::new(shape, self.owner_field.clone(), (&authorizer.config.limits).into());
        let mut start = Vec::new();
        // Go writes an empty list as `null`. A hole must not turn that into an error.
        if self.entitlements.iter().all(|it| it.unlimited(|_| true).is_some()) && read_null(answer, &mut start).await {
            answer.send(start);
            return Ok(());
        }
        let result = match self.extent {
            Extent::List => self.filter_list(answer, &mut filter, start).await,
            Extent::One => self.filter_one(answer, &mut filter, start).await,
        };
        count_filtered(authorizer, filter.tally());
        result
    }

    async fn filter_list(
        &self,
        answer: &UpstreamResponse,
        filter: &mut ItemFilter,
        start: Vec<u8>,
    ) -> Result<(), Denial> {
        let mut next = Some(start);
        while let Some(chunk) = next {
            let mut kept = Vec::new();
            self.push(filter, &chunk, &mut kept)?;
            drop(chunk);
            answer.note_held(filter.held());
            answer.send(kept);
            next = answer.next_chunk().await;
        }
        filter.finish().map_err(unfilterable)
    }

    /// Reads the answer as a list of one, and holds it back until it is whole.
    async fn filter_one(
        &self,
        answer: &UpstreamResponse,
        filter: &mut ItemFilter,
        start: Vec<u8>,
    ) -> Result<(), Denial> {
        let (mut next, mut kept) = (Some(start), Vec::new());
        self.push(filter, b"[", &mut kept)?;
        while let Some(chunk) = next {
            self.push(filter, &chunk, &mut kept)?;
            drop(chunk);
            if filter.tally().skipped > 0 || kept.len() > answer.cx.authorizer.config.limits.item_bytes {
                return Err(unfilterable("it is past `limits.item_bytes` or `limits.json_depth`"));
            }
            answer.note_held(filter.held() + kept.len());
            next = answer.next_chunk().await;
        }
        self.push(filter, b"]", &mut kept)?;
        filter.finish().map_err(unfilterable)?;
        let ([b'[', item @ .., b']'], 0) = (kept.as_slice(), filter.tally().removed) else {
            return Err(Reason::NoRight.because("the answer names an id that the caller's roles leave out"));
        };
        answer.send(item.to_vec());
        Ok(())
    }

    fn push(&self, filter: &mut ItemFilter, bytes: &[u8], kept: &mut Vec<u8>) -> Result<(), Denial> {
        let policy = &mut |item: &Item<'_>| ItemAction::from(self.entitlements.iter().all(|it| it.admits(item)));
        filter.push(bytes, policy, kept).map_err(unfilterable)
    }
}

/// Whether the whole body is `null`. What had to be read to tell is left in `start`.
async fn read_null(answer: &UpstreamResponse, start: &mut Vec<u8>) -> bool {
    while b"null\n".starts_with(start) {
        let Some(chunk) = answer.next_chunk().await else { return start.starts_with(b"null") };
        start.extend(chunk);
    }
    false
}

/// The request or the service says that a list is GeoJSON, and never one of its items.
fn shape_of(answer: &UpstreamResponse) -> Shape {
    let label = answer.headers.text("content-type").and_then(|label| label.parse::<mime::Mime>().ok());
    let is_asked_for = |parameter: Parameter<'_>| parameter.is("geojson") && parameter.raw_value != b"false";
    if label.is_some_and(|label| label.essence_str() == "application/geo+json") {
        Shape::GeoJson
    } else if answer.cx.request.parameters().any(is_asked_for) {
        Shape::GeoJsonOrPlain
    } else {
        Shape::Plain
    }
}

impl ResponseFilter for OwnedItems {
    fn guard<'a>(self: Box<Self>, answer: &'a UpstreamResponse) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move { self.filter(answer).await })
    }
}
