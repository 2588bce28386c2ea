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
mod policy;
mod signed;
mod subscription;
#[cfg(test)]
mod tests;
#[cfg(feature = "tools")]
mod tools;
mod writes;

use std::rc::Rc;

use config::IshareConfig;
use network::Network;
use serde_json::{Value, json};
use signed::Signed;

use crate::authz::{AuthzRequest, Instance, Model, ModelInfo, RequestContext, Verdict};
use crate::base::{Denial, Diagnostics, Node, Pending, Platform, Quoted, Reason, Response, Url};
use crate::identity::{Caller, ClaimRules, IssuerConfig};

pub struct Ishare {
    network: Network,
}

impl Ishare {
    async fn verify(&self, token: &[u8], cx: &RequestContext) -> Result<Rc<Caller>, Denial> {
        let (env, platform) = (&cx.env, &*cx.env.platform);
        platform.count("token_cache.misses", 1);
        let signed = Signed::parse(token, &env.limits)?;
        let audience = signed.claims.get("aud").unwrap_or(&Value::Null);
        if audience.as_str().is_none() || audience.as_str() != self.network.config.jws.identifier.as_deref() {
            let hint = format!("`aud` is {}", Quoted(&audience.to_string()));
            return Err(Reason::WrongAudience.because("the token is meant for another party").hint(hint));
        }
        if signed.claims.get("sub").and_then(Value::as_str).is_none_or(str::is_empty) {
            return Err(Reason::MalformedToken.because("the token has no `sub`"));
        }
        signed.check_bearer()?;
        signed.check_times(platform.now(), env.clock_skew)?;
        let list = self.network.trusted_list(cx).await?;
        let until = signed.verify(&list, env.clock_skew, platform)?;
        Ok(cx.env.verifier.cache(token, Caller::presumed(signed.claims, &ClaimRules::default()), until))
    }
}

impl Model for Ishare {
    const INFO: ModelInfo = ModelInfo { needs_issuers_and_policy: false, ..ModelInfo::named("ishare") };

    type Settings = IshareConfig;
    type Policy = file::OnFile;
    type Records = ();

    fn new(settings: IshareConfig, _: &[IssuerConfig]) -> Self {
        Self { network: Network::new(settings) }
    }

    fn check(&self, root: &Node, is_whole: bool, found: &mut Diagnostics) {
        self.network.config.check(root, is_whole, found);
    }

    fn urls(&self) -> Vec<Url> {
        self.network.config.urls().cloned().collect()
    }

    fn start(&self, platform: &dyn Platform) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Ok(self.network.start(platform)?)
    }

    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<file::OnFile> {
        file::read(file, found)
    }

    fn render(denial: &Denial) -> Response {
        Response::json(denial.status(), &json!({ "message": denial.message }))
    }

    fn identify<'a>(&'a self, cx: &'a RequestContext) -> Pending<'a, Result<Option<Rc<Caller>>, Denial>> {
        Box::pin(async move {
            let Some(token) = find::token(cx, &self.network.config.access_token)? else { return Ok(None) };
            // Under this model nothing else verifies tokens, so every cached caller has passed `Self::verify`.
            match cx.env.verifier.verify_cached(&token) {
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
        Box::pin(policy::Decider { on_file: policy, network: &instance.model.network }.authorize(request))
    }
}
