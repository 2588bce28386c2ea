//! The headers that a filtered response keeps. Any other could count, quote or date the items that were removed.

use super::link;
use crate::authz::UpstreamResponse;
use crate::base::Edit;

const KEPT: &[&str] = &[
    // The connection, and the form of the body.
    "allow",
    "alt-svc",
    "connection",
    "content-encoding",
    "content-language",
    "content-type",
    "date",
    "keep-alive",
    "retry-after",
    "transfer-encoding",
    "vary",
    "via",
    // The service and its API.
    "api-version",
    "deprecation",
    "server",
    "sunset",
    "x-api-version",
    "x-hub-version",
    // Sessions.
    "authentication-info",
    "clear-site-data",
    "dpop-nonce",
    "set-cookie",
    "www-authenticate",
    // What protects a browser.
    "content-security-policy",
    "content-security-policy-report-only",
    "nel",
    "origin-agent-cluster",
    "permissions-policy",
    "referrer-policy",
    "report-to",
    "reporting-endpoints",
    "strict-transport-security",
    "timing-allow-origin",
    "x-content-type-options",
    "x-dns-prefetch-control",
    "x-download-options",
    "x-frame-options",
    "x-permitted-cross-domain-policies",
    "x-robots-tag",
    "x-xss-protection",
    // Tracing.
    "b3",
    "correlation-id",
    "request-id",
    "traceparent",
    "traceresponse",
    "tracestate",
    "uber-trace-id",
    "x-amzn-trace-id",
    "x-cloud-trace-context",
    "x-correlation-id",
    "x-request-id",
    "x-trace-id",
    // NGSI.
    "fiware-correlator",
    "fiware-service",
    "fiware-servicepath",
    "ngsild-tenant",
    "ngsild-warning",
];

/// Pseudo-headers, CORS, tracing, rate limits, and what the proxy itself adds.
const KEPT_PREFIXES: &[&str] =
    &[":", "access-control-", "cross-origin-", "x-b3-", "ratelimit", "x-ratelimit-", "x-envoy-", "x-kong-"];

/// What becomes of a response's body.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Body<'a> {
    Filtered,
    /// A redirect's, which may show the list.
    Removed,
    /// By one of this media type.
    Replaced(&'a str),
}

/// Makes the edits that a response with such a body needs.
pub fn edit(response: &UpstreamResponse, body: Body<'_>) {
    let UpstreamResponse { headers, cx, status, .. } = response;
    let is_kept = |name: &str| match (name, body) {
        ("location", Body::Removed | Body::Replaced(_)) => *status < 400,
        ("content-type" | "content-encoding", Body::Removed | Body::Replaced(_)) => false,
        _ => KEPT.contains(&name) || KEPT_PREFIXES.iter().any(|prefix| name.starts_with(prefix)),
    };
    let removed = headers.names().filter(|name| !is_kept(name));
    let mut edits: Vec<_> = removed.map(|name| Edit::Remove(name.into())).collect();
    if let Body::Replaced(media_type) = body {
        let has_body = response.may_have_body() && headers.content_length() != Some(0);
        edits.extend(has_body.then(|| Edit::Set("content-type".into(), media_type.into())));
    } else if headers.first("link").is_some() {
        let requests = [cx.request.clone(), cx.edited_request()];
        let values = headers.all("link").filter_map(|value| str::from_utf8(value).ok());
        let links: Vec<_> = values.flat_map(|value| link::harmless(value, &requests)).collect();
        edits.extend((!links.is_empty()).then(|| Edit::Set("link".into(), links.join(", ").into())));
    }
    // A shared cache would give one caller's view to another.
    edits.push(Edit::Set("cache-control".into(), "private, no-store".into()));
    response.edits.set(edits);
}
