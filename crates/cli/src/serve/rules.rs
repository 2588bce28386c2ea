//! The routes of the stored rules: the filters' own, behind their credential, and the management API.

use std::mem;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use postern_engine::base::http::{Request, Response};
use postern_engine::base::text::digest;
use postern_engine::sync::store::{PROTOCOL_PATH, collection};
use postern_engine::{Denial, Reason};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use super::budget::Budget;
use super::catalog::Catalog;
use super::desk::{StoreRequest, problem};
use super::health::StoreHealth;
use super::log::Log;
use super::runner::{self, Message};
use crate::settings::Settings;
use crate::web;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

/// A request stays in the queue even if its client has gone.
const MAX_QUEUED: usize = 1024;

struct Rules {
    desk: Sender<Message>,
    queue: Arc<Semaphore>,
    callers: Budget,
    /// Their own, so that no caller can keep a change from them.
    filters: Budget,
    /// Where this configuration's filters ask.
    collection_path: String,
    /// Digests are compared, so that the time it takes says nothing of the credential.
    authorization_digest: String,
    body_bytes: usize,
}

/// `None` unless the configuration has a `store`.
pub fn routes(
    settings: &Settings,
    location: &str,
    catalog: Arc<Catalog>,
    log: Log,
) -> Result<Option<(Router, Arc<StoreHealth>)>> {
    let config = settings.config();
    let (Settings::Whole(document), Some(store)) = (settings, &config.store) else { return Ok(None) };
    let health = Arc::new(StoreHealth::new(log));
    let rules = Rules {
        desk: runner::start(
            document.text.clone(),
            location.to_owned(),
            store.url.clone(),
            catalog,
            health.clone(),
            log,
        )?,
        queue: Arc::new(Semaphore::new(MAX_QUEUED)),
        callers: Budget::new(),
        filters: Budget::new(),
        collection_path: format!("{PROTOCOL_PATH}/{}", collection(config.policy.model, store.name())),
        authorization_digest: digest(format!("Bearer {}", store.credential).as_bytes()),
        body_bytes: config.limits.body_bytes,
    };
    Ok(Some((Router::new().fallback(answer).with_state(Arc::new(rules)), health)))
}

async fn answer(State(rules): State<Arc<Rules>>, request: axum::extract::Request) -> axum::response::Response {
    let (head, body) = request.into_parts();
    let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
    let request = Request { headers: web::headers_of(&head.headers), ..Request::new(head.method.as_str(), target) };
    rules.answer(request, body).await.unwrap_or_else(|denial| {
        let mut problem = problem(&denial);
        with_head(mem::take(&mut problem.body).into(), &problem)
    })
}

fn with_head(body: Body, head: &Response) -> axum::response::Response {
    let builder = axum::http::Response::builder().status(head.status);
    let builder = head.headers.iter().fold(builder, |builder, (name, value)| builder.header(name, value));
    builder.body(body).unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

impl Rules {
    async fn answer(&self, request: Request, body: Body) -> Result<axum::response::Response, Denial> {
        let (errand, budget) = match request.raw_path().starts_with(format!("{PROTOCOL_PATH}/").as_bytes()) {
            true => (self.filters_errand(&request, body).await?, &self.filters),
            false => {
                (StoreRequest::Manage { body: self.callers.read(body, self.body_bytes).await?, request }, &self.callers)
            }
        };
        let asking = async {
            let (place, (reply, replied)) = (self.queue.clone().acquire_owned().await.ok()?, oneshot::channel());
            self.desk.send(Message::StoreRequest(errand, reply, place)).ok()?;
            replied.await.ok()
        };
        let response = timeout(ANSWER_TIMEOUT, asking).await.ok().flatten();
        let mut response =
            response.ok_or_else(|| Reason::StoreUnavailable.because("the rule store did not answer in time"))?;
        Ok(with_head(budget.hold(mem::take(&mut response.body))?.into(), &response))
    }

    async fn filters_errand(&self, request: &Request, body: Body) -> Result<StoreRequest, Denial> {
        if request.headers.first("authorization").map(digest).as_ref() != Some(&self.authorization_digest) {
            return Err(Reason::NoToken.because("this needs the `store.credential` of the server's configuration"));
        }
        match (request.method.as_str(), request.raw_path().strip_prefix(self.collection_path.as_bytes())) {
            ("GET", Some(b"/changes")) => {
                let cursor = request.parameters().find(|parameter| parameter.is("cursor")).map(|found| found.value());
                Ok(StoreRequest::Changes { cursor: String::from_utf8_lossy(&cursor.unwrap_or_default()).into_owned() })
            }
            // A report names what a body named, with some more words around each entity.
            ("POST", Some(b"/reports")) => {
                self.filters.read(body, self.body_bytes.saturating_mul(4)).await.map(StoreRequest::Report)
            }
            _ => Err(Reason::NotFound.because(format!("this server keeps only {}", self.collection_path))),
        }
    }
}
