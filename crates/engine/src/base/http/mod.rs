//! HTTP as the engine sees it: requests and responses as plain data, and the checks on paths and URLs.

mod headers;
pub mod label;
mod path;
mod request;
pub mod spelling;
mod template;
mod url;

pub use headers::{Edit, Headers, is_reserved_header, same_header};
pub use path::{CleanPath, PathError, Prefix, Slashes};
pub use request::{Method, Parameter, Request, for_call, is_method_override};
pub use template::PathTemplate;
pub use url::Url;

/// A whole response: a local reply, or the response to a call that the filter made.
#[derive(Clone, Debug, Default)]
pub struct Response {
    /// Its status code.
    pub status: u16,
    /// Its headers.
    pub headers: Headers,
    /// Its whole body.
    pub body: Vec<u8>,
}

impl Response {
    /// A response whose only header is `content-type`.
    pub fn new(status: u16, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: Headers::from([("content-type", content_type)]), body: body.into() }
    }

    /// A response of the type `application/json`.
    pub fn json(status: u16, body: &serde_json::Value) -> Self {
        Self::new(status, "application/json", body.to_string())
    }
}
