//! Decides a request from its route and the token.

use std::ptr;

use super::endpoint::Endpoint;
use super::file::{PolicyFile, RightsFrom};
use super::routes::{Api, Need, Route};
use super::service_path::ServicePath;
use super::target::Target;
use super::{batch, claims};
use crate::authz::{AuthzRequest, Obligation, Permit, RequestContext, Verdict};
use crate::base::{Denial, PathError, Quoted, Reason};
use crate::identity::Caller;

/// Each route reads a segment in several ways, so this bounds the work.
const MAX_SEGMENT_BYTES: usize = 2048;

pub struct OrchestraPolicy {
    /// Without its `routes`.
    pub(super) file: PolicyFile,
    pub(super) routes: Vec<Route>,
}

/// What a caller holds in the tenant that a request addresses.
pub(super) struct Rights<'a> {
    pub cx: &'a RequestContext,
    pub target: Target,
    caller: &'a Caller,
    from: RightsFrom,
    roles: Vec<&'a str>,
    permitted: Vec<ServicePath>,
}

impl OrchestraPolicy {
    pub(super) async fn decide(&self, authz: AuthzRequest<'_>) -> Verdict {
        let method = authz.cx.request.method.as_str();
        let (route, rights) = self.authorize(authz, method)?;
        let mut obligation = Obligation::Forward;
        if let (Some(rights), Need::Scope(scope, api)) = (rights, &route.need) {
            let segments = split(&authz.path.segments());
            let is_op = scope == batch::OP && !matches!(method, "GET" | "HEAD");
            // The policy's own path for NGSI-LD batches is taken to end in the operation.
            let own = segments.last_chunk::<1>().filter(|_| is_op && *api == Api::Ld);
            let endpoint = Endpoint::of(method, &segments).or(own.map(|last| Endpoint::LdBatch(last)));
            if endpoint.is_some() || is_op {
                // Boxed, so that other requests do not carry this one's state.
                let checked = Box::pin(rights.check_reach(endpoint)).await;
                obligation = checked.map_err(|denial| denial.rule(route.rule.clone()))?;
            }
        }
        Ok(Permit { rule: Some(route.rule.clone()), obligation })
    }

