//! `limit`, `offset` and `count`.

use serde_json::Value;

use super::{Handler, bad_request};
use crate::base::{Denial, Reason, Response, path_segment};

pub(super) const PARAMETERS: [&str; 3] = ["limit", "offset", "count"];

const DEFAULT_LIMIT: usize = 30;
const MAX_LIMIT: usize = 100;

pub(super) struct Page {
    offset: usize,
    limit: usize,
    counts: bool,
}

impl Page {
    pub fn of<'a, T>(&self, all: &'a [T]) -> &'a [T] {
        all.get(self.offset..self.end().min(all.len())).unwrap_or_default()
    }

    /// How many results the response needs.
    pub fn needed(&self) -> usize {
        if self.counts { usize::MAX } else { self.end().saturating_add(1) }
    }

    fn end(&self) -> usize {
        self.offset.saturating_add(self.limit)
    }
}

impl Handler<'_> {
    pub(super) fn page(&self) -> Result<Page, Denial> {
        let number = |name, default| self.parameter(name, default, "a whole number, 0 or more");
        let (offset, limit, counts) = (number("offset", 0)?, number("limit", DEFAULT_LIMIT)?, self.flag("count")?);
        match limit {
            0 if !counts => Err(bad_request("`limit` may be 0 only with `count=true`")),
            0..=MAX_LIMIT => Ok(Page { offset, limit, counts }),
            _ => Err(Reason::TooManyResults.because(format!("`limit` may be {MAX_LIMIT} at most"))),
        }
    }

    /// `known` is how many results there are, or at least as many as the page [needs](Page::needed).
    pub(super) fn respond_with_page(&self, page: &Page, items: Vec<Value>, known: usize) -> Result<Response, Denial> {
        let mut response = self.respond(items.into())?;
        if page.counts {
            response.headers.push("ngsild-results-count", known.to_string());
        }
        let own = self.cx.env.token.query_parameter.as_deref();
        let kept = self.query.iter().filter(|(name, _)| !matches!(*name, "limit" | "offset") && Some(*name) != own);
        let kept: String = kept.map(|(name, value)| format!("{name}={}&", path_segment(value))).collect();
        let path = String::from_utf8_lossy(self.request.head.raw_path());
        let link =
            |relation, offset| format!(r#"<{path}?{kept}limit={}&offset={offset}>;rel="{relation}""#, page.limit);
        let previous = (page.offset > 0).then(|| link("prev", page.offset.saturating_sub(page.limit)));
        let next = (known > page.end()).then(|| link("next", page.end()));
        let links: Vec<_> = previous.into_iter().chain(next).filter(|_| page.limit > 0).collect();
        // In one header, since Kong keeps only the last of several.
        if !links.is_empty() {
            response.headers.push("link", links.join(", "));
        }
        Ok(response)
    }
}
