//! Writes to the entity in a request's path. Their body may name no other, and may not raise the writer's right.

use serde_json::Value;

use super::StellioPolicy;
use super::change::{Change, Reading};
use super::check::{Check, Named};
use super::permission::Action;
use super::prefixes::{self, Among};
use super::rights::{Asker, Demand};
use crate::ngsi::{self, Trust};
use crate::text::Quoted;
use crate::{Denial, Inquiry, Reason, Rule};

/// Members that can hold a URI, and to which the core context gives a meaning that no other context can change.
const CORE_MEMBERS: [&str; 15] = [
    "@context",
    "@id",
    "@type",
    "datasetId",
    "id",
    "instanceId",
    "json",
    "languageMap",
    "object",
    "objectList",
    "objectType",
    "type",
    "value",
    "valueList",
    "vocab",
];

#[derive(Clone, Copy)]
pub(super) struct Update<'a> {
    pub id: &'a str,
    /// The attribute that the path names.
    pub attribute: Option<&'a str>,
    pub replaces: bool,
    pub among: Among,
}

pub(super) async fn decide(
    policy: &StellioPolicy,
    inquiry: &Inquiry,
    asker: &Asker<'_>,
    update: Update<'_>,
) -> Result<Option<Rule>, Denial> {
    let check = Check { inquiry, asker, demand: Demand::May(Action::Write), asks_for_all: false };
    // First, so that the service gets nothing of a request that its path alone refuses.
    let rule = check.run(&[Named { id: update.id, change: None }]).await?.rule;
    if asker.is_admin {
        return Ok(rule);
    }
    let (contexts, change) = read(policy, inquiry, asker, update).await?;
    prefixes::check_in_path(update.id, contexts, update.among, &asker.broker(&inquiry.gate.config), inquiry).await?;
    if change.is_some() {
        check.run(&[Named { id: update.id, change: change.as_ref() }]).await?;
    }
    Ok(rule)
}

async fn read(
    policy: &StellioPolicy,
    inquiry: &Inquiry,
    asker: &Asker<'_>,
    update: Update<'_>,
) -> Result<(ngsi::Contexts, Option<Change>), Denial> {
    let request = &inquiry.request;
    let body = if request.has_body && request.headers.content_length() != Some(0) {
        ngsi::read_body(inquiry).await?.1
    } else {
        // This voids the verdict if a body comes after all.
        inquiry.body().await.map(|_| Value::Null)?
    };
    ngsi::check_fragment(&body, update.id)?;
    let contexts = policy.contexts.of(&request.headers, Some(&body))?;
    if let Some(name) = holder_of_uri(&body).filter(|_| contexts.trust() == Trust::Unknown) {
        let message = format!("an unknown context could make this member the entity's id: {}", Quoted(name));
        return Err(Reason::UnknownContext.because(message).hint("add the context to the policy's `contexts`"));
    }
    let change = asker.with_rights(&inquiry.gate, |rights| {
        let reading = Reading { listed: &policy.contexts, trust: contexts.trust(), replaces: update.replaces, rights };
        let mut change = rights.could_gain_admin(update.id).then(Change::default)?;
        let parts = body.as_array().map_or(std::slice::from_ref(&body), Vec::as_slice);
        parts.iter().for_each(|part| change.add_body(part, reading));
        update.attribute.iter().for_each(|name| change.add_member(name, &body, reading));
        Some(change).filter(|change| !change.is_empty())
    })?;
    Ok((contexts, change))
}

/// A member outside the core context whose value is a URI.
fn holder_of_uri(value: &Value) -> Option<&str> {
    match value {
        Value::Array(items) => items.iter().find_map(holder_of_uri),
        Value::Object(members) => {
            let mut others = members.iter().filter(|(name, _)| !CORE_MEMBERS.contains(&name.as_str()));
            others.find_map(|(name, member)| match member.as_str() {
                Some(text) => (text != "urn:ngsi-ld:null" && ngsi::check_id(text).is_ok()).then_some(name.as_str()),
                None => holder_of_uri(member),
            })
        }
        _ => None,
    }
}
