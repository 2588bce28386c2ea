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
pub use request::{Method, Parameter, Request, for_call, is_method_override, with_query_of};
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

    /// The edits that turn the head of another response, which has `headers`, into the head of this one.
    pub fn edits_from(&self, headers: &Headers) -> impl Iterator<Item = Edit> {
        // Removing `connection` crashes Kong's worker.
        let removed = headers.names().filter(|name| !name.starts_with(':') && *name != "connection");
        let set = |name: &str, value: &dyn ToString| Edit::Set(name.into(), value.to_string().into());
        (removed.map(|name| Edit::Remove(name.into())))
            .chain([set(":status", &self.status)])
            .chain(self.headers.texts().map(move |(name, value)| set(name, &value)))
            .chain([set("content-length", &self.body.len())])
    }
}
