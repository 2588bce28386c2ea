//! The bundles that are served, and the route that gives them out.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH, RETRY_AFTER};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use parking_lot::Mutex;
use postern_engine::tools::{ModelName, digest};

/// By file name.
pub type Catalog = Arc<Mutex<BTreeMap<String, Entry>>>;

#[derive(Clone, Default)]
pub struct Entry {
    /// The last version of the file that passed the check.
    pub served: Option<ServedBundle>,
    /// The file as it is now does not.
    pub is_refused: bool,
    /// The served version will outlive a restart.
    pub is_saved: bool,
    /// Of the file that the served version was made from in this run.
    pub file_digest: String,
}

#[derive(Clone)]
pub struct ServedBundle {
    pub model: ModelName,
    pub revision: u64,
    pub bundle: Bytes,
    etag: String,
}

impl ServedBundle {
    pub fn new(model: ModelName, revision: u64, bundle: Vec<u8>) -> Self {
        Self { model, revision, etag: format!("\"{}\"", digest(&bundle)), bundle: bundle.into() }
    }

    fn is_known_to(&self, headers: &HeaderMap) -> bool {
        let lists = headers.get_all(IF_NONE_MATCH).iter().filter_map(|list| list.to_str().ok());
        let mut tags = lists.flat_map(|list| list.split(',')).map(|tag| tag.trim().trim_start_matches("W/"));
        tags.any(|tag| tag == self.etag || tag == "*")
    }
}

pub async fn bundle(State(catalog): State<Catalog>, Path(name): Path<String>, headers: HeaderMap) -> Response {
    let Some(entry) = catalog.lock().get(&name).cloned() else {
        return (StatusCode::NOT_FOUND, "the folder has no such policy\n").into_response();
    };
    let Some(served) = entry.served else {
        let cause = "this policy fails its check; see the server's log\n";
        return (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "1")], cause).into_response();
    };
    let validators = [(ETAG, served.etag.as_str()), (CACHE_CONTROL, "no-cache")];
    if served.is_known_to(&headers) {
        return (StatusCode::NOT_MODIFIED, validators).into_response();
    }
    let media_type = if served.bundle.starts_with(b"{") { "application/json" } else { "application/jose" };
    (validators, [(CONTENT_TYPE, media_type)], served.bundle.clone()).into_response()
}
