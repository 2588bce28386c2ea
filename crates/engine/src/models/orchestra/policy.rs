//! Decides a request from its route and the token.

use std::ptr;

use super::claims;
use super::file::{PolicyFile, RightsFrom};
use super::routes::{Api, Need, Route};
use super::service_path::ServicePath;
use super::target::Target;
use crate::authz::{AuthzRequest, RequestContext};
use crate::base::{Denial, PathError, Quoted, Reason};
use crate::identity::Caller;

/// Each route reads a segment in several ways, so this bounds the work.
const MAX_SEGMENT_BYTES: usize = 2048;

pub struct OrchestraPolicy {
    /// Without its `routes`.
    pub(super) file: PolicyFile,
    pub(super) routes: Vec<Route>,
}

impl OrchestraPolicy {
    pub(super) fn authorize(&self, authz: AuthzRequest<'_>, method: &str) -> Result<&Route, Denial> {
        let caller = authz.caller.ok_or_else(Denial::no_token)?;
        let segments = authz.path.segments();
        let route = self.route(method, &segments)?;
        self.check_route(authz.cx, caller, route)?;
        for earlier in self.could_be_meant(method, &segments, route)? {
            self.check_route(authz.cx, caller, earlier)?;
        }
        // A service treats HEAD as GET, so a route for all methods must not open what GET's own keeps shut.
        if method == "HEAD" && route.methods.is_none() {
            self.authorize(authz, "GET")?;
        }
        Ok(route)
    }

    fn check_route(&self, cx: &RequestContext, caller: &Caller, route: &Route) -> Result<(), Denial> {
        let checked = match &route.need {
            Need::RealmRole { role, tenant } => check_realm_role(caller, role, tenant.as_deref()),
            Need::Scope(scope, api) => self.check_scope(cx, caller, scope, *api),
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

    /// The file's routes ahead of `route` that a service could take the request for.
    fn could_be_meant(&self, method: &str, segments: &[&str], route: &Route) -> Result<Vec<&Route>, Denial> {
        let mut ahead =
            self.routes.iter().take_while(|other| other.place.is_some() && !ptr::eq(*other, route)).peekable();
        if ahead.peek().is_none() {
            return Ok(Vec::new());
        }
        if segments.iter().any(|segment| segment.len() > MAX_SEGMENT_BYTES) {
            let message = format!("a segment of the path is over {MAX_SEGMENT_BYTES} bytes");
            return Err(Reason::AmbiguousPath.because(message));
        }
        let whole = self.file.base_path.0.strip_from(segments, str::eq)?;
        let split = whole.iter().any(|segment| segment.contains('/')).then(|| split(whole));
        let readings = || split.as_deref().into_iter().chain([whole]);
        Ok(ahead.filter(|other| readings().any(|path| other.could_match(method, path))).collect())
    }

    fn check_scope(&self, cx: &RequestContext, caller: &Caller, scope: &str, api: Api) -> Result<(), Denial> {
        let target = Target::of(&cx.request, api)?;
        let (roles, tenant) = (claims::roles_in(caller, &target.tenant), Quoted(&target.tenant));
        let mut permitted = claims::permitted_paths(caller, &target.tenant);
        if self.file.tenant_wide_roles.iter().any(|wide| roles.contains(&wide.as_str())) {
            permitted.push(ServicePath::default());
        }
        let describe_rights = || {
            let paths: Vec<_> = permitted.iter().map(ServicePath::to_string).collect();
            let (roles, paths) = (roles.join(", "), paths.join(", "));
            format!("in {tenant} the caller has the roles {} and the paths {}", Quoted(&roles), Quoted(&paths))
        };
        cx.note(describe_rights);
        if roles.is_empty() && permitted.is_empty() {
            return Err(Reason::WrongTenant.because(format!("the caller has no rights in the tenant {tenant}")));
        }
        if self.file.rights_from != RightsFrom::Scope && !roles.contains(&scope) {
            let message = format!("the caller lacks the role {} in the tenant {tenant}", Quoted(scope));
            return Err(Reason::NoRight.because(message).hint(describe_rights()));
        }
        if self.file.rights_from != RightsFrom::Roles && !caller.scopes().any(|held| held == scope) {
            return Err(Reason::NoRight.because(format!("the token lacks the scope {}", Quoted(scope))));
        }
        match target.paths.iter().find(|path| !permitted.iter().any(|held| held.covers(path))) {
            Some(path) => Err(Reason::WrongServicePath
                .because(format!("the service path {path} is not granted"))
                .hint(describe_rights())),
            None => Ok(()),
        }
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
