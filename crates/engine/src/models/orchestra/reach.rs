//! Holds a request that its route allows to what the caller may do at its [`Endpoint`].

use super::endpoint::Endpoint;
use super::policy::Rights;
use super::service_path::ServicePath;
use super::{batch, listing};
use crate::authz::{Obligation, RequestContext, ResponseFilter, UpstreamResponse, ask_for_filterable_response};
use crate::base::json::{self, MAX_DEPTH, Node, Owner};
use crate::base::{Denial, Pending, Quoted, Reason};
use crate::models::ngsi;

const READ: &str = "entity:read";

/// Those that Orion's clients send for a type.
const ORION_PARAMETERS: [&str; 3] = ["options", "limit", "offset"];

/// Refuses QuantumLeap's response, which has the entities of a type.
struct NoValues;

impl Rights<'_> {
    /// `None` stands for a path of the policy's own, on a route that names `entity:op`.
    pub async fn check_reach(&self, endpoint: Option<Endpoint<'_>>) -> Result<Obligation, Denial> {
        let cx = self.cx;
        let has_whole_tenant = self.check_path(&ServicePath::default()).is_ok();
        match endpoint {
            Some(Endpoint::ById { list, id }) if !has_whole_tenant => listing::find(cx, &self.target, list, id).await?,
            Some(Endpoint::Batch) | None if self.check_all(batch::ANY_ACTION).is_err() => {
                let body = json_body(cx).await?;
                let named = Some(&body).filter(|body| !body.is_empty()).map(|body| Node::from_client(body));
                let unnamed = if endpoint.is_some() { batch::ANY_ACTION } else { &[] };
                self.check_all(named.and_then(batch::of_body).unwrap_or(unnamed))?;
            }
            Some(Endpoint::LdBatch(operation)) => {
                self.check_all(batch::of_operation(operation, &cx.request))?;
                if let (["merge"], Err(denial)) = (operation, self.check_right(batch::DELETE))
                    && batch::removes(&ngsi::read_body(cx).await?)
                {
                    return Err(denial);
                }
            }
            Some(Endpoint::Type) if self.check_right(READ).is_err() => {
                let token = cx.env.token.query_parameter.as_deref();
                let is_plain = |name: &str| ORION_PARAMETERS.contains(&name) || token == Some(name);
                // Whether QuantumLeap finds anything for a place or a time tells of the values too.
                if cx.request.lenient_parameter_names().any(|name| !is_plain(&name)) {
                    self.check_right(READ)?;
                }
                ask_for_filterable_response(cx);
                return Ok(Obligation::Check(Box::new(NoValues)));
            }
            Some(Endpoint::Provisioning) => self.check_move(&json_body(cx).await?)?,
            _ => {}
        }
        Ok(Obligation::Forward)
    }

    fn check_all(&self, rights: &[&str]) -> Result<(), Denial> {
        rights.iter().try_for_each(|right| self.check_right(right))
    }

    /// An agent copies these members into the device or group that it changes. It gives a tenant in lower case.
    fn check_move(&self, body: &[u8]) -> Result<(), Denial> {
        let [tenant, paths @ ..] = Node::from_client(body).members(["service", "subservice", "service_path"]);
        match tenant.id() {
            Owner::Missing => {}
            Owner::Id(named) if named.eq_ignore_ascii_case(&self.target.tenant) => {}
            _ => return Err(Reason::WrongTenant.because("the body's `service` is not the request's tenant")),
        }
        paths.into_iter().filter(|path| !path.is_absent()).try_for_each(|path| {
            let path = if let Owner::Id(text) = path.id() { ServicePath::permitted(&text) } else { None };
            self.check_path(&path.ok_or_else(|| Reason::BadRequest.because("the body's service path is malformed"))?)
        })
    }
}

impl ResponseFilter for NoValues {
    fn run<'a>(self: Box<Self>, response: &'a UpstreamResponse) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move {
            if response.status >= 300 {
                return Ok(());
            }
            let Some(body) = response.take_body(true).await else { return Ok(()) };
            let is_description =
                json::document(&body, MAX_DEPTH).is_ok() && Node::from_client(&body).member("entities").is_absent();
            if !is_description {
                let message = format!("the service gives values here, which need the right {}", Quoted(READ));
                return Err(Reason::NoRight.because(message));
            }
            response.send(body);
            Ok(())
        })
    }
}

/// One JSON document, or nothing. It is read in place, so it may have any number of objects.
async fn json_body(cx: &RequestContext) -> Result<Vec<u8>, Denial> {
    let body = cx.body().await.map_err(|denial| match (denial.reason, &denial.hint) {
        (Reason::BodyTooLarge, None) => denial.hint("raise `limits.body_bytes`, as the service's own limit was"),
        _ => denial,
    })?;
    if !body.is_empty() {
        json::document(&body, MAX_DEPTH)
            .map_err(|error| Reason::BadRequest.because(format!("the body is refused: {error}")))?;
    }
    Ok(body)
}
