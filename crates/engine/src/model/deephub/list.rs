//! Lets a caller with `READ_OWN` see only their own items of a collection.

use std::rc::Rc;

use super::config::Collection;
use crate::Denial;
use crate::answer::{Answer, AnswerGuard, unfilterable};
use crate::http::Parameter;
use crate::job::Pending;
use crate::json::{Item, ItemAction, ItemFilter, Owner, OwnerField, Shape};
use crate::token::Caller;

pub(super) struct OwnedItems {
    owner_field: String,
    claim_list: String,
    caller: Rc<Caller>,
}

impl OwnedItems {
    pub fn new(collection: &Collection, caller: &Rc<Caller>) -> Self {
        let Collection { owner_field, claim_list, .. } = collection;
        Self { owner_field: owner_field.clone(), claim_list: claim_list.clone(), caller: caller.clone() }
    }

    async fn filter(&self, answer: &Answer) -> Result<(), Denial> {
        if !(200..300).contains(&answer.status) {
            return Ok(());
        }
        if answer.status == 206 {
            return Err(unfilterable("it is only a part of a list"));
        }
        answer.begin_filtering()?;
        if !answer.may_have_body() {
            return Ok(());
        }
        let gate = &answer.inquiry.gate;
        let field = OwnerField::parse(&self.owner_field).unwrap_or_else(|| OwnerField::named(&self.owner_field));
        let mut filter = ItemFilter::new(shape_of(answer), field, (&gate.config.limits).into());
        let is_owned = self.caller.owns_in(&self.claim_list);
        let policy = &mut |item: &Item<'_>| ItemAction::from(matches!(item.owner(), Owner::Id(id) if is_owned(&id)));
        while let Some(chunk) = answer.next_chunk().await {
            let mut kept = Vec::new();
            filter.push(&chunk, policy, &mut kept).map_err(unfilterable)?;
            answer.send(kept);
        }
        gate.platform.count("filtered.items", filter.tally().removed);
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
