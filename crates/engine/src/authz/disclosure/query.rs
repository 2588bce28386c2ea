//! The parameters that a filtered caller may send. Sorting or searching by a hidden value would tell what it is.

use crate::authz::RequestContext;
use crate::base::{Denial, Quoted, Reason};

/// Names of parameters, by their letters alone, so that `per_page` and `page[size]` count.
const POSITIONS: [&str; 7] = ["offset", "page", "pageindex", "pagenumber", "pageoffset", "skip", "startindex"];
const SIZES: [&str; 6] = ["limit", "pagelimit", "pagesize", "perpage", "size", "top"];

/// A parameter that chooses a page by a number. A cursor is none, since it holds the values of an item.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Paging {
    Position,
    Size,
}

impl Paging {
    pub fn of(name: &str, value: &str) -> Option<Self> {
        let letters: String = name.to_ascii_lowercase().matches(char::is_alphanumeric).collect();
        let is_among = |names: &[&str]| names.contains(&letters.as_str()) && value.parse::<u32>().is_ok();
        is_among(&POSITIONS).then_some(Self::Position).or(is_among(&SIZES).then_some(Self::Size))
    }
}

/// Refuses a read with a parameter that neither pages nor `is_known`. `setting` is where an operator can list it.
///
/// This reads the body, so make every edit first.
pub async fn check_query(cx: &RequestContext, is_known: impl Fn(&str) -> bool, setting: &str) -> Result<(), Denial> {
    let is_token = |name: &str| cx.env.token.query_parameter.as_deref() == Some(name);
    let is_allowed = |name: &str, value: &str| is_known(name) || is_token(name) || Paging::of(name, value).is_some();
    if let Some((name, _)) = cx.request.lenient_parameters().find(|(name, value)| !is_allowed(name, value)) {
        let message = format!("a caller who sees only a part of this may not send the parameter {}", Quoted(&name));
        return Err(Reason::NoRight.because(message).hint(format!("if it reveals nothing, list it under {setting}")));
    }
    // Rails and others take parameters from the body of a GET too.
    if !cx.body().await?.is_empty() {
        return Err(Reason::NoRight.because("a caller who sees only a part of this may not send a body"));
    }
    Ok(())
}
