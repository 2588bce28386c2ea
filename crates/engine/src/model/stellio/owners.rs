//! Tells the store of new entities and erased histories, once the broker has confirmed them.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::permission::Action;
use super::rights::Asker;
use super::tenancy;
use crate::answer::{Answer, AnswerGuard};
use crate::job::Pending;
use crate::platform::Level;
use crate::{Denial, Inquiry, Then, Time};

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
pub(super) struct Recorder {
    tenant: String,
    event: Event,
    /// A 201 then speaks only for the ids that it lists.
    is_batch_upsert: bool,
}

impl Recorder {
    pub fn of_creation(asker: &Asker<'_>, creator: &str, entities: Vec<NewEntity>, is_batch_upsert: bool) -> Self {
        let event = Event::Created { creator: creator.to_owned(), entities };
        Self { tenant: asker.tenant_name.to_owned(), event, is_batch_upsert }
    }

    pub fn of_erasure(asker: &Asker<'_>, id: &str) -> Self {
        Self {
            tenant: asker.tenant_name.to_owned(),
            event: Event::Erased { id: id.to_owned() },
            is_batch_upsert: false,
        }
    }

    pub fn attach(self, inquiry: &Inquiry) -> Then {
        if inquiry.gate.store.is_none() {
            return Then::Forward;
        }
        if tenancy::is_in_doubt(inquiry) {
            inquiry
                .gate
                .platform
                .log(Level::Warn, "postern: no owner is recorded, as the broker may act in another tenant");
            return Then::Forward;
        }
        Then::Observe(Box::new(self))
    }

    fn needs_body(&self, status: u16) -> bool {
        matches!(self.event, Event::Created { .. }) && (status == 207 || (status == 201 && self.is_batch_upsert))
    }

    fn report(mut self, inquiry: &Inquiry, status: u16, body: &[u8]) -> Option<Vec<u8>> {
        let (needs_body, platform) = (self.needs_body(status), &inquiry.gate.platform);
        let is_confirmed = match &mut self.event {
            Event::Erased { .. } => (200..300).contains(&status),
            Event::Created { .. } if !needs_body => status == 201,
            Event::Created { entities, .. } => {
                let answer: Value = serde_json::from_slice(body).unwrap_or_default();
                let Some(listed) =
                    (if status == 207 { answer.get("success") } else { Some(&answer) }).and_then(Value::as_array)
                else {
                    platform.count("store.lost_reports", 1);
                    platform.log(Level::Error, "postern: no owner is recorded: the broker's answer lists no ids");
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

    async fn observe(self, answer: &Answer) {
        let (inquiry, gate) = (&*answer.inquiry, &answer.inquiry.gate);
        let (mut body, mut last) = (Vec::new(), Vec::new());
        // The last chunk waits, so that the client cannot act on the answer before its owner holds.
        while self.needs_body(answer.status) && body.len() <= gate.config.limits.policy_bytes {
            let Some(chunk) = answer.next_chunk().await else { break };
            body.extend_from_slice(&chunk);
            answer.send(std::mem::replace(&mut last, chunk));
        }
        match gate.store.as_ref().zip(self.report(inquiry, answer.status, &body)) {
            Some((store, report)) if gate.platform.abilities().calls_during_answers => {
                store.report(report, &inquiry.port).await;
            }
            Some((store, report)) => store.report_later(report),
            None => {}
        }
        answer.send(last);
    }
}

impl AnswerGuard for Recorder {
    fn guard<'a>(self: Box<Self>, answer: &'a Answer) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move {
            self.observe(answer).await;
            Ok(())
        })
    }
}
