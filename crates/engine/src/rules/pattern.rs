//! A path as a policy writes it: literals, `:placeholders` and a final `*`.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::typos::Typo;

/// `matchit` takes about this many placeholders in a route.
pub(super) const MAX_SEGMENTS: usize = 24;

/// Only the text is kept, since a policy may hold a hundred thousand of these.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema), schemars(with = "String"))]
#[serde(try_from = "String")]
pub struct Pattern(Arc<str>);

#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Segment<'a> {
    /// One or more segments.
    Wildcard,
    /// Its name, without the colon.
    Placeholder(&'a str),
    /// Percent-decoded, as a request's segments are.
    Literal(Cow<'a, str>),
}

#[derive(Debug)]
pub struct PatternError {
    pub message: String,
    pub help: &'static str,
}

impl Pattern {
    pub fn parse(text: Arc<str>) -> Result<Self, PatternError> {
        let refuse = |message: &str, help| Err(PatternError { message: message.into(), help });
        if !text.starts_with('/') {
            return refuse("a path starts with `/`", "put `/` in front");
        }
        let pattern = Self(text);
        let depth = pattern.parts().count();
        for (position, (part, segment)) in pattern.parts().zip(pattern.segments()).enumerate() {
            return match segment {
                Segment::Wildcard if position + 1 == depth => continue,
                _ if part.contains('*') => {
                    let help = "for one segment, write a placeholder such as `:id`";
                    refuse("`*` can only be a path's whole last segment", help)
                }
                Segment::Placeholder("") => {
                    refuse("a placeholder needs a name after its `:`", "name it after its id, as in `:provider_id`")
                }
                _ if part.is_empty() => refuse("a path cannot have an empty segment", "remove one of the slashes"),
                Segment::Literal(text) if text == "." || text == ".." => {
                    refuse("a path cannot have a `.` or `..` segment", "write the path that it leads to")
                }
                _ => continue,
            };
        }
        if depth > MAX_SEGMENTS {
            return refuse(&format!("a path can have at most {MAX_SEGMENTS} segments"), "end it earlier, with `*`");
        }
        Ok(pattern)
    }

    /// For a model's own paths, which need no check.
    pub fn built_in(text: &str) -> Self {
        Self(text.into())
    }

    pub fn text(&self) -> &Arc<str> {
        &self.0
    }

    pub fn segments(&self) -> impl Iterator<Item = Segment<'_>> {
        self.parts().map(|part| match part.strip_prefix(':') {
            Some(name) => Segment::Placeholder(name),
            None if part == "*" => Segment::Wildcard,
            None => Segment::Literal(percent_decode_str(part).decode_utf8().unwrap_or(part.into())),
        })
    }

    pub fn has_literal_at(&self, position: usize) -> bool {
        self.parts().nth(position).is_some_and(|part| part != "*" && !part.starts_with(':'))
    }

    /// Whether this matches some path that has one of these words at each position. No words stand for any segment.
    pub fn overlaps(&self, words: &[&[&str]]) -> bool {
        let mut words = words.iter();
        for segment in self.segments() {
            match (segment, words.next()) {
                (Segment::Wildcard, Some(_)) => return true,
                (Segment::Literal(text), Some(words)) if !words.is_empty() && !words.contains(&&*text) => return false,
                (_, Some(_)) => {}
                (_, None) => return false,
            }
        }
        words.next().is_none()
    }

    /// Each placeholder's name, with the segment of `path` that it stands for.
    pub fn bindings<'a>(&'a self, path: &'a [&str]) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.parts().zip(path).filter_map(|(part, value)| Some((part.strip_prefix(':')?, *value)))
    }

    /// No placeholder matches the segment at `reserved`.
    pub fn matches(&self, path: &[&str], reserved: &[usize]) -> bool {
        let mut values = path.iter().enumerate();
        for segment in self.segments() {
            match (segment, values.next()) {
                (Segment::Wildcard, Some(_)) => return true,
                (Segment::Placeholder(_), Some((position, _))) if !reserved.contains(&position) => {}
                (Segment::Literal(text), Some((_, value))) if text == *value => {}
                _ => return false,
            }
        }
        values.next().is_none()
    }

    /// Of two patterns that match one path, the greater decides: at their first difference from the left, a
    /// literal beats a placeholder, which beats `*`.
    pub fn compare_specificity(&self, other: &Self) -> Ordering {
        let rank = |part: &str| (part != "*", !part.starts_with(':'));
        self.parts().map(rank).cmp(other.parts().map(rank))
    }

    pub(super) fn parts(&self) -> impl Iterator<Item = &str> {
        // A `char` as the pattern makes a search that is slow to start.
        self.0.strip_suffix('/').unwrap_or(&self.0).split(['/']).skip(1)
    }
}

/// For the configuration, in which a path that matches nothing would leave an endpoint unchecked.
impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let pattern = Self::parse(text.into()).map_err(|error| error.message)?;
        let typo = pattern.parts().find_map(Typo::in_segment);
        typo.map_or(Ok(pattern), |Typo { what, help, .. }| Err(format!("the path holds {what}: {help}")))
    }
}
