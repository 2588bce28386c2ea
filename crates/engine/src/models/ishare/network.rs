//! Calls to the satellite and the registries, and the caches of their responses.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use serde_json::{Value, json};

use super::assertion::{Signer, SignerError};
use super::chain::{ChainError, TrustedList};
use super::config::{IshareConfig, Registry};
use super::evidence::{Evidence, Link};
use super::needs::{self, Need};
use super::signed::Signed;
use crate::authz::RequestContext;
use crate::base::{Call, CallError, Denial, Limits, Platform, Quoted, Reason, Response, Url};
use crate::identity::{TimedCache, cache_key};
use crate::sync::{FetchError, expect_ok};

const LIST_SECONDS: f64 = 300.0;
const EVIDENCE_SECONDS: f64 = 30.0;

/// For an access token that comes without `expires_in`. A 401 has it replaced in any case.
const DEFAULT_ACCESS_SECONDS: f64 = 60.0;

/// A request whose needs take no more than its headers may is not counted, so that large ones cannot keep it out.
const UNCOUNTED_BYTES: usize = 16 << 10;

/// The needs are held themselves, in the cache's key, in the mask and in the call.
const COPIES_OF_NEEDS: usize = 4;

const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

pub(super) struct Network {
    pub config: IshareConfig,
    signer: OnceCell<Signer>,
    /// From `root_ca_file`.
    fixed_list: OnceCell<Rc<TrustedList>>,
    list: TimedCache<Rc<TrustedList>>,
    access_tokens: TimedCache<Rc<str>>,
    evidence: TimedCache<Rc<Evidence>>,
    /// Of the large requests that wait for a registry.
    waiting_bytes: Cell<usize>,
}

/// A share of `waiting_bytes`, which is given back however the request ends.
struct Reservation<'a> {
    total: &'a Cell<usize>,
    bytes: usize,
}

