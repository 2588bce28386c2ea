//! Finds the token in a request. Where there could be two, the service might read the one that was not checked.

use std::borrow::Cow;

use super::{Offer, TokenPlaces, is_cross_origin, malformed};
use crate::base::{Denial, Reason, Request};

/// RFC 6750's parameter, which a service may honour whether or not the filter does.
const STANDARD_PARAMETER: &str = "access_token";

const REPEATED: &str = "the request has more than one Authorization header";

pub struct Presented<'a> {
    pub token: Cow<'a, [u8]>,
    /// The query parameter that held it, which should not reach the service.
    pub parameter: Option<&'a str>,
    /// Only a cookie held it, so the request may be one that another site's page has made.
    pub is_in_cookie: bool,
}

impl<'a> Presented<'a> {
    fn new(token: impl Into<Cow<'a, [u8]>>) -> Self {
        Self { token: token.into(), parameter: None, is_in_cookie: false }
    }
}

pub fn find<'a>(request: &'a Request, places: &'a TokenPlaces) -> Result<Option<Presented<'a>>, Denial> {
    let enabled = places.query_parameter.as_deref();
    let mut headers = request.headers.all("authorization");
    let mut parameters =
        request.parameters().filter(|found| found.is(STANDARD_PARAMETER) || enabled.is_some_and(|name| found.is(name)));
    let (header, parameter) = (headers.next(), parameters.next());
    if headers.next().is_some() {
        return Err(ambiguous(REPEATED));
    }
    if parameter.is_some() && (header.is_some() || parameters.next().is_some()) {
        return Err(ambiguous("the request has a token in its query, and another one"));
    }
    let mut presented = match (header, parameter.zip(enabled)) {
        (Some(header), _) => Some(Presented::new(bearer(header)?)),
        (None, Some((found, name))) if found.is(name) => {
            Some(Presented { parameter: enabled, ..Presented::new(found.value()) })
        }
        _ => None,
    };
    for token in Offer::of(request).tokens {
        if presented.replace(Presented::new(token)).is_some() || parameter.is_some() {
            return Err(ambiguous("the request has a token in a subprotocol, and another one"));
        }
    }
    let cookie_name = places.cookie.iter().filter(|_| !is_cross_origin(request, &places.cookie_origins));
    // A browser sends its cookie unasked, so one that repeats the same token does no harm. An empty one was cleared.
    for cookie in cookie_name.flat_map(|name| request.cookies(name)).filter(|value| !value.is_empty()) {
        match &presented {
            Some(other) if *other.token == *cookie => {}
            None if parameter.is_none() => presented = Some(Presented { is_in_cookie: true, ..Presented::new(cookie) }),
            _ => return Err(ambiguous("the request has a token in a cookie, and another one")),
        }
    }
    Ok(presented)
}

/// The token in a header's value of the form `Bearer <token>`.
pub fn bearer(value: &[u8]) -> Result<&[u8], Denial> {
    match value.split_at_checked("bearer ".len()) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"bearer ") => Ok(token.trim_ascii()),
        _ => Err(malformed("the header is not of the form `Bearer <token>`")),
    }
}

/// The better reason for a refused token, where Envoy has joined repeated `Authorization` headers with commas. Within
/// one header, a comma is followed by `name=value`. No JWT has a comma, so a good token need not be searched for one.
pub fn joined_headers(request: &Request) -> Option<Denial> {
    let value = request.headers.first("authorization")?;
    let is_joined = memchr::memchr_iter(b',', value).any(|comma| {
        let next = value.get(comma + 1..).unwrap_or_default().trim_ascii_start();
        next.iter().find(|byte| b" ,=".contains(byte)) != Some(&b'=')
    });
    is_joined.then(|| ambiguous(REPEATED))
}

fn ambiguous(message: &str) -> Denial {
    Reason::AmbiguousToken.because(message)
}
