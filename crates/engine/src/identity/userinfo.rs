//! An issuer's OpenID Connect userinfo endpoint.

use std::cell::RefCell;

use serde_json::{Map, Value};

use super::discovery::{Discovery, json_call};
use super::{Caller, id_text};
use crate::base::{Denial, HostIo, Reason, Url, json};
use crate::sync::{SourceError, expect_ok};

const MEMBER: &str = "userinfo_endpoint";

pub struct Userinfo {
    discovery: Discovery,
    /// Found when first needed, and again after a failure.
    endpoint: RefCell<Option<Url>>,
}

impl Userinfo {
    pub(super) fn new(discovery: Discovery) -> Self {
        Self { discovery, endpoint: RefCell::default() }
    }

    /// `token` has been verified as `caller`'s.
    pub async fn fetch(&self, caller: &Caller, token: &[u8], io: &HostIo) -> Result<Map<String, Value>, Denial> {
        let unavailable = |cause: SourceError| {
            self.endpoint.take();
            Reason::UserinfoUnavailable
                .because("the issuer could not be asked about the caller")
                .hint(cause.to_string())
        };
        let url = self.endpoint(io).await.map_err(unavailable)?;
        let authorization = format!("Bearer {}", String::from_utf8_lossy(token));
        let result = io.call(json_call(&url, self.discovery.timeout).header("authorization", &authorization)).await;
        if result.as_ref().is_ok_and(|response| matches!(response.status, 401 | 403)) {
            return Err(Reason::UserinfoRefused.because("the issuer no longer accepts the token"));
        }
        let body = expect_ok(&url, result).map_err(|error| unavailable(error.into()))?.body;
        let Ok(Value::Object(claims)) = json::strict_value(&body, json::MAX_DEPTH) else {
            return Err(unavailable(format!("{url} sent no JSON object").into()));
        };
        if caller.subject().is_none() || claims.get("sub").and_then(id_text).as_deref() != caller.subject() {
            return Err(Reason::UserinfoRefused.because("the issuer's userinfo is about someone else than the token"));
        }
        Ok(claims)
    }

    async fn endpoint(&self, io: &HostIo) -> Result<Url, SourceError> {
        if let Some(known) = self.endpoint.borrow().clone() {
            return Ok(known);
        }
        let url = self.discovery.endpoint(MEMBER, &self.discovery.look_up(MEMBER, io).await?)?;
        self.endpoint.replace(Some(url.clone()));
        Ok(url)
    }
}
