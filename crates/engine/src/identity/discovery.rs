//! An issuer's discovery document, and the endpoints that it names.

use serde_json::Value;

use crate::base::{Call, HostIo, Quoted, Url};
use crate::sync::{SourceError, expect_ok};

const MAX_BYTES: usize = 1 << 20;

pub(super) struct Discovery {
    pub issuer: String,
    pub url: Url,
    pub timeout: f64,
}

impl Discovery {
    /// The text of the document's member `name`.
    pub async fn look_up(&self, name: &str, io: &HostIo) -> Result<String, SourceError> {
        let Self { issuer, url, timeout } = self;
        let body = expect_ok(url, io.call(json_call(url, *timeout)).await)?.body;
        let document: Value =
            serde_json::from_slice(&body).map_err(|_| format!("{url} is no discovery document: it is not JSON"))?;
        let member = |name| document.get(name).and_then(Value::as_str).ok_or(format!("{url} has no `{name}`"));
        match member("issuer")? {
            named if named == issuer => Ok(member(name)?.to_owned()),
            named => Err(format!("{url} is for the issuer {}, not {}", Quoted(named), Quoted(issuer)).into()),
        }
    }

    /// The URL in the member `name`. One that gives up the document's TLS is refused.
    pub fn endpoint(&self, name: &str, text: &str) -> Result<Url, SourceError> {
        let url: Url = text.parse().map_err(|error| format!("`{name}` of {}: {error}", self.url))?;
        if self.url.tls && !url.tls {
            return Err(format!("{} names a `{name}` without TLS: {url}", self.url).into());
        }
        Ok(url)
    }
}

pub(super) fn json_call(url: &Url, timeout: f64) -> Call {
    Call::get(url.clone(), timeout, MAX_BYTES).header("accept", "application/json")
}
