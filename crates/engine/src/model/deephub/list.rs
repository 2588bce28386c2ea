//! Lets a caller with `READ_OWN` see only their own items of a collection.

use std::rc::Rc;

use super::config::Collection;
use crate::Denial;
use crate::answer::{Answer, AnswerGuard, unfilterable};
use crate::job::Pending;
use crate::json::ListFilter;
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
        let mut filter =
            ListFilter::new(&self.owner_field, gate.config.limits.item_bytes, gate.config.limits.json_depth);
        let mut is_owned = self.caller.owns_in(&self.claim_list);
        while let Some(chunk) = answer.next_chunk().await {
            let mut kept = Vec::new();
            filter.push(&chunk, &mut is_owned, &mut kept).map_err(unfilterable)?;
            answer.send(kept);
        }
        gate.platform.count("filtered.items", filter.removed());
        filter.finish().map_err(unfilterable)
    }
}

impl AnswerGuard for OwnedItems {
    fn guard<'a>(self: Box<Self>, answer: &'a Answer) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move { self.filter(answer).await })
    }
}