    /// The request's route, and the caller's rights unless that asks for a realm role.
    pub(super) fn authorize<'a>(
        &self,
        authz: AuthzRequest<'a>,
        method: &str,
    ) -> Result<(&Route, Option<Rights<'a>>), Denial> {
        let caller = authz.caller.ok_or_else(Denial::no_token)?;
        let segments = authz.path.segments();
        let route = self.route(method, &segments)?;
        let rights = self.check_route(authz.cx, caller, route)?;
        for other in self.could_be_meant(method, &segments, route)? {
            self.check_route(authz.cx, caller, other)?;
        }
        // A service treats HEAD as GET, so a route for all methods must not open what GET's own keeps shut.
        if method == "HEAD" && route.methods.is_none() {
            self.authorize(authz, "GET")?;
        }
        Ok((route, rights))
    }

    fn check_route<'a>(
        &self,
        cx: &'a RequestContext,
        caller: &'a Caller,
        route: &Route,
    ) -> Result<Option<Rights<'a>>, Denial> {
        let checked = match &route.need {
            Need::RealmRole { role, tenant } => check_realm_role(caller, role, tenant.as_deref()).map(|()| None),
            Need::Scope(scope, api) => self.check_scope(cx, caller, scope, *api).map(Some),
        };
        checked.map_err(|denial| denial.rule(route.rule.clone()))
    }

    /// An NGSI-LD id may hold a slash, unless a service that split it there would come to another route.
    fn route(&self, method: &str, segments: &[&str]) -> Result<&Route, Denial> {
        let first = |segments: &[&str]| {
            let path = self.file.base_path.0.strip_from(segments, str::eq)?;
            let route = self.routes.iter().find(|route| route.matches(method, path));
            route.ok_or_else(|| Reason::NoRule.because("no route covers this method and path"))
        };
        if !segments.iter().any(|segment| segment.contains('/')) {
            return first(segments);
        }
        match (first(segments), first(&split(segments))) {
            (Ok(route @ Route { need: Need::Scope(_, Api::Ld), .. }), Ok(other)) if ptr::eq(route, other) => Ok(route),
            _ => Err(Reason::AmbiguousPath.because(PathError::HiddenSeparator.to_string())),
        }
    }

    /// The file's other routes that a service could take the request for: those ahead of `route`, and those after it
    /// that it would leave without effect.
    fn could_be_meant(&self, method: &str, segments: &[&str], route: &Route) -> Result<Vec<&Route>, Denial> {
        let own = self.routes.iter().take_while(|other| other.place.is_some());
        let ahead = own.clone().take_while(|other| !ptr::eq(*other, route));
        let shadowed = own.skip_while(|other| !ptr::eq(*other, route)).skip(1).filter(|later| route.shadows(later));
        let mut others = ahead.chain(shadowed).peekable();
        if others.peek().is_none() {
            return Ok(Vec::new());
        }
        if segments.iter().any(|segment| segment.len() > MAX_SEGMENT_BYTES) {
            let message = format!("a segment of the path is over {MAX_SEGMENT_BYTES} bytes");
            return Err(Reason::AmbiguousPath.because(message));
        }
        let whole = self.file.base_path.0.strip_from(segments, str::eq)?;
        let split = whole.iter().any(|segment| segment.contains('/')).then(|| split(whole));
        let readings = || split.as_deref().into_iter().chain([whole]);
        Ok(others.filter(|other| readings().any(|path| other.could_match(method, path))).collect())
    }

    fn check_scope<'a>(
        &self,
        cx: &'a RequestContext,
        caller: &'a Caller,
        scope: &str,
        api: Api,
    ) -> Result<Rights<'a>, Denial> {
        let target = Target::of(&cx.request, api)?;
        let roles = claims::roles_in(caller, &target.tenant);
        let mut permitted = claims::permitted_paths(caller, &target.tenant);
        if self.file.tenant_wide_roles.iter().any(|wide| roles.contains(&wide.as_str())) {
            permitted.push(ServicePath::default());
        }
        let rights = Rights { cx, target, caller, from: self.file.rights_from, roles, permitted };
        cx.note(|| rights.describe());
        if rights.roles.is_empty() && rights.permitted.is_empty() {
            let tenant = Quoted(&rights.target.tenant);
            return Err(Reason::WrongTenant.because(format!("the caller has no rights in the tenant {tenant}")));
        }
        rights.check_right(scope)?;
        rights.target.paths.iter().try_for_each(|path| rights.check_path(path))?;
        Ok(rights)
    }
}

impl Rights<'_> {
    pub fn check_right(&self, scope: &str) -> Result<(), Denial> {
        if self.from != RightsFrom::Scope && !self.roles.contains(&scope) {
            let tenant = Quoted(&self.target.tenant);
            let message = format!("the caller lacks the role {} in the tenant {tenant}", Quoted(scope));
            return Err(Reason::NoRight.because(message).hint(self.describe()));
        }
        if self.from != RightsFrom::Roles && !claims::has_scope(self.caller, scope) {
            return Err(Reason::NoRight.because(format!("the token lacks the scope {}", Quoted(scope))));
        }
        Ok(())
    }

    pub fn check_path(&self, path: &ServicePath) -> Result<(), Denial> {
        if self.permitted.iter().any(|held| held.covers(path)) {
            return Ok(());
        }
        Err(Reason::WrongServicePath.because(format!("the service path {path} is not granted")).hint(self.describe()))
    }

    fn describe(&self) -> String {
        let paths: Vec<_> = self.permitted.iter().map(ServicePath::to_string).collect();
        let (tenant, roles, paths) = (Quoted(&self.target.tenant), self.roles.join(", "), paths.join(", "));
        format!("in {tenant} the caller has the roles {} and the paths {}", Quoted(&roles), Quoted(&paths))
    }
}

/// The path of a service that decodes `%2F` before it routes.
fn split<'a>(segments: &[&'a str]) -> Vec<&'a str> {
    segments.iter().flat_map(|segment| segment.split('/')).filter(|part| !part.is_empty()).collect()
}

fn check_realm_role(caller: &Caller, role: &str, tenant: Option<&str>) -> Result<(), Denial> {
    if claims::has_realm_role(caller, role, tenant) {
        return Ok(());
    }
    let within = tenant.map(|tenant| format!(" in the tenant {}", Quoted(tenant))).unwrap_or_default();
    Err(Reason::NoRight.because(format!("the caller lacks the realm role {}{within}", Quoted(role))))
}
