//! HTTP as the engine sees it: requests and responses as plain data, and the checks on paths and URLs.

mod headers;
pub(crate) mod label;
mod path;
mod request;
pub mod spelling;
mod template;
mod url;

pub use headers::{Edit, Headers, is_reserved_header, same_header};
pub use path::{CleanPath, PathError, Slashes};
pub use request::{Method, Parameter, Request, for_call, is_method_override};
pub use template::PathTemplate;
pub use url::Url;

/// A whole response: a local reply, or the response to a call that the filter made.
#[derive(Clone, Debug, Default)]
pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Response {
    pub fn new(status: u16, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: Headers::from([("content-type", content_type)]), body: body.into() }
    }

    pub fn json(status: u16, body: &serde_json::Value) -> Self {
        Self::new(status, "application/json", body.to_string())
    }
}
