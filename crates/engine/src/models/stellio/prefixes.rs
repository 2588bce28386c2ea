//! Asks the broker whether a context could make an id stand for another entity.
//!
//! A prefix replaces the text up to an id's first colon, and keeps the rest. So an id can only stand for an entity
//! whose own id ends in that rest. Where the broker has no such entity but the id's own, no context can do harm.

use std::collections::HashSet;

use super::broker::{Broker, MAX_IDS, groups, ids_in};
use crate::authz::RequestContext;
use crate::base::{Denial, HostIo, Quoted, Reason, Response, path_segment};
use crate::models::ngsi::{self, StoredAs, Trust, check_id};

/// Among which entities an id is to be unmistakable.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Among {
    Live,
    Histories,
}

/// One kind of search for the entities that some ids could stand for.
#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    pub broker: &'a Broker<'a>,
    pub io: &'a HostIo,
    pub among: Among,
    /// An id then passes unless the broker shows another. Else the broker must confirm it.
    pub is_presumed: bool,
}

/// What one search found.
pub(super) struct Alike {
    /// `None` where the broker does not take such a query.
    ids: Option<Vec<String>>,
    /// A full page may have left one out.
    is_full: bool,
    is_presumed: bool,
}

/// Checks the id in a request's path. Some brokers expand it along with a body.
pub(super) async fn check_in_path(
    id: &str,
    contexts: ngsi::Contexts,
    among: Among,
    broker: &Broker<'_>,
    cx: &RequestContext,
) -> Result<(), Denial> {
    // No broker is known to expand it without a body, so the usual scheme costs a read no call.
    let is_plain = contexts.trust() == Trust::Core || (!cx.request.has_body && id.starts_with("urn:"));
    let is_presumed = contexts.stored_as(id) == StoredAs::Presumed;
    if is_plain || (!is_presumed && contexts.check_id(id).is_ok()) {
        return Ok(());
    }
    let search = Search { broker, io: &cx.io, among, is_presumed };
    if Box::pin(search.run(&[id])).await?.is_unmistakable(id) {
        return Ok(());
    }
    let message = format!("the request's context could make this id stand for another: {}", Quoted(id));
    Err(Reason::UnknownContext.because(message).hint("send it without a context, or add that to `contexts`"))
}

/// As many as one search takes. Half a page leaves room for the others.
pub(super) fn in_groups<'i>(ids: impl IntoIterator<Item = &'i str>) -> Vec<Vec<&'i str>> {
    groups(ids, MAX_IDS / 2)
}

impl Search<'_> {
    pub async fn run(self, group: &[&str]) -> Result<Alike, Denial> {
        let mut ids = self.ask(group, self.among).await?;
        // Scorpio searches no histories by a pattern alone.
        if ids.is_none() && self.is_presumed && self.among == Among::Histories {
            ids = self.ask(group, Among::Live).await?;
        }
        let is_full = ids.as_ref().is_some_and(|ids| ids.len() >= MAX_IDS);
        Ok(Alike { ids, is_full, is_presumed: self.is_presumed })
    }

    async fn ask(self, group: &[&str], among: Among) -> Result<Option<Vec<String>>, Denial> {
        if self.is_presumed && self.broker.base.is_none() {
            return Ok(None);
        }
        let endings: Vec<_> = group.iter().map(|id| pattern_for(rest_of(id))).collect();
        let pattern = path_segment(&format!(".*({})$", endings.join("|")));
        let query = match among {
            Among::Live => "entities?",
            Among::Histories => "temporal/entities?timerel=after&timeAt=1970-01-01T00:00:00Z&lastN=1&",
        };
        let url = self.broker.url(&format!("{query}idPattern={pattern}&pick=id&local=true&limit={MAX_IDS}"))?;
        match self.io.call(self.broker.call(&url)).await {
            response @ (Ok(Response { status: 408 | 429 | 502.., .. }) | Err(_)) => ids_in(&url, response).map(Some),
            Ok(Response { status: 206 | 400..=499 | 501, .. }) => Ok(None),
            // Scorpio gives 500 for some queries that it does not take.
            response if self.is_presumed => Ok(ids_in(&url, response).ok()),
            response => ids_in(&url, response).map(Some),
        }
    }
}

impl Alike {
    pub fn is_known(&self) -> bool {
        self.ids.is_some()
    }

    /// The entities that were found besides `group`.
    pub fn others(&self, group: &[&str]) -> HashSet<String> {
        let others = self.ids.iter().flatten().filter(|id| !group.contains(&id.as_str()) && check_id(id).is_ok());
        others.cloned().collect()
    }

    /// Whether `text` could stand for an entity that `is_harmless` does not accept.
    pub fn has_rival(&self, text: &str, is_harmless: impl Fn(&str) -> bool) -> bool {
        self.is_full || self.ids.iter().flatten().any(|other| could_be_shown_as(other, text) && !is_harmless(other))
    }

    /// Whether `id` exists, as far as that must be confirmed.
    pub fn vouches_for(&self, id: &str) -> bool {
        self.is_presumed || self.ids.iter().flatten().any(|found| found == id)
    }

    fn is_unmistakable(&self, id: &str) -> bool {
        self.vouches_for(id) && !self.has_rival(id, |other| other == id)
    }
}

/// The core context may have shortened `other` itself.
fn could_be_shown_as(other: &str, id: &str) -> bool {
    other.ends_with(rest_of(id)) || (rest_of(id).ends_with(rest_of(other)) && check_id(other).is_err())
}

fn rest_of(id: &str) -> &str {
    id.split_once(':').map_or(id, |(_, rest)| rest)
}

/// A pattern that matches at least `text`, and needs no escape in any dialect.
fn pattern_for(text: &str) -> String {
    text.replace(|character: char| character.is_ascii_punctuation() && !":-_/".contains(character), ".")
}
