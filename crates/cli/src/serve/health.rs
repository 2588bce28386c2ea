//! `/health`, and what it and the log say of the store.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Map, Value, json};

use super::catalog::{Catalog, Entry};
use super::log::Log;
use crate::store::StoreError;

/// The store is read every second, so this long without a result means that it hangs.
const MAX_SILENCE: Duration = Duration::from_secs(10);

pub struct StoreHealth {
    log: Log,
    state: Mutex<Outcomes>,
}

/// A failure stands until the same kind of access succeeds, since a database that can be read may refuse writes.
struct Outcomes {
    read_failure: Option<String>,
    write_failure: Option<String>,
    is_replaced: bool,
    last_read: Instant,
}

pub fn routes(catalog: Arc<Catalog>, store: Option<Arc<StoreHealth>>) -> Router {
    Router::new().route("/health", get(health)).with_state((catalog, store))
}

impl StoreHealth {
    pub fn new(log: Log) -> Self {
        let state = Outcomes { read_failure: None, write_failure: None, is_replaced: false, last_read: Instant::now() };
        Self { log, state: Mutex::new(state) }
    }

    pub fn after_read<T>(&self, outcome: Result<T, StoreError>) -> Result<T, StoreError> {
        let mut state = self.state();
        state.last_read = Instant::now();
        state.is_replaced = matches!(outcome, Err(StoreError::Replaced));
        self.note(&mut state.read_failure, &outcome, "the store failed", "the store answers again");
        outcome
    }

    pub fn after_write<T>(&self, outcome: Result<T, StoreError>) -> Result<T, StoreError> {
        let failure = &mut self.state().write_failure;
        self.note(failure, &outcome, "the store failed to take a change", "the store takes changes again");
        outcome
    }

    /// Logs each cause once.
    fn note<T>(&self, failure: &mut Option<String>, outcome: &Result<T, StoreError>, failed: &str, recovered: &str) {
        let cause = outcome.as_ref().err().map(|error| format!("{error:#}"));
        match &cause {
            _ if cause == *failure => {}
            Some(cause) => self.log.event("store_failed", format_args!("{failed}: {cause}"), &[]),
            None => self.log.event("store_recovered", recovered, &[]),
        }
        *failure = cause;
    }

    /// The cause goes only to the log, as anyone may ask for this.
    fn summary(&self) -> &'static str {
        match &*self.state() {
            Outcomes { last_read, .. } if last_read.elapsed() > MAX_SILENCE => "down",
            Outcomes { is_replaced: true, .. } => "replaced",
            Outcomes { read_failure: Some(_), .. } => "down",
            Outcomes { write_failure: Some(_), .. } => "write_failed",
            Outcomes { .. } => "ok",
        }
    }

    fn state(&self) -> MutexGuard<'_, Outcomes> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// 503 only while the database is down. What needs an operator is no reason to restart the server or to avoid it.
async fn health(State((catalog, store)): State<(Arc<Catalog>, Option<Arc<StoreHealth>>)>) -> (StatusCode, Json<Value>) {
    let describe = |(name, Entry { served, is_refused, is_saved }): (&String, &Entry)| {
        let (model, revision) = served.as_ref().map(|served| (served.model, served.revision)).unzip();
        (name.clone(), json!({ "model": model, "revision": revision, "refused": is_refused, "saved": is_saved }))
    };
    let (store, entries) = (store.map(|store| store.summary()), catalog.entries());
    let (code, status) = match store {
        Some("down") => (StatusCode::SERVICE_UNAVAILABLE, "down"),
        None | Some("ok") if !entries.values().any(|entry| entry.is_refused) => (StatusCode::OK, "ok"),
        _ => (StatusCode::OK, "degraded"),
    };
    let policies: Map<_, _> = entries.iter().map(describe).collect();
    (code, Json(json!({ "status": status, "store": store, "policies": policies })))
}
