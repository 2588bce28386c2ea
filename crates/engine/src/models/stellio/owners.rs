//! Tells the store of new entities and erased histories, once the broker has confirmed them.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::permission::Action;
use super::policy::Decider;
use super::tenancy;
use crate::authz::{Obligation, ResponseFilter, UpstreamResponse};
use crate::base::{Denial, Level, Pending, Platform, Time};

#[derive(Deserialize, Serialize)]
pub(super) struct Report {
    pub tenant: String,
    /// Tells a repeat of this report from a later one about the same entities.
    pub at: Time,
    pub event: Event,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Event {
    Created { creator: String, entities: Vec<NewEntity> },
    Erased { id: String },
}

#[derive(Deserialize, Serialize)]
pub(super) struct NewEntity {
    pub id: String,
    pub scopes: Vec<String>,
    /// From `specificAccessPolicy`.
    pub access: Option<Action>,
}

/// What is to be reported if the broker does as it was asked.
struct Recorder {
    tenant: String,
    event: Event,
    /// A 201 then speaks only for the ids that it lists.
    is_batch_upsert: bool,
}

impl Decider<'_> {
    /// Has `event` reported if the broker confirms it.
    pub fn record(&self, event: Event, is_batch_upsert: bool) -> Obligation {
        let env = &self.cx.env;
        if env.store.is_none() {
            return Obligation::Forward;
        }
        if tenancy::is_in_doubt(self.cx) {
            env.platform.log(Level::Warn, "postern: no owner is recorded, as the broker may act in another tenant");
            return Obligation::Forward;
        }
        Obligation::Observe(Box::new(Recorder { tenant: self.principal.tenant.name.clone(), event, is_batch_upsert }))
    }
}

impl Recorder {
    fn needs_body(&self, status: u16) -> bool {
        matches!(self.event, Event::Created { .. }) && (status == 207 || (status == 201 && self.is_batch_upsert))
    }

    /// The report on what the broker's response confirms.
    fn report(mut self, platform: &dyn Platform, status: u16, body: &[u8]) -> Option<Vec<u8>> {
        let needs_body = self.needs_body(status);
        let is_confirmed = match &mut self.event {
            Event::Erased { .. } => (200..300).contains(&status),
            Event::Created { .. } if !needs_body => status == 201,
            Event::Created { entities, .. } => {
                let response: Value = serde_json::from_slice(body).unwrap_or_default();
                let Some(Value::Array(listed)) = response.pointer(if status == 207 { "/success" } else { "" }) else {
                    platform.count("store.lost_reports", 1);
                    platform.log(Level::Error, "postern: no owner is recorded: the broker's response lists no ids");
                    return None;
                };
                let created: HashSet<_> = listed.iter().filter_map(Value::as_str).collect();
                entities.retain(|entity| created.contains(entity.id.as_str()));
                !entities.is_empty()
            }
        };
        let report = Report { tenant: self.tenant, at: platform.now(), event: self.event };
        serde_json::to_vec(&report).ok().filter(|_| is_confirmed)
    }
}

impl ResponseFilter for Recorder {
    fn run<'a>(self: Box<Self>, response: &'a UpstreamResponse) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move {
            let (cx, env) = (&*response.cx, &response.cx.env);
            let (mut body, mut last) = (Vec::new(), Vec::new());
            // The last chunk waits, so that the client cannot act on the response before its owner holds.
            while self.needs_body(response.status) && body.len() <= env.limits.policy_bytes {
                let Some(chunk) = response.next_chunk().await else { break };
                body.extend_from_slice(&chunk);
                response.send(std::mem::replace(&mut last, chunk));
            }
            match env.store.as_ref().zip(self.report(&*env.platform, response.status, &body)) {
                Some((store, report)) if env.platform.capabilities().calls_during_responses => {
                    store.report(report, &cx.io).await;
                }
                Some((store, report)) => store.report_later(report),
                None => {}
            }
            response.send(last);
            Ok(())
        })
    }
}
