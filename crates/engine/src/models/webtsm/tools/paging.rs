//! Cuts a list of entries into pages that the filter can carry.

use serde_json::json;

use super::Handler;
use crate::base::{Denial, Reason, Response};
use crate::models::webtsm::entry::Entry;

/// Holds even where `limits.policy_bytes` would let the filter carry more.
const MAX_PAGE_BYTES: usize = 8 << 20;

/// An entry, with the name of its repository.
pub(super) type Listed<'a> = (&'a str, &'a Entry);

impl<'a> Handler<'a> {
    /// One page of `all` as JSON: a list or, if `is_grouped`, an object with a list for each repository.
    pub(super) fn page(&self, all: impl Iterator<Item = Listed<'a>>, is_grouped: bool) -> Result<Response, Denial> {
        let (offset, limit) = (self.number("offset", 0)?.unwrap_or(0), self.number("limit", 1)?);
        let max_bytes = self.cx.env.limits.policy_bytes.min(MAX_PAGE_BYTES);
        let (start, end) = if is_grouped { ("{", "]}") } else { ("[", "]") };
        let (mut body, mut group, mut next) = (start.to_owned(), None, None);
        for (shown, (repository, entry)) in all.skip(offset).enumerate() {
            let lead = match group.replace(repository) {
                None if is_grouped => format!("{}:[", json!(repository)),
                None => String::new(),
                Some(last) if last == repository => ",".into(),
                Some(_) => format!("],{}:[", json!(repository)),
            };
            let item = lead + &json!(entry).to_string();
            if Some(shown) == limit || (shown > 0 && body.len() + item.len() + end.len() > max_bytes) {
                next = Some(offset + shown);
                break;
            }
            body += &item;
        }
        body += if is_grouped && group.is_none() { "}" } else { end };
        let mut response = Response::new(200, "application/json", body);
        if let Some(next) = next {
            let path = self.cx.path_to(&self.request.path.segments());
            let limit = limit.map(|limit| format!("limit={limit}&")).unwrap_or_default();
            response.headers.push("link", format!(r#"<{path}?{limit}offset={next}>; rel="next""#));
        }
        Ok(response)
    }

    fn number(&self, name: &str, least: usize) -> Result<Option<usize>, Denial> {
        let Some(given) = self.request.head.parameters().find(|it| it.is(name)) else { return Ok(None) };
        let number = String::from_utf8_lossy(&given.value()).parse().ok().filter(|number| *number >= least);
        let refusal = || Reason::BadRequest.because(format!("`{name}` must be a whole number, {least} or more"));
        number.map(Some).ok_or_else(refusal)
    }
}
