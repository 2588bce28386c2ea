//! Writes to the entity in a request's path. Their body may name no other, and may not raise the writer's right.

use std::collections::BTreeSet;

use serde_json::Value;

use super::StellioPolicy;
use super::change::{Change, Reading};
use super::check::{Check, Named};
use super::permission::Action;
use super::prefixes::{self, Among, Search};
use super::rights::{RequiredRight, TenantPrincipal};
use crate::authz::RequestContext;
use crate::base::{Denial, Quoted, Reason, Rule};
use crate::models::ngsi::{self, MAX_ID_BYTES};

/// Members that can hold a colon, and to which the core context gives a meaning that no other context can change.
const CORE_MEMBERS: &[&str] = &[
    "@context",
    "@type",
    "createdAt",
    "datasetId",
    "instanceId",
    "json",
    "languageMap",
    "modifiedAt",
    "object",
    "objectList",
    "objectType",
    "observedAt",
    "type",
    "value",
    "valueList",
    "vocab",
];

/// Of one body. Every 50 cost a look-up.
const MAX_POSSIBLE_IDS: usize = 1000;

#[derive(Clone, Copy)]
pub(super) struct Update<'a> {
    pub id: &'a str,
    /// The attribute that the path names.
    pub attribute: Option<&'a str>,
    pub replaces: bool,
    pub among: Among,
}

/// All that is kept of a body while the broker is asked.
struct Summary {
    contexts: ngsi::Contexts,
    change: Option<Change>,
    /// An unseen context could make a member's name an alias of `@id`, or of a keyword that lifts one.
    possible_ids: BTreeSet<String>,
}

pub(super) async fn decide(
    policy: &StellioPolicy,
    cx: &RequestContext,
    principal: &TenantPrincipal<'_>,
    update: Update<'_>,
) -> Result<Option<Rule>, Denial> {
    let check = Check { cx, principal, required: RequiredRight::May(Action::Write), asks_for_all: false };
    // First, so that the service gets nothing of a request that its path alone refuses.
    let rule = check.run(&[Named { id: update.id, change: None }]).await?.rule;
    if principal.is_admin {
        return Ok(rule);
    }
    let Summary { contexts, change, possible_ids } = read(policy, cx, principal, update).await?;
    let broker = principal.broker(&cx.env);
    prefixes::check_in_path(update.id, contexts, update.among, &broker, cx).await?;
    let search = Search { broker: &broker, io: &cx.io, among: update.among, is_presumed: true };
    for group in prefixes::in_groups(possible_ids.iter().map(String::as_str)) {
        let alike = Box::pin(search.run(&group)).await?;
        let is_suspect = |text: &&str| match alike.is_known() {
            true => alike.has_rival(text, |other| other == update.id),
            false => *text != update.id && ngsi::check_id(text).is_ok(),
        };
        if let Some(text) = group.iter().copied().find(is_suspect) {
            return Err(could_be_id(&Quoted(text).to_string()));
        }
    }
    if change.is_some() {
        check.run(&[Named { id: update.id, change: change.as_ref() }]).await?;
    }
    Ok(rule)
}

async fn read(
    policy: &StellioPolicy,
    cx: &RequestContext,
    principal: &TenantPrincipal<'_>,
    update: Update<'_>,
) -> Result<Summary, Denial> {
    let request = &cx.request;
    let body = if request.has_body && request.headers.content_length() != Some(0) {
        ngsi::read_body(cx).await?.1
    } else {
        // This voids the verdict if a body comes after all.
        cx.body().await.map(|_| Value::Null)?
    };
    ngsi::check_fragment(&body, update.id)?;
    let contexts = policy.contexts.of(&request.headers, Some(&body))?;
    let mut possible_ids = BTreeSet::new();
    if contexts.has_unseen() {
        add_possible_ids(&body, update.id, &mut possible_ids);
        if contexts.has_base() || possible_ids.len() > MAX_POSSIBLE_IDS {
            return Err(could_be_id("a text in the body"));
        }
    }
    let change = principal.with_rights(&cx.env, |rights| {
        let reading = Reading { listed: &policy.contexts, trust: contexts.trust(), replaces: update.replaces, rights };
        let mut change = rights.could_gain_admin(update.id).then(Change::default)?;
        let parts = body.as_array().map_or(std::slice::from_ref(&body), Vec::as_slice);
        parts.iter().for_each(|part| change.add_body(part, reading));
        update.attribute.iter().for_each(|name| change.add_member(name, &body, reading));
        Some(change).filter(|change| !change.is_empty())
    })?;
    Ok(Summary { contexts, change, possible_ids })
}

/// Any text before a colon can be a prefix, also one that is no scheme.
fn add_possible_ids(value: &Value, own_id: &str, found: &mut BTreeSet<String>) {
    let could_end_id = |rest: &str| rest.len() <= MAX_ID_BYTES && !rest.contains(|it: char| it <= ' ');
    match value {
        Value::Array(items) => items.iter().for_each(|item| add_possible_ids(item, own_id, found)),
        Value::Object(members) => {
            for (_, member) in members.iter().filter(|(name, _)| !CORE_MEMBERS.contains(&name.as_str())) {
                match member.as_str() {
                    None => add_possible_ids(member, own_id, found),
                    Some(text) if text == own_id || text == "urn:ngsi-ld:null" || found.len() > MAX_POSSIBLE_IDS => {}
                    Some(text) => {
                        let is_possible = text.split_once(':').is_some_and(|(_, rest)| could_end_id(rest));
                        found.extend(is_possible.then(|| text.to_owned()));
                    }
                }
            }
        }
        _ => {}
    }
}

fn could_be_id(what: &str) -> Denial {
    let message = format!("an unknown context could make this another entity's id: {what}");
    Reason::UnknownContext.because(message).hint("put it into a `value`, or add the context to `contexts`")
}
