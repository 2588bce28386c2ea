//! Sees to it that the broker acts in the tenant that was judged.

use super::file::DEFAULT_TENANT;
use crate::authz::RequestContext;
use crate::base::{Denial, Reason, Request};
pub(super) use crate::models::ngsi::TENANT_HEADER as HEADER;
use crate::models::ngsi::other_tenant_headers;

/// Removes the headers that could lead the broker elsewhere. `may_record`: its response could change the store.
pub(super) fn remove_headers(cx: &RequestContext, may_record: bool) -> Result<(), Denial> {
    other_tenant_headers(&cx.request).for_each(|name| cx.remove_header(name));
    if !names_default(&cx.request) {
        return Ok(());
    }
    if cx.env.platform.capabilities().removes_headers {
        cx.remove_header(HEADER);
    } else if may_record && cx.env.store.is_some() {
        return Err(Reason::AmbiguousHeader.because("for the default tenant, send this without `NGSILD-Tenant`"));
    }
    Ok(())
}

/// Audit mode removes no header.
pub(super) fn is_in_doubt(cx: &RequestContext) -> bool {
    !cx.enforces() && (names_default(&cx.request) || other_tenant_headers(&cx.request).next().is_some())
}

/// That name is Stellio's own. Another broker makes a new tenant of it, in which every id is free.
fn names_default(request: &Request) -> bool {
    request.headers.text(HEADER) == Some(DEFAULT_TENANT)
}
