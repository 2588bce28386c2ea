//! The responses that a scenario gives for the service and for other servers.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;
use postern_engine::{Call, Headers, Response};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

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
        let mut called = call.url.target.splitn(if url.contains('?') { 1 } else { 2 }, '?').next()?.to_owned();
        if !url.starts_with('/') {
            called.insert_str(0, &format!("{}://{}", call.url.scheme(), call.url.authority()));
        }
        let fits = method.is_none_or(|method| method.eq_ignore_ascii_case(call.method))
            && percent_decode_str(&url).eq(percent_decode_str(&called));
        fits.then(|| MockResponse { status, headers, body, chunks: None }.response())
    }
}
