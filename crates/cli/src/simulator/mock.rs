//! The responses that a scenario gives for the service and for other servers.

use std::collections::BTreeMap;

use anyhow::Result;
use percent_encoding::percent_decode_str;
use postern_engine::tools::{HostRequest, HostResponse, Page};
use postern_engine::{Authorizer, Call, CallError, Headers, Response};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::to_raw_value;

/// A body or message: a string is sent as it is, and anything else as JSON.
#[derive(Clone, Deserialize, JsonSchema)]
pub struct Content(pub Value);

/// The service's response.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MockResponse {
    /// Default 200.
    status: Option<u16>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    pub body: Option<Content>,
    /// In place of `body`: its pieces, which are streamed to the client one by one, so that it can be cut off.
    pub chunks: Option<Vec<Content>>,
}

/// The response to a call that the filter makes itself, to a broker or a registry.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MockCall {
    /// Default: any.
    method: Option<String>,
    /// A URL or a path. Without a query, it matches any query.
    url: String,
    /// Default 200.
    status: Option<u16>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    body: Option<Content>,
}

impl Content {
    pub fn of(bytes: &[u8]) -> Self {
        Self(serde_json::from_slice(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into()))
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.0.as_str().map_or_else(|| self.0.to_string(), str::to_owned).into_bytes()
    }
}

impl MockResponse {
    pub fn response(&self) -> Response {
        let mut headers = Headers::default();
        self.headers.iter().for_each(|(name, value)| headers.push(name, value.as_str()));
        if headers.first("content-type").is_none() {
            headers.push("content-type", "application/json");
        }
        let body = self.body.as_ref().map(Content::bytes).unwrap_or_default();
        Response { status: self.status.unwrap_or(200), headers, body }
    }
}

impl MockCall {
    pub(super) fn response_to(&self, call: &Call) -> Option<Response> {
        let Self { method, url, status, headers, body } = self.clone();
        let called = if url.starts_with('/') { call.url.target.clone() } else { call.url.in_full() };
        let called = if url.contains('?') { &called } else { called.split('?').next()? };
        let fits = method.is_none_or(|method| method.eq_ignore_ascii_case(call.method))
            && percent_decode_str(&url).eq(percent_decode_str(called));
        fits.then(|| MockResponse { status, headers, body, chunks: None }.response())
    }
}

/// Responds to the authorizer's first poll of the store, with a page for each record and an empty last one.
pub(super) fn serve_store(records: &BTreeMap<String, Value>, authorizer: &Authorizer) -> Result<()> {
    let mut pages = Vec::new();
    for (number, record) in records.iter().map(Some).chain([None]).enumerate() {
        let changes = Vec::from_iter(record.map(|(key, value)| (key.clone(), to_raw_value(value).ok())));
        let (fresh, complete) = (number == 0, record.is_none());
        let page = Page { fresh, complete, cursor: number.to_string(), changes, ..Page::default() };
        pages.push(Response::new(200, "application/json", serde_json::to_vec(&page)?));
    }
    let mut pages = pages.into_iter();
    for task in authorizer.tick() {
        task.finish(|request| {
            let is_poll = matches!(request, HostRequest::Call(call) if call.url.target.contains("/changes?"));
            HostResponse::Call(is_poll.then(|| pages.next()).flatten().ok_or(CallError::NoResponse))
        });
    }
    Ok(())
}
