//! Writes to the entity in a request's path. Their body may name no other, and may not raise the writer's right.

use std::collections::BTreeSet;

use serde_json::Value;

use super::broker::groups;
use super::change::{Change, Reading};
use super::permission::Action;
use super::policy::Decider;
use super::prefixes::{Among, MAX_SEARCHED};
use crate::base::{Denial, Quoted, Reason, Rule};
use crate::models::ngsi::{self, MAX_ID_BYTES, NULL};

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

impl Decider<'_> {
    pub async fn check_update(&self, update: Update<'_>) -> Result<Option<Rule>, Denial> {
        let (Update { id, attribute, replaces, among }, cx) = (update, self.cx);
        // First, so that the service gets nothing of a request that its path alone refuses.
        let rule = self.check_one(Action::Write, id, None).await?;
        if self.principal.is_admin {
            return Ok(rule);
        }
        let body = if cx.request.has_body && cx.request.headers.content_length() != Some(0) {
            ngsi::read_body(cx).await?
        } else {
            // This voids the verdict if a body comes after all.
            cx.body().await.map(|_| Value::Null)?
        };
        ngsi::check_fragment(&body, id)?;
        let (contexts, mut possible_ids) = (self.contexts(Some(&body))?, BTreeSet::new());
        // An unseen context could make a member's name an alias of `@id`, or of a keyword that lifts one.
        if contexts.has_unseen {
            add_possible_ids(&body, id, &mut possible_ids);
            if contexts.has_base || possible_ids.len() > MAX_POSSIBLE_IDS {
                return Err(could_be_id("a text in the body"));
            }
        }
        let change = self.principal.with_rights(|rights| {
            let reading = Reading { listed: &self.policy.contexts, trust: contexts.trust, replaces, rights };
            Change::of(id, &Vec::from_iter(ngsi::as_list(&body)), attribute.zip(Some(&body)), &reading)
        })?;
        // It is not held while the broker is asked.
        drop(body);
        self.check_in_path(id, contexts, among).await?;
        for group in groups(possible_ids.iter().map(String::as_str), MAX_SEARCHED) {
            let candidates = Box::pin(self.broker().search(&group, among, true)).await?;
            let is_suspect = |text: &&str| match candidates.ids {
                Some(_) => candidates.is_ambiguous(text, |other| other == id),
                None => *text != id && ngsi::check_id(text).is_ok(),
            };
            if let Some(text) = group.iter().copied().find(is_suspect) {
                return Err(could_be_id(&Quoted(text).to_string()));
            }
        }
        if change.is_some() {
            self.check_one(Action::Write, id, change.as_ref()).await?;
        }
        Ok(rule)
    }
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
                    Some(text) if text == own_id || text == NULL || found.len() > MAX_POSSIBLE_IDS => {}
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
