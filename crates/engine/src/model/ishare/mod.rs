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
use crate::config::{ClaimRules, Config};
use crate::diagnostic::Diagnostics;
use crate::http::Response;
use crate::job::Pending;
use crate::text::Quoted;
use crate::token::{Caller, TimedCache};
use crate::yaml::Node;
use crate::{Denial, Inquiry, Platform, Reason};

pub struct Ishare {
    network: Rc<Network>,
    verified: TimedCache<Rc<Caller>>,
}

impl Ishare {
    pub fn new(config: &Config) -> Self {
        Self { network: Rc::default(), verified: TimedCache::new(config.limits.token_cache_bytes) }
    }

    async fn verify(&self, token: &[u8], inquiry: &Inquiry) -> Result<Rc<Caller>, Denial> {
        let (config, platform) = (&inquiry.gate.config, &*inquiry.gate.platform);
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
        let list = self.network.trusted_list(inquiry).await?;
        let until = signed.verify(&list, config.clock_skew(), platform)?;
        let caller = Rc::new(Caller::presumed(signed.claims, &ClaimRules::default()));
        self.verified.insert(token, caller.clone(), caller.weight(), platform.now(), until);
        Ok(caller)
    }
}

impl Model for Ishare {
    fn start(&self, config: &Config, platform: &dyn Platform) -> Result<(), String> {
        self.network.start(&config.ishare, platform)
    }

    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>> {
        Some(Box::new(policy::IsharePolicy { on_file: file::read(file, found)?, network: self.network.clone() }))
    }

    fn render(&self, denial: &Denial) -> Response {
        Response::json(denial.status(), &json!({ "message": denial.message }))
    }

    fn identify<'a>(&'a self, inquiry: &'a Inquiry) -> Pending<'a, Result<Option<Rc<Caller>>, Denial>> {
        Box::pin(async move {
            let gate = &inquiry.gate;
            let Some(token) = find::token(inquiry)? else { return Ok(None) };
            match self.verified.get(&token, gate.platform.now()) {
                Some(caller) => {
                    gate.platform.count("token_cache.hits", 1);
                    Ok(Some(caller))
                }
                // Boxed, so that a request with a known token does not carry this one's state.
                None => Box::pin(self.verify(&token, inquiry)).await.map(Some),
            }
        })
    }

    fn checks_token_first(&self) -> bool {
        true
    }
}