/// A server that takes the provider's access tokens.
#[derive(Clone, Copy)]
struct Server<'a> {
    identifier: &'a str,
    token_endpoint: &'a Url,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum NetworkError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error(transparent)]
    Signer(#[from] SignerError),
    #[error(transparent)]
    Authorities(#[from] ChainError),
    #[error("none is configured")]
    NoSatellite,
    #[error("the provider has no key")]
    NoKey,
    #[error("{0} sent no `{1}`")]
    NoMember(Url, &'static str),
    #[error("its response has no `{0}`")]
    NoClaim(&'static str),
    #[error("its response is from {}, not {}", Quoted(.0), Quoted(.1))]
    OtherIssuer(String, String),
    #[error("{0}")]
    Token(String),
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.total.set(self.total.get() - self.bytes);
    }
}

impl Network {
    pub fn new(config: IshareConfig) -> Self {
        let (signer, fixed_list, waiting_bytes) = Default::default();
        let (list, access_tokens, evidence) =
            (TimedCache::new(4096), TimedCache::new(1 << 20), TimedCache::new(8 << 20));
        Self { config, signer, fixed_list, list, access_tokens, evidence, waiting_bytes }
    }

    pub fn start(&self, platform: &dyn Platform) -> Result<(), NetworkError> {
        let config = &self.config;
        if config.ar.is_some() {
            _ = self.signer.set(Signer::of(&config.jws, platform)?);
        }
        if let Some(pem) = &config.jws.root_ca_file {
            _ = self.fixed_list.set(Rc::new(TrustedList::from_pem(pem)?));
        }
        Ok(())
    }

    pub async fn trusted_list(&self, cx: &RequestContext) -> Result<Rc<TrustedList>, Denial> {
        let (env, platform) = (&cx.env, &*cx.env.platform);
        let key = cache_key([]);
        if let Some(list) = self.fixed_list.get().cloned().or_else(|| self.list.get(&key, platform.now())) {
            return Ok(list);
        }
        let failed = |cause| unavailable("the satellite", cause);
        let satellite = self.config.satellite.parts();
        let (identifier, token_endpoint, url) = satellite.ok_or_else(|| failed(NetworkError::NoSatellite))?;
        let result = self.call(cx, Server { identifier, token_endpoint }, url, None).await.map_err(failed)?;
        let token = text_member(url, result, "trusted_list_token").map_err(failed)?;
        let signed = parse_signed(&token, identifier, &env.limits).map_err(failed)?;
        let entries = signed.claims.get("trusted_list").and_then(Value::as_array);
        let entries = entries.ok_or_else(|| failed(NetworkError::NoClaim("trusted_list")))?;
        let list = Rc::new(TrustedList::from_entries(entries, platform.now() + LIST_SECONDS));
        signed.verify(&list, env.clock_skew, platform).map_err(|denial| failed(NetworkError::Token(denial.message)))?;
        self.list.insert(&key, list.clone(), 0, platform.now(), list.until);
        Ok(list)
    }

    /// `None` where the registry holds nothing for the link.
    pub async fn evidence(
        &self,
        cx: &RequestContext,
        registry: &Registry,
        link: Link<'_>,
        needs: &[Need],
    ) -> Result<Option<Rc<Evidence>>, Denial> {
        let (url, platform) = (&registry.delegation_endpoint, &cx.env.platform);
        let origin = format!("{}{}", url.scheme(), url.port);
        let asked = [&origin, &url.host, &url.target, &registry.identifier, link.from, link.to];
        let key = cache_key(asked.into_iter().chain(needs.iter().flat_map(Need::words)));
        if let Some(known) = self.evidence.get(&key, platform.now()) {
            return Ok(Some(known));
        }
        let _reservation = self.reserve(needs, cx.env.limits.request_memory())?;
        // Boxed, so that a repeated request does not carry a call's state.
        Box::pin(self.fetch_evidence(cx, registry, mask(link, needs), &key)).await
    }

    /// A short query can have many needs, so what a waiting request holds does not show in its size.
    fn reserve(&self, needs: &[Need], max_bytes: usize) -> Result<Reservation<'_>, Denial> {
        let (weight, held) = (needs::weight(needs), self.waiting_bytes.get());
        let bytes = if weight > UNCOUNTED_BYTES { COPIES_OF_NEEDS * weight } else { 0 };
        if bytes > 0 && held > 0 && held + bytes > max_bytes {
            return Err(Reason::Overloaded.because("too many large requests are waiting for a registry"));
        }
        self.waiting_bytes.set(held + bytes);
        Ok(Reservation { total: &self.waiting_bytes, bytes })
    }

    async fn fetch_evidence(
        &self,
        cx: &RequestContext,
        registry: &Registry,
        mask: String,
        key: &[u8],
    ) -> Result<Option<Rc<Evidence>>, Denial> {
        let (env, platform) = (&cx.env, &*cx.env.platform);
        let Registry { identifier, token_endpoint, delegation_endpoint: url, .. } = registry;
        let failed = |cause| unavailable("a registry", cause);
        let result = self.call(cx, Server { identifier, token_endpoint }, url, Some(mask)).await.map_err(failed)?;
        if result.as_ref().is_ok_and(|response| matches!(response.status, 400 | 403 | 404)) {
            return Ok(None);
        }
        let token = text_member(url, result, "delegation_token").map_err(failed)?;
        let signed = parse_signed(&token, identifier, &env.limits).map_err(failed)?;
        let list = self.trusted_list(cx).await?;
        signed.verify(&list, env.clock_skew, platform).map_err(|denial| failed(NetworkError::Token(denial.message)))?;
        let claim = signed.claims.get("delegationEvidence");
        let claim = claim.ok_or_else(|| failed(NetworkError::NoClaim("delegationEvidence")))?;
        let Some(evidence) = Evidence::read(claim).map(Rc::new) else { return Ok(None) };
        let until = (platform.now() + EVIDENCE_SECONDS).earlier(evidence.ends).earlier(list.until);
        self.evidence.insert(key, evidence.clone(), evidence.weight(), platform.now(), until);
        Ok(Some(evidence))
    }

    /// A GET, or a POST of `body`. After a 401 it is tried once more, with a new access token.
    async fn call(
        &self,
        cx: &RequestContext,
        server: Server<'_>,
        url: &Url,
        body: Option<String>,
    ) -> Result<Result<Response, CallError>, NetworkError> {
        let attempt = async |renews| {
            let token = self.access_token(cx, server, renews).await?;
            let call = match &body {
                Some(body) => post(cx, url, "application/json", body.clone()),
                None => get(cx, url),
            };
            cx.env.platform.count("ishare.calls", 1);
            Ok(cx.io.call(call.header("authorization", &format!("Bearer {token}"))).await)
        };
        match attempt(false).await {
            Ok(Ok(Response { status: 401, .. })) => attempt(true).await,
            outcome => outcome,
        }
    }

    async fn access_token(
        &self,
        cx: &RequestContext,
        server: Server<'_>,
        renews: bool,
    ) -> Result<Rc<str>, NetworkError> {
        let (url, platform) = (server.token_endpoint, &*cx.env.platform);
        let (key, began) = (cache_key([url.scheme(), &url.address(), &url.target, server.identifier]), platform.now());
        match self.access_tokens.get(&key, began) {
            Some(spent) if renews => self.access_tokens.insert(&key, spent, 0, began, began),
            Some(token) => return Ok(token),
            None => {}
        }
        let provider = self.config.jws.identifier.as_deref().unwrap_or_default();
        let assertion = self.signer.get().ok_or(NetworkError::NoKey)?.assert(provider, server.identifier, platform)?;
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([
                ("grant_type", "client_credentials"),
                ("scope", "iSHARE"),
                ("client_id", provider),
                ("client_assertion_type", ASSERTION_TYPE),
                ("client_assertion", &assertion),
            ])
            .finish();
        platform.count("ishare.calls", 1);
        let result = cx.io.call(post(cx, url, "application/x-www-form-urlencoded", form)).await;
        let issued: Value = serde_json::from_slice(&expect_ok(url, result)?.body).unwrap_or_default();
        let is_sendable = |token: &&str| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        let token = issued.get("access_token").and_then(Value::as_str).filter(is_sendable);
        let token: Rc<str> = token.ok_or_else(|| NetworkError::NoMember(url.clone(), "access_token"))?.into();
        let lifetime = issued.get("expires_in").and_then(Value::as_f64).unwrap_or(DEFAULT_ACCESS_SECONDS);
        self.access_tokens.insert(
            &key,
            token.clone(),
            token.len(),
            began,
            began + (lifetime - (lifetime / 10.0).min(30.0)),
        );
        Ok(token)
    }
}

/// Written policy by policy, since a tree of them all would take many times the memory and the time.
fn mask(link: Link<'_>, needs: &[Need]) -> String {
    let policies = needs.iter().map(|Need { kind, identifier, attributes, action }| {
        let resource = json!({ "type": kind, "identifiers": [identifier], "attributes": attributes });
        let environment = json!({ "serviceProviders": [link.provider] });
        let target = format!(r#"{{"resource":{resource},"actions":["{action}"],"environment":{environment}}}"#);
        format!(r#"{{"target":{target},"rules":[{{"effect":"Permit"}}]}}"#)
    });
    let (from, to, policies) = (json!(link.from), json!(link.to), policies.collect::<Vec<_>>().join(","));
    let request = format!(
        r#""policyIssuer":{from},"target":{{"accessSubject":{to}}},"policySets":[{{"policies":[{policies}]}}]"#
    );
    format!(r#"{{"delegationRequest":{{{request}}}}}"#)
}

fn get(cx: &RequestContext, url: &Url) -> Call {
    let limits = &cx.env.limits;
    Call::get(url.clone(), limits.call_seconds.0, limits.policy_bytes).header("accept", "application/json")
}

fn post(cx: &RequestContext, url: &Url, content_type: &str, body: String) -> Call {
    Call { method: "POST", body: body.into(), ..get(cx, url) }.header("content-type", content_type)
}

fn text_member(url: &Url, result: Result<Response, CallError>, name: &'static str) -> Result<String, NetworkError> {
    let document: Value = serde_json::from_slice(&expect_ok(url, result)?.body).unwrap_or_default();
    document
        .get(name)
        .and_then(Value::as_str)
        .map(str::to_owned)
        .ok_or_else(|| NetworkError::NoMember(url.clone(), name))
}

fn parse_signed<'a>(token: &'a str, identifier: &str, limits: &Limits) -> Result<Signed<'a>, NetworkError> {
    // The call has bounded its size.
    let limits = Limits { token_bytes: usize::MAX, ..*limits };
    let signed = Signed::parse(token.as_bytes(), &limits).map_err(|denial| NetworkError::Token(denial.message))?;
    match signed.issuer() {
        Some(issuer) if issuer == identifier => Ok(signed),
        other => Err(NetworkError::OtherIssuer(other.unwrap_or_default().into(), identifier.into())),
    }
}

/// The cause goes only to the log.
fn unavailable(server: &str, cause: NetworkError) -> Denial {
    Reason::RegistryUnavailable.because(format!("{server} gave no usable answer")).hint(cause.to_string())
}
