//! The `ishare` model: tokens under a certificate chain, and rights in delegation evidence.

mod assertion;
mod chain;
mod config;
mod evidence;
mod file;
mod find;
mod names;
mod needs;
mod network;
mod parties;
mod policy;
mod signed;
mod stored;
mod subscription;
#[cfg(test)]
mod tests;
#[cfg(feature = "tools")]
mod tools;
mod typed;
mod writes;

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use assertion::Signer;
use chain::TrustedList;
use config::IshareConfig;
use network::Client;
use serde_json::{Value, json};
use signed::Signed;

use crate::authz::{AuthzRequest, Instance, Model, ModelInfo, RequestContext, Verdict};
use crate::base::{Denial, Diagnostics, Node, Pending, Platform, Quoted, Reason, Response, Url};
use crate::identity::{self, Caller, ClaimRules, IssuerConfig, TimedCache, Trust};

pub struct Ishare {
    config: IshareConfig,
    signer: OnceCell<Signer>,
    /// From `root_ca_file`.
    fixed_list: OnceCell<Rc<TrustedList>>,
    list: TimedCache<Rc<TrustedList>>,
    parties: TimedCache<Rc<parties::Party>>,
    access_tokens: TimedCache<Rc<str>>,
    evidence: TimedCache<Rc<evidence::Evidence>>,
    /// Of the large requests that wait for a registry.
    waiting_bytes: Cell<usize>,
}

impl Ishare {
    async fn verify(&self, token: &[u8], cx: &RequestContext) -> Result<Rc<Caller>, Denial> {
        let (env, platform) = (&cx.env, &*cx.env.platform);
        platform.count("token_cache.misses", 1);
        let signed = Signed::parse(token, &env.limits)?;
        let audience = signed.claims.get("aud").unwrap_or(&Value::Null);
        if audience.as_str().is_none() || audience.as_str() != self.config.jws.identifier.as_deref() {
            let hint = format!("`aud` is {}", Quoted(&audience.to_string()));
            return Err(Reason::WrongAudience.because("the token is meant for another party").hint(hint));
        }
        if signed.claims.get("sub").and_then(Value::as_str).is_none_or(str::is_empty) {
            return Err(Reason::MalformedToken.because("the token has no `sub`"));
        }
        identity::check_bearer(&signed.jws, &signed.claims)?;
        signed.check_times(platform.now(), env.clock_skew)?;
        let until = Client { model: self, cx }.verify(&signed).await?;
        let caller =
            qualified(Caller::presumed(signed.claims, &ClaimRules::default()), self.config.jws.identifier.as_deref());
        Ok(cx.env.verifier.cache(token, caller, platform.now(), until))
    }
}

impl Model for Ishare {
    const INFO: ModelInfo = ModelInfo { needs_issuers_and_policy: false, ..ModelInfo::named("ishare") };

    type Settings = IshareConfig;
    type Policy = file::OnFile;
    type Records = ();

    fn new(config: IshareConfig, _: &[IssuerConfig]) -> Self {
        let (signer, fixed_list, waiting_bytes) = Default::default();
        let (list, parties, access_tokens, evidence) =
            (TimedCache::new(4096), TimedCache::new(1 << 20), TimedCache::new(1 << 20), TimedCache::new(8 << 20));
        Self { config, signer, fixed_list, list, parties, access_tokens, evidence, waiting_bytes }
    }

    fn check(&self, root: &Node, is_whole: bool, found: &mut Diagnostics) {
        self.config.check(root, is_whole, found);
    }

    fn urls(&self) -> Vec<Url> {
        self.config.urls().cloned().collect()
    }

    fn start(&self, platform: &dyn Platform) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        if self.config.ar.is_some() {
            _ = self.signer.set(Signer::of(&self.config.jws, platform)?);
        }
        if let Some(pem) = &self.config.jws.root_ca_file {
            _ = self.fixed_list.set(Rc::new(TrustedList::from_pem(pem)?));
        }
        Ok(())
    }

    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<file::OnFile> {
        file::read(file, found)
    }

    fn render(denial: &Denial) -> Response {
        Response::json(denial.status(), &json!({ "message": denial.message }))
    }

    fn identify<'a>(&'a self, cx: &'a RequestContext) -> Pending<'a, Result<Option<Rc<Caller>>, Denial>> {
        Box::pin(async move {
            let Some(token) = find::token(cx, &self.config.access_token)? else { return Ok(None) };
            // Under this model nothing else verifies tokens, so every cached caller has passed `Self::verify`.
            match cx.env.verifier.verify_cached(&token, cx.env.platform.now()) {
                Some(verdict) => verdict.map(Some),
                // Boxed, so that a request with a known token does not carry this one's state.
                None => Box::pin(self.verify(&token, cx)).await.map(Some),
            }
        })
    }

    fn decide<'a>(
        instance: &'a Rc<Instance<Self>>,
        policy: &'a file::OnFile,
        request: AuthzRequest<'a>,
    ) -> Pending<'a, Verdict> {
        let client = Client { model: &instance.model, cx: request.cx };
        Box::pin(policy::Decider { on_file: policy, client }.authorize(request))
    }
}

/// Every party can sign any `sub`, so only the provider's own stand as they are, unless they look like another's.
fn qualified(caller: Caller, provider: Option<&str>) -> Caller {
    let looks_qualified = caller.subject().is_some_and(|subject| subject.contains('#'));
    let named = caller.issuer().filter(|issuer| Some(*issuer) != provider || looks_qualified);
    let trust = named.map(Trust::of_further_issuer).unwrap_or_default();
    caller.limited_by(&trust)
}
