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
mod writes;

use std::rc::Rc;

pub use config::IshareConfig;
pub use file::PolicyFile;
use network::Network;
use serde_json::{Value, json};
use signed::Signed;

use super::{Model, Policy};
use crate::authorizer::config::Config;
use crate::base::diagnostic::Diagnostics;
use crate::base::http::Response;
use crate::base::task::Pending;
use crate::base::text::Quoted;
use crate::base::yaml::Node;
use crate::identity::{Caller, ClaimRules};
use crate::{Denial, Platform, Reason, RequestContext};

#[derive(Default)]
pub struct Ishare {
    network: Rc<Network>,
}

impl Ishare {
    async fn verify(&self, token: &[u8], cx: &RequestContext) -> Result<Rc<Caller>, Denial> {
        let (config, platform) = (&cx.authorizer.config, &*cx.authorizer.platform);
        platform.count("token_cache.misses", 1);
        let signed = Signed::parse(token, &config.limits)?;
        let audience = signed.claims.get("aud").unwrap_or(&Value::Null);
        if audience.as_str().is_none() || audience.as_str() != config.ishare.jws.identifier.as_deref() {
            let hint = format!("`aud` is {}", Quoted(&audience.to_string()));
            return Err(Reason::WrongAudience.because("the token is meant for another party").hint(hint));
        }
        if signed.claims.get("sub").and_then(Value::as_str).is_none_or(str::is_empty) {
            return Err(Reason::MalformedToken.because("the token has no `sub`"));
        }
        signed.check_bearer()?;
        signed.check_times(platform.now(), config.clock_skew())?;
        let list = self.network.trusted_list(cx).await?;
        let until = signed.verify(&list, config.clock_skew(), platform)?;
        Ok(cx.authorizer.verifier.cache(token, Caller::presumed(signed.claims, &ClaimRules::default()), until))
    }
}

impl Model for Ishare {
    fn start(&self, config: &Config, platform: &dyn Platform) -> Result<(), String> {
        self.network.start(&config.ishare, platform).map_err(|error| error.to_string())
    }

    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>> {
        Some(Box::new(policy::IsharePolicy { on_file: file::read(file, found)?, network: self.network.clone() }))
    }

    fn render(&self, denial: &Denial) -> Response {
        Response::json(denial.status(), &json!({ "message": denial.message }))
    }

    fn identify<'a>(&'a self, cx: &'a RequestContext) -> Pending<'a, Result<Option<Rc<Caller>>, Denial>> {
        Box::pin(async move {
            let Some(token) = find::token(cx)? else { return Ok(None) };
            // Under this model nothing else verifies tokens, so every cached caller has passed `Self::verify`.
            match cx.authorizer.verifier.verify_cached(&token) {
                Some(verdict) => verdict.map(Some),
                // Boxed, so that a request with a known token does not carry this one's state.
                None => Box::pin(self.verify(&token, cx)).await.map(Some),
            }
        })
    }

    fn checks_token_first(&self) -> bool {
        true
    }
}
