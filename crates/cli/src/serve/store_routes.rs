//! The routes of the stored rules: the filters' own, behind their credential, and the management API.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use anyhow::Result;
use axum::body::Body;
use axum::extract::{self, Query, State};
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use axum::{Json, Router};
use postern_engine::tools::{PROTOCOL_PATH, STORE_ID_HEADER, collection};
use postern_engine::{Config, Denial, Reason, Request};
use serde_json::json;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use super::budget::{Budget, Buffer};
use super::catalog::Catalog;
use super::credential::{self, Credential};
use super::executor::{self, Message};
use super::health::StoreHealth;
use super::host::RESPONSE_TIMEOUT;
use super::intents::INTENT_TIMEOUT;
use super::service::StoreRequest;
use crate::store::StoreError;
use crate::web;

/// A request stays in the queue even if its client has gone.
const MAX_QUEUED: usize = 1024;

type Shared = State<Arc<StoreRoutes>>;

struct StoreRoutes {
    executor: Sender<Message>,
    queue: Arc<Semaphore>,
    callers: Budget,
    /// Filters have their own, so that no caller can keep a change from them.
    filters: Budget,
    /// Filters send these, but callers choose their size.
    intents: Budget,
    /// Where this configuration's filters ask.
    collection_path: String,
    body_bytes: usize,
}

/// An error for a filter, which logs the `detail`.
pub struct Problem(pub Denial);

/// `None` unless the configuration has a `store`, which always comes with a credential.
pub fn routes(
    config: &Config,
    location: &str,
    catalog: Catalog,
    credential: Option<Credential>,
) -> Result<Option<(Router, Arc<StoreHealth>)>> {
    let (Some(store), Some(_)) = (&config.store, &credential) else { return Ok(None) };
    let health = Arc::new(StoreHealth::default());
    let state = Arc::new(StoreRoutes {
        executor: executor::start(config.clone(), location.to_owned(), catalog, health.clone())?,
        queue: Arc::new(Semaphore::new(MAX_QUEUED)),
        callers: Budget::new(),
        filters: Budget::new(),
        intents: Budget::new(),
        collection_path: format!("{PROTOCOL_PATH}/{}", collection(config.policy.model, store.name())),
        body_bytes: config.limits.body_bytes,
    });
    let router = Router::new()
        .route(&format!("{}/changes", state.collection_path), any(not_found).head(not_found).get(changes))
        .route(&format!("{}/intents", state.collection_path), any(not_found).post(intent))
        .route(&format!("{}/effects", state.collection_path), any(not_found).post(effects))
        .route(&format!("{PROTOCOL_PATH}/"), any(not_found))
        .route(&format!("{PROTOCOL_PATH}/{{*rest}}"), any(not_found))
        .route_layer(middleware::from_fn_with_state(health.clone(), require_same_store))
        .route_layer(middleware::from_fn_with_state(credential, credential::require))
        // The policy says where the management API is, and may move it at any time.
        .fallback(manage);
    Ok(Some((router.with_state(state), health)))
}

/// A filter's `store.id` counts even where the server's own configuration lacks it.
async fn require_same_store(State(store): State<Arc<StoreHealth>>, request: extract::Request, next: Next) -> Response {
    match request.headers().get(STORE_ID_HEADER).map(|id| id.to_str().unwrap_or_default()) {
        Some(id) if !store.stands_for(id) => Problem(StoreError::Replaced.into()).into_response(),
        _ => next.run(request).await,
    }
}

async fn changes(state: Shared, Query(query): Query<Vec<(String, String)>>) -> Result<Response, Problem> {
    let (_, cursor) = query.into_iter().find(|(name, _)| name == "cursor").unwrap_or_default();
    state.submit(StoreRequest::Changes { cursor }, &state.filters).await
}

async fn intent(state: Shared, body: Body) -> Result<Response, Problem> {
    state.submit(StoreRequest::Intent(state.read_intent(body).await?), &state.intents).await
}

async fn effects(state: Shared, body: Body) -> Result<Response, Problem> {
    state.submit(StoreRequest::Effects(state.read_intent(body).await?), &state.intents).await
}

async fn not_found(state: Shared) -> Problem {
    Problem(Reason::NotFound.because(format!("this server keeps only {}", state.collection_path)))
}

async fn manage(state: Shared, request: extract::Request) -> Result<Response, Problem> {
    let (head, body) = request.into_parts();
    let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
    let head = Request { headers: web::headers_of(&head.headers), ..Request::new(head.method.as_str(), target) };
    let body = state.callers.read(body, state.body_bytes).await.map_err(Problem)?;
    state.submit(StoreRequest::Manage { head, body }, &state.callers).await
}

impl StoreRoutes {
    /// An intent names its caller and what a body named, with some more words around each of up to 20,000 items.
    async fn read_intent(&self, body: Body) -> Result<Buffer, Problem> {
        self.intents.read(body, self.body_bytes.saturating_mul(4).saturating_add(4 << 20)).await.map_err(Problem)
    }

    async fn submit(&self, request: StoreRequest, budget: &Budget) -> Result<Response, Problem> {
        let patience = if matches!(request, StoreRequest::Intent(_)) { INTENT_TIMEOUT } else { RESPONSE_TIMEOUT };
        let response = async {
            let (permit, (sender, receiver)) = (self.queue.clone().acquire_owned().await.ok()?, oneshot::channel());
            self.executor.send(Message::Request(request, sender, permit)).ok()?;
            receiver.await.ok()
        };
        let too_slow = || Err(Reason::StoreUnavailable.because("the rule store did not respond in time"));
        let outcome = timeout(patience, response).await.ok().flatten().unwrap_or_else(too_slow);
        let postern_engine::Response { status, headers, body } = outcome.map_err(Problem)?;
        let head = headers.iter().fold(Response::builder(), |head, (name, value)| head.header(name, value));
        let response = head.status(status).body(budget.hold(body).map_err(Problem)?.into());
        Ok(response.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response()))
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.0.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        (status, Json(json!({ "status": status.as_u16(), "detail": self.0.message }))).into_response()
    }
}
