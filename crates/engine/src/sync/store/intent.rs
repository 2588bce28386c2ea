//! The record of a request that creates or erases resources, and so changes the stored rules if it succeeds.
//!
//! The server stores it before the request is forwarded. The service's response settles it, or else a look-up does.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::base::Time;

/// A request that is about to be forwarded.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Intent {
    /// Random. The server sets it.
    pub id: String,
    /// When the server stored it.
    pub opened: Time,
    /// What the request does to each of its items.
    pub act: Act,
    /// The caller. New rules count against their quota.
    pub account: String,
    /// The space in which the ids are unique, such as a tenant.
    pub realm: String,
    /// Each id once.
    pub items: Vec<IntentItem>,
}

/// What a request does to a resource.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Act {
    /// The caller gets rules on it.
    Create,
    /// The rules on it go.
    Erase,
}

/// One resource of a request.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct IntentItem {
    /// Empty where the service chooses it. The filter then fills it in from the response.
    pub id: String,
    /// What else the model needs for its rules.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<Box<RawValue>>,
    /// `None` while nobody knows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub effect: Option<Effect>,
}

/// What has come of a request for one resource.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    /// The service says that this request did it.
    Done,
    /// It has been done, though perhaps by another request.
    Observed,
    /// The service says that this request did not do it.
    NotDone,
}

impl Intent {
    /// One that the server has yet to store.
    pub fn new(act: Act, account: &str, realm: &str, items: Vec<IntentItem>) -> Self {
        Self { id: String::new(), opened: Time::default(), act, account: account.into(), realm: realm.into(), items }
    }

    /// How long a filter waits for the server, which may have to look up each item and write rules for it.
    pub fn patience(&self, call_seconds: f64) -> f64 {
        call_seconds * (4 + self.items.len() / 1000).min(20) as f64
    }
}
