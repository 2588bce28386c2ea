//! The `orchestra` model: FIWARE tenants and service paths, with the rights in the token.

mod claims;
mod file;
mod policy;
mod reach;
mod routes;
mod service_path;
#[cfg(test)]
mod tests;

use std::rc::Rc;

pub use file::PolicyFile;
pub use policy::OrchestraPolicy;
use serde_json::json;

use super::{Model, Policy};
use crate::config::Config;
use crate::diagnostic::Diagnostics;
use crate::http::{Response, Slashes};
use crate::job::Pending;
use crate::token::{self, Caller, TimedCache};
use crate::yaml::Node;
use crate::{Denial, Inquiry};

const USERINFO_SECONDS: f64 = 60.0;

pub struct Orchestra {
    /// Callers with what the userinfo endpoint added, by token.
    completed: TimedCache<Rc<Caller>>,
}

impl Orchestra {
    pub fn new(config: &Config) -> Self {
        Self { completed: TimedCache::new(config.limits.token_cache_bytes) }
    }

    async fn with_tenants(&self, caller: Rc<Caller>, inquiry: &Inquiry) -> Result<Rc<Caller>, Denial> {
        let gate = &inquiry.gate;
        let lacks = |claim| caller.claims.get(claim).is_none_or(serde_json::Value::is_null);
        let Some(userinfo) = gate.verifier.userinfo(&caller).filter(|_| lacks(claims::TENANTS)) else {
            return Ok(caller);
        };
        let token = token::find(&inquiry.request, &gate.config.token)?.ok_or_else(Denial::no_token)?.token;
        let now = gate.platform.now();
        if let Some(known) = self.completed.get(&token, now).filter(|known| !known.key_is_withdrawn()) {
            return Ok(known);
        }
        let mut told = userinfo.ask(&caller, &token, &inquiry.port).await?;
        let wanted = [claims::TENANTS, claims::SERVICES].into_iter().filter(|claim| lacks(claim));
        let completed = Rc::new(caller.with_claims(wanted.filter_map(|claim| told.remove_entry(claim))));
        let until = (now + USERINFO_SECONDS).earlier(caller.lifetime.expires);
        self.completed.insert(&token, completed.clone(), completed.weight(), now, until);
        Ok(completed)
    }
}

impl Model for Orchestra {
    fn compile(&self, file: &Node, found: &mut Diagnostics) -> Option<Box<dyn Policy>> {
        Some(Box::new(file::read(file, found)?))
    }

    fn render(&self, denial: &Denial) -> Response {
        let code = match denial.status() {
            401 => "UNAUTHORISED",
            403 => "FORBIDDEN",
            400..500 => "BAD REQUEST",
            _ => "UNAVAILABLE",
        };
        Response::json(denial.status(), &json!({ "error": denial.message, "code": code }))
    }

    fn identify<'a>(&'a self, inquiry: &'a Inquiry) -> Pending<'a, Result<Option<Rc<Caller>>, Denial>> {
        Box::pin(async move {
            let Some(caller) = inquiry.bearer().await? else { return Ok(None) };
            self.with_tenants(caller, inquiry).await.map(Some)
        })
    }

    fn checks_token_first(&self) -> bool {
        true
    }

    /// The policy takes them on NGSI-LD routes alone.
    fn slashes(&self) -> Slashes {
        Slashes::InsideIds
    }
}
