//! Asks the broker whether a context could make an id stand for another entity.
//!
//! A prefix replaces the text up to an id's first colon, and keeps the rest. So an id can only stand for an entity
//! whose own id ends in that rest. Where the broker has no such entity but the id's own, no context can do harm.

use super::broker::{Broker, MAX_IDS, ids_in};
use super::policy::Decider;
use crate::base::{Denial, Quoted, Reason, Response, path_segment};
use crate::models::ngsi::{self, StoredAs, Trust, check_id};

/// The most ids in one search. Half a page leaves room for the others.
pub(super) const MAX_SEARCHED: usize = MAX_IDS / 2;

/// Among which entities an id is to be unmistakable.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Among {
    Live,
    Histories,
}

/// The entities that some ids could stand for.
pub(super) struct Candidates {
    /// `None` where the broker does not take such a query.
    pub ids: Option<Vec<String>>,
    is_presumed: bool,
}

impl Decider<'_> {
    /// Checks the id in a request's path. Some brokers expand it along with a body.
    pub async fn check_in_path(&self, id: &str, contexts: ngsi::Contexts, among: Among) -> Result<(), Denial> {
        // No broker is known to expand it without a body, so the usual scheme costs a read no call.
        let is_plain = contexts.trust == Trust::Core || (!self.cx.request.has_body && id.starts_with("urn:"));
        let is_presumed = contexts.stored_as(id) == StoredAs::Presumed;
        if is_plain || (!is_presumed && contexts.check_id(id).is_ok()) {
            return Ok(());
        }
        if Box::pin(self.broker().search(&[id], among, is_presumed)).await?.confirms(id, |other| other == id) {
            return Ok(());
        }
        let message = format!("the request's context could make this id stand for another: {}", Quoted(id));
        Err(Reason::UnknownContext.because(message).hint("send it without a context, or add that to `contexts`"))
    }
}

impl Broker<'_> {
    /// `is_presumed`: an id passes unless the broker shows another. Else the broker must confirm it.
    pub(super) async fn search(&self, group: &[&str], among: Among, is_presumed: bool) -> Result<Candidates, Denial> {
        let mut ids = self.ask(group, among, is_presumed).await?;
        // Scorpio searches no histories by a pattern alone.
        if ids.is_none() && is_presumed && among == Among::Histories {
            ids = self.ask(group, Among::Live, is_presumed).await?;
        }
        Ok(Candidates { ids, is_presumed })
    }

    async fn ask(&self, group: &[&str], among: Among, is_presumed: bool) -> Result<Option<Vec<String>>, Denial> {
        if is_presumed && self.base.is_none() {
            return Ok(None);
        }
        let endings: Vec<_> = group.iter().map(|id| pattern_for(rest_of(id))).collect();
        let pattern = path_segment(&format!(".*({})$", endings.join("|")));
        let query = match among {
            Among::Live => "entities?",
            Among::Histories => "temporal/entities?timerel=after&timeAt=1970-01-01T00:00:00Z&lastN=1&",
        };
        let url = self.url(&format!("{query}idPattern={pattern}&pick=id&local=true&limit={MAX_IDS}"))?;
        match self.get(&url, None).await {
            response @ (Ok(Response { status: 408 | 429 | 502.., .. }) | Err(_)) => ids_in(&url, response).map(Some),
            Ok(Response { status: 206 | 400..=499 | 501, .. }) => Ok(None),
            // Scorpio gives 500 for some queries that it does not take.
            response if is_presumed => Ok(ids_in(&url, response).ok()),
            response => ids_in(&url, response).map(Some),
        }
    }
}

impl Candidates {
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.ids.iter().flatten().map(String::as_str)
    }

    /// Whether `text` could stand for an entity that `is_harmless` does not accept. A full page may have left one out.
    pub fn is_ambiguous(&self, text: &str, is_harmless: impl Fn(&str) -> bool) -> bool {
        self.iter().count() >= MAX_IDS || self.iter().any(|it| could_be_shown_as(it, text) && !is_harmless(it))
    }

    /// Whether `id` is not ambiguous, and exists as far as that must be confirmed.
    pub fn confirms(&self, id: &str, is_harmless: impl Fn(&str) -> bool) -> bool {
        (self.is_presumed || self.iter().any(|found| found == id)) && !self.is_ambiguous(id, is_harmless)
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
