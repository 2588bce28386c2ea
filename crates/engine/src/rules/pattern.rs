//! A path as a policy writes it: literals, `:placeholders` and a final `*`.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::Arc;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Deserialize;

use super::suspect::Typo;
use crate::base::canonical_id;

/// `matchit` takes about this many placeholders in a route.
pub(super) const MAX_SEGMENTS: usize = 24;

/// Only the text is kept, since a policy may hold a hundred thousand of these.
#[derive(Clone, Debug, Deserialize)]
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

#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
pub enum PatternError {
    #[error("a path starts with `/`")]
    NotAbsolute,
    #[error("`*` can only be a path's whole last segment")]
    MisplacedWildcard,
    #[error("a placeholder needs a name after its `:`")]
    NamelessPlaceholder,
    #[error("a path cannot have an empty segment")]
    EmptySegment,
    #[error("a path cannot have a `.` or `..` segment")]
    DotSegment,
    #[error("a path can have at most {MAX_SEGMENTS} segments")]
    TooDeep,
    /// Only in the configuration.
    #[error("the path holds {what}: {help}")]
    Typo { what: String, help: &'static str },
}

impl Pattern {
    pub fn parse(text: Arc<str>) -> Result<Self, PatternError> {
        let pattern = text.starts_with('/').then_some(Self(text)).ok_or(PatternError::NotAbsolute)?;
        let depth = pattern.parts().count();
        for (position, (part, segment)) in pattern.parts().zip(pattern.segments()).enumerate() {
            return Err(match segment {
                Segment::Wildcard if position + 1 == depth => continue,
                _ if part.contains('*') => PatternError::MisplacedWildcard,
                Segment::Placeholder("") => PatternError::NamelessPlaceholder,
                Segment::Literal(text) if text.is_empty() => PatternError::EmptySegment,
                Segment::Literal(text) if text == "." || text == ".." => PatternError::DotSegment,
                _ => continue,
            });
        }
        if depth > MAX_SEGMENTS { Err(PatternError::TooDeep) } else { Ok(pattern) }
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

    /// This pattern with its ids in their canonical form and its placeholders alike, if any id is not.
    pub(super) fn respelled(&self) -> Option<Self> {
        self.segments().find(|segment| matches!(segment, Segment::Literal(text) if canonical_id(text) != *text))?;
        let parts = self.segments().map(|segment| match segment {
            Segment::Wildcard => "/*".to_owned(),
            Segment::Placeholder(_) => "/:id".to_owned(),
            Segment::Literal(text) => format!("/{}", utf8_percent_encode(&canonical_id(&text), NON_ALPHANUMERIC)),
        });
        Some(Self(parts.collect::<String>().into()))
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
        self.0.strip_suffix('/').unwrap_or(&self.0).split('/').skip(1)
    }
}

/// For the configuration, in which a path that matches nothing would leave an endpoint unchecked.
impl TryFrom<String> for Pattern {
    type Error = PatternError;

    fn try_from(text: String) -> Result<Self, PatternError> {
        let pattern = Self::parse(text.into())?;
        let typo = pattern.parts().find_map(Typo::in_segment);
        typo.map_or(Ok(pattern), |Typo { what, help, .. }| Err(PatternError::Typo { what, help }))
    }
}

impl PatternError {
    pub fn help(&self) -> &'static str {
        match self {
            Self::NotAbsolute => "put `/` in front",
            Self::MisplacedWildcard => "for one segment, write a placeholder such as `:id`",
            Self::NamelessPlaceholder => "name it after its id, as in `:provider_id`",
            Self::EmptySegment => "remove one of the slashes",
            Self::DotSegment => "write the path that it leads to",
            Self::TooDeep => "end it earlier, with `*`",
            Self::Typo { help, .. } => help,
        }
    }
}
