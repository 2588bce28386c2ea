//! Finds the token where the plugin looks for it. The first place that holds one decides.

use std::borrow::Cow;

use super::config::TokenPlaces;
use crate::http::Request;
use crate::{Denial, Reason, token};

pub(super) fn token<'a>(request: &'a Request, places: &'a TokenPlaces) -> Result<Option<Cow<'a, [u8]>>, Denial> {
    for name in places.parameters() {
        let found = sole(request.parameters().filter(|parameter| parameter.is(name)))?;
        if let Some(parameter) = found.filter(|parameter| !parameter.raw_value.is_empty()) {
            return Ok(Some(parameter.value().into()));
        }
    }
    for name in places.cookies() {
        if let Some(cookie) = sole(request.cookies(name).filter(|value| !value.is_empty()))? {
            return Ok(Some(cookie.into()));
        }
    }
    let mut refusal = None;
    for name in places.headers() {
        if let Some((_, value)) = sole(request.headers.iter().filter(|(found, _)| found.eq_ignore_ascii_case(name)))? {
            match token::bearer(value) {
                Ok(token) => return Ok(Some(token.into())),
                Err(denial) => refusal = Some(denial),
            }
        }
    }
    refusal.map_or(Ok(None), Err)
}

fn sole<T>(mut found: impl Iterator<Item = T>) -> Result<Option<T>, Denial> {
    match (found.next(), found.next()) {
        (first, None) => Ok(first),
        (_, Some(_)) => Err(Reason::MalformedToken.because("the request has more than one token in one place")),
    }
}
