//! `/health`, and what it and the log say of the store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde_json::{Map, Value, json};

use super::catalog::{Catalog, Entry};
use super::credential::Credential;
use crate::console::log;
use crate::store::{Origin, StoreError};

/// The store is read every second, so this long without a result means that it hangs.
const MAX_SILENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Health {
    pub catalog: Catalog,
    pub store: Option<Arc<StoreHealth>>,
    /// What it takes to read the policies, and so to learn their names.
    pub credential: Option<Credential>,
}

#[derive(Default)]
pub struct StoreHealth(Mutex<Outcomes>);

/// A failure stands until the same kind of access succeeds, since a database that can be read may refuse writes.
#[derive(Default)]
struct Outcomes {
    read_failure: Option<String>,
    write_failure: Option<String>,
    is_replaced: bool,
    last_read: Option<Instant>,
    origin: Option<Origin>,
}

impl StoreHealth {
    pub fn after_read<T>(&self, outcome: Result<T, StoreError>, origin: Option<Origin>) -> Result<T, StoreError> {
        let mut state = self.0.lock();
        (state.last_read, state.origin) = (Some(Instant::now()), origin);
        state.is_replaced = matches!(outcome, Err(StoreError::Replaced));
        note(&mut state.read_failure, &outcome, "the store failed", "the store answers again");
        outcome
    }

    pub fn after_write<T>(&self, outcome: Result<T, StoreError>) -> Result<T, StoreError> {
        let failure = &mut self.0.lock().write_failure;
        note(failure, &outcome, "the store failed to take a change", "the store takes changes again");
        outcome
    }

    /// Whether the store, as it was last read, may serve a filter with this `store.id`.
    pub fn stands_for(&self, id: &str) -> bool {
        self.0.lock().origin.as_ref().is_some_and(|origin| origin.stands_for(id))
    }

    /// The cause goes only to the log, as anyone may ask for this.
    fn summary(&self) -> &'static str {
        match &*self.0.lock() {
            Outcomes { last_read, .. } if last_read.is_none_or(|last| last.elapsed() > MAX_SILENCE) => "down",
            Outcomes { is_replaced: true, .. } => "replaced",
            Outcomes { read_failure: Some(_), .. } => "down",
            Outcomes { write_failure: Some(_), .. } => "write_failed",
            Outcomes { .. } => "ok",
        }
    }
}

/// Logs each cause once.
fn note<T>(failure: &mut Option<String>, outcome: &Result<T, StoreError>, failed: &str, recovered: &str) {
    let cause = outcome.as_ref().err().map(|error| format!("{error:#}"));
    match &cause {
        _ if cause == *failure => {}
        Some(cause) => log("store_failed", format_args!("{failed}: {cause}"), &[]),
        None => log("store_recovered", recovered, &[]),
    }
    *failure = cause;
}

/// 503 only while the database is down. What needs an operator is no reason to restart the server or to avoid it.
pub async fn report(State(health): State<Health>, headers: HeaderMap) -> (StatusCode, Json<Value>) {
    let Health { catalog, store, credential } = health;
    let describe = |(name, Entry { served, is_refused, is_saved, .. }): (&String, &Entry)| {
        let (model, revision) = served.as_ref().map(|served| (served.model, served.revision)).unzip();
        (name.clone(), json!({ "model": model, "revision": revision, "refused": is_refused, "saved": is_saved }))
    };
    let (store, entries) = (store.map(|store| store.summary()), catalog.lock());
    let (code, status) = match store {
        Some("down") => (StatusCode::SERVICE_UNAVAILABLE, "down"),
        None | Some("ok") if !entries.values().any(|entry| entry.is_refused) => (StatusCode::OK, "ok"),
        _ => (StatusCode::OK, "degraded"),
    };
    if credential.is_some_and(|credential| !credential.is_in(&headers)) {
        return (code, Json(json!({ "status": status, "store": store })));
    }
    let policies: Map<_, _> = entries.iter().map(describe).collect();
    (code, Json(json!({ "status": status, "store": store, "policies": policies })))
}
