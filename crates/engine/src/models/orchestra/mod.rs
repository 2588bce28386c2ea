//! The `orchestra` model: FIWARE tenants and service paths, with the rights in the token.

mod claims;
mod file;
mod policy;
mod routes;
mod service_path;
mod target;
#[cfg(test)]
mod tests;

use std::rc::Rc;

pub use file::PolicyFile;
pub use policy::OrchestraPolicy;
use serde_json::json;

use super::{Model, Policy};
use crate::base::diagnostic::Diagnostics;
use crate::base::http::{Response, Slashes};
use crate::base::task::Pending;
use crate::base::yaml::Node;
use crate::identity::{self, Caller};
use crate::{Denial, RequestContext};

const USERINFO_SECONDS: f64 = 60.0;

pub struct Orchestra;

impl Orchestra {
    async fn with_tenants(&self, caller: Rc<Caller>, cx: &RequestContext) -> Result<Rc<Caller>, Denial> {
        let authorizer = &cx.authorizer;
        let lacks = |claim| caller.claim(claim).is_none_or(serde_json::Value::is_null);
        let Some(userinfo) = authorizer.verifier.userinfo(&caller).filter(|_| lacks(claims::TENANTS)) else {
            return Ok(caller);
        };
        let token = identity::find(&cx.request, &authorizer.config.token)?.ok_or_else(Denial::no_token)?.token;
        let now = authorizer.platform.now();
        let mut fetched = userinfo.fetch(&caller, &token, &cx.io).await?;
        let wanted = [claims::TENANTS, claims::SERVICES].into_iter().filter(|claim| lacks(claim));
        let completed = caller.with_userinfo(wanted.filter_map(|claim| fetched.remove_entry(claim)));
        Ok(authorizer.verifier.cache(&token, completed, (now + USERINFO_SECONDS).earlier(caller.lifetime.expires)))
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

    fn identify<'a>(&'a self, cx: &'a RequestContext) -> Pending<'a, Result<Option<Rc<Caller>>, Denial>> {
        Box::pin(async move {
            let Some(caller) = cx.bearer().await? else { return Ok(None) };
            self.with_tenants(caller, cx).await.map(Some)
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
