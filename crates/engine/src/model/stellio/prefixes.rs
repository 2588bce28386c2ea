//! Asks the broker whether a context could make an id stand for another entity.
//!
//! A prefix replaces the text up to an id's first colon, and keeps the rest. So an id can only stand for an entity
//! whose own id ends in that rest. Where the broker has no such entity but the id's own, no context can do harm.

use super::broker::{Broker, MOST_IDS, groups, ids_in};
use crate::job::Port;
use crate::ngsi::{self, Trust, check_id};
use crate::text::{Quoted, path_segment};
use crate::{Denial, Inquiry, Reason};

/// Among which entities an id is to be unmistakable.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Among {
    Live,
    Histories,
}

/// Checks the id in a request's path. Some brokers expand it along with a body.
pub(super) async fn check_in_path(
    id: &str,
    contexts: ngsi::Contexts,
    among: Among,
    broker: &Broker<'_>,
    inquiry: &Inquiry,
) -> Result<(), Denial> {
    // No broker is known to expand it without a body, so the usual scheme costs a read no call.
    let is_plain = contexts.trust() == Trust::Core || (!inquiry.request.has_body && id.starts_with("urn:"));
    if is_plain || contexts.check_id(id).is_ok() {
        return Ok(());
    }
    if Box::pin(unmistakable([id], among, broker, &inquiry.port)).await? == [id] {
        return Ok(());
    }
    let message = format!("the request's context could make this id stand for another: {}", Quoted(id));
    Err(Reason::UnknownContext.because(message).hint("send it without a context, or use ids under `urn:ngsi-ld:`"))
}

/// Those of `ids` that exist, and whose rest ends no other entity's id.
pub(super) async fn unmistakable<'i>(
    ids: impl IntoIterator<Item = &'i str>,
    among: Among,
    broker: &Broker<'_>,
    port: &Port,
) -> Result<Vec<&'i str>, Denial> {
    let mut confirmed = Vec::new();
    // Half a page leaves room for the others.
    for group in groups(ids, MOST_IDS / 2) {
        let endings: Vec<_> = group.iter().map(|id| pattern_for(rest_of(id))).collect();
        let pattern = path_segment(&format!(".*({})$", endings.join("|")));
        let query = match among {
            Among::Live => "entities?",
            Among::Histories => "temporal/entities?timerel=after&timeAt=1970-01-01T00:00:00Z&lastN=1&",
        };
        let url =
            Broker::url(broker.config, &format!("{query}idPattern={pattern}&pick=id&local=true&limit={MOST_IDS}"))?;
        let page = match port.call(broker.call(&url)).await {
            // A broker that does not take this query confirms nothing, and the other items of a list stay.
            Ok(response) if (400..500).contains(&response.status) || response.status == 206 => continue,
            answer => ids_in(&url, answer)?,
        };
        let is_alone = |id: &&str| {
            let mut alike = page.iter().filter(|other| could_be_shown_as(other, id));
            alike.next().is_some_and(|first| first == id) && alike.next().is_none()
        };
        // A full page may have left one out.
        confirmed.extend(group.into_iter().filter(|id| page.len() < MOST_IDS && is_alone(id)));
    }
    Ok(confirmed)
}

/// The core context may have shortened `other` itself.
fn could_be_shown_as(other: &str, id: &str) -> bool {
    other.ends_with(rest_of(id)) || (check_id(other).is_err() && rest_of(id).ends_with(rest_of(other)))
}

fn rest_of(id: &str) -> &str {
    id.split_once(':').map_or(id, |(_, rest)| rest)
}

/// A pattern that matches at least `text`, and needs no escape in any dialect.
fn pattern_for(text: &str) -> String {
    text.replace(|character: char| character.is_ascii_punctuation() && !":-_/".contains(character), ".")
}
