//! Paths in which `*` stands for one segment, and a final `**` for none or more.

use std::fmt;
use std::sync::Arc;

use serde::Deserialize;

use super::spelling::could_mean;
use super::{CleanPath, PathError, Slashes};

#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema), schemars(with = "String"))]
#[serde(try_from = "String")]
pub struct PathTemplate {
    text: Arc<str>,
    /// `None` is a `*`.
    segments: Vec<Option<String>>,
    is_open_ended: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum TemplateError {
    #[error("a path here has no query and no encoded `*`")]
    QueryOrEncodedStar,
    #[error("`*` stands for a whole segment, and `**` only for the end of a path")]
    MisplacedStar,
    #[error(transparent)]
    Path(#[from] PathError),
}

impl PathTemplate {
    /// `same` compares a literal with a segment.
    pub fn matches(&self, path: &[&str], same: impl Fn(&str, &str) -> bool) -> bool {
        let fits = |(wanted, given): (&Option<String>, &&str)| wanted.as_ref().is_none_or(|wanted| same(wanted, given));
        self.takes_length(path.len()) && self.segments.iter().zip(path).all(fits)
    }

    /// Whether a service [could read](could_mean) `path` as one that this matches. Never a ground for allowing it.
    pub fn could_match(&self, path: &[&str], same: impl Fn(&str, &str) -> bool) -> bool {
        let fits = |((wanted, given), number): ((&Option<String>, &&str), usize)| {
            wanted.as_ref().is_none_or(|wanted| could_mean(given, wanted, number == path.len(), &same))
        };
        self.takes_length(path.len()) && self.segments.iter().zip(path).zip(1..).all(fits)
    }

    /// Whether this matches every path that `other` does.
    pub fn includes(&self, other: &Self) -> bool {
        self.takes_length(other.segments.len())
            && (self.is_open_ended || !other.is_open_ended)
            && self.segments.iter().zip(&other.segments).all(|(own, other)| own.is_none() || own == other)
    }

    fn takes_length(&self, length: usize) -> bool {
        length == self.segments.len() || (self.is_open_ended && length > self.segments.len())
    }
}

impl TryFrom<String> for PathTemplate {
    type Error = TemplateError;

    fn try_from(text: String) -> Result<Self, TemplateError> {
        if text.contains('?') || text.to_ascii_lowercase().contains("%2a") {
            return Err(TemplateError::QueryOrEncodedStar);
        }
        let path = CleanPath::parse(text.as_bytes(), Slashes::Refused)?;
        let mut segments = path.segments();
        let is_open_ended = segments.pop_if(|last| *last == "**").is_some();
        if segments.iter().any(|segment| *segment != "*" && segment.contains('*')) {
            return Err(TemplateError::MisplacedStar);
        }
        let segments = segments.into_iter().map(|segment| (segment != "*").then(|| segment.to_owned())).collect();
        Ok(Self { text: text.into(), segments, is_open_ended })
    }
}

impl fmt::Display for PathTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn recursively_matches(template: &[&str], path: &[&str]) -> bool {
        match (template, path) {
            (["**"], _) | ([], []) => true,
            ([wanted, template @ ..], [given, path @ ..]) => {
                (wanted == given || *wanted == "*") && recursively_matches(template, path)
            }
            _ => false,
        }
    }

    #[test]
    fn matching_and_inclusion_agree_with_brute_force() {
        let mut paths = vec![vec![]];
        for position in 0..40 {
            paths.extend(["a", "b", "c"].map(|last| [paths[position].clone(), vec![last]].concat()));
        }
        let mut random = fastrand::Rng::with_seed(8);
        let mut draw = || {
            let mut parts: Vec<_> = (0..random.usize(..4)).map(|_| ["a", "b", "*"][random.usize(..3)]).collect();
            parts.extend(random.bool().then_some("**"));
            (PathTemplate::try_from(format!("/{}", parts.join("/"))).unwrap(), parts)
        };
        for _ in 0..300 {
            let ((one, parts), (other, _)) = (draw(), draw());
            let matches = |template: &PathTemplate, path: &[&str]| template.matches(path, str::eq);
            paths.iter().for_each(|path| assert_eq!(matches(&one, path), recursively_matches(&parts, path), "{one}"));
            let includes = paths.iter().all(|path| matches(&one, path) || !matches(&other, path));
            assert_eq!(one.includes(&other), includes, "{one} and {other}");
        }
    }

    #[test]
    fn refuses_what_would_not_match_as_its_author_thinks() {
        for text in ["a", "/a*", "/**/a", "/***", "/a?b=c", "/a/../b", "/%2A", "//"] {
            assert!(PathTemplate::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
