//! The routes of the stored rules: the filters' own, behind their credential, and the management API.

use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use postern_engine::http::{Request, Response};
use postern_engine::store::{PROTOCOL_PATH, collection};
use postern_engine::text::digest;
use postern_engine::{Denial, Reason};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::catalog::Catalog;
use super::desk::{Errand, problem};
use super::log::Log;
use super::runner::{self, Message};
use crate::settings::Settings;
use crate::web;

/// For a request's body to come, and again for its answer.
const PATIENCE: Duration = Duration::from_secs(30);

struct Rules {
    desk: Sender<Message>,
    /// Where this configuration's filters ask.
    collection_path: String,
    /// Digests are compared, so that the time it takes says nothing of the credential.
    authorization_digest: String,
    body_bytes: usize,
}

/// No routes, unless the configuration has a `store`.
pub fn routes(settings: &Settings, location: &str, catalog: Arc<Catalog>, log: Log) -> Result<Router> {
    let config = settings.config();
    let (Settings::Whole(document), Some(store)) = (settings, &config.store) else { return Ok(Router::new()) };
    let rules = Rules {
        desk: runner::start(document.text.clone(), location.to_owned(), store.url.clone(), catalog, log)?,
        collection_path: format!("{PROTOCOL_PATH}/{}", collection(config.policy.model, store.name())),
        authorization_digest: digest(format!("Bearer {}", store.credential).as_bytes()),
        body_bytes: config.limits.body_bytes,
    };
    Ok(Router::new().fallback(answer).with_state(Arc::new(rules)))
}

async fn answer(State(rules): State<Arc<Rules>>, request: axum::extract::Request) -> axum::response::Response {
    let (head, body) = request.into_parts();
    let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
    let request = Request { headers: web::headers_of(&head.headers), ..Request::new(head.method.as_str(), target) };
    let response = rules.answer(request, body).await.unwrap_or_else(|denial| problem(&denial));
    let builder = axum::http::Response::builder().status(response.status);
    let builder = response.headers.iter().fold(builder, |builder, (name, value)| builder.header(name, value));
    builder.body(Body::from(response.body)).unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

impl Rules {
    async fn answer(&self, request: Request, body: Body) -> Result<Response, Denial> {
        let errand = match request.raw_path().starts_with(format!("{PROTOCOL_PATH}/").as_bytes()) {
            true => self.filters_errand(&request, body).await?,
            false => Errand::Manage { body: read(body, self.body_bytes).await?, request },
        };
        let (reply, replied) = oneshot::channel();
        _ = self.desk.send(Message::Errand(errand, reply));
        let response = timeout(PATIENCE, replied).await.ok().and_then(Result::ok);
        response.ok_or_else(|| Reason::StoreUnavailable.because("the rule store did not answer in time"))
    }

    async fn filters_errand(&self, request: &Request, body: Body) -> Result<Errand, Denial> {
        if request.headers.first("authorization").map(digest).as_ref() != Some(&self.authorization_digest) {
            return Err(Reason::NoToken.because("this needs the `store.credential` of the server's configuration"));
        }
        match (request.method.as_str(), request.raw_path().strip_prefix(self.collection_path.as_bytes())) {
            ("GET", Some(b"/changes")) => {
                let cursor = request.parameters().find(|parameter| parameter.is("cursor")).map(|found| found.value());
                Ok(Errand::Changes { cursor: String::from_utf8_lossy(&cursor.unwrap_or_default()).into_owned() })
            }
            // A report names what a body named, with some more words around each entity.
            ("POST", Some(b"/reports")) => read(body, self.body_bytes.saturating_mul(4)).await.map(Errand::Report),
            _ => Err(Reason::NotFound.because(format!("this server keeps only {}", self.collection_path))),
        }
    }
}

async fn read(body: Body, most_bytes: usize) -> Result<Vec<u8>, Denial> {
    match timeout(PATIENCE, to_bytes(body, most_bytes)).await {
        Ok(Ok(bytes)) => Ok(bytes.into()),
        Ok(Err(_)) => Err(Reason::BodyTooLarge.because(format!("the body is over {most_bytes} bytes, or broke off"))),
        Err(_) => Err(Reason::StoreUnavailable.because("the body did not come in time")),
    }
}
