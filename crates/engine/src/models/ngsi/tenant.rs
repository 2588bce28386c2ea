//! The headers by which a broker picks its tenant.

use crate::base::{Request, same_header};

pub const TENANT_HEADER: &str = "ngsild-tenant";

/// Stellio's name for the tenant of a request without [`TENANT_HEADER`].
pub const DEFAULT_TENANT: &str = "urn:ngsi-ld:tenant:default";

/// Each spelling of `Fiware-Service` in the request. Some brokers take it for the tenant.
pub fn other_tenant_headers(request: &Request) -> impl Iterator<Item = &str> {
    request.headers.iter().map(|(name, _)| name).filter(|name| same_header(name, "fiware-service"))
}
