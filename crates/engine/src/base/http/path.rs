//! The path that the service will act on. Where servers disagree on what a path means, it is refused.

use std::fmt;

use percent_encoding::percent_decode;
use serde::Deserialize;

use crate::base::{Denial, Reason};

/// A path that has one meaning: split at `/`, and each segment decoded once.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct CleanPath(Vec<String>);

/// Whether a model's ids may hold a slash, written `%2F`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Slashes {
    /// The path is refused.
    Refused,
    /// It may be part of an id.
    InsideIds,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum PathError {
    #[error("the path does not start with `/`")]
    NotAbsolute,
    #[error("the path holds `//`")]
    EmptySegment,
    #[error("the path holds `{0}`")]
    Delimiter(char),
    #[error("the path holds a `%` without two hexadecimal digits")]
    BrokenEscape,
    #[error("the path holds a control character or bad UTF-8")]
    NotText,
    #[error("the path holds a `.` or `..` segment")]
    DotSegment,
    #[error("the path holds an encoded slash or backslash")]
    HiddenSeparator,
}

impl CleanPath {
    /// `raw` is a request's target without its query.
    pub fn parse(raw: &[u8], slashes: Slashes) -> Result<Self, PathError> {
        let rest = raw.strip_prefix(b"/").ok_or(PathError::NotAbsolute)?;
        if rest.is_empty() {
            return Ok(Self::default());
        }
        let segments = rest.strip_suffix(b"/").unwrap_or(rest).split(|byte| *byte == b'/');
        segments.map(|segment| decode(segment, slashes)).collect::<Result<_, _>>().map(Self)
    }

    /// What a lenient server might make of a path that [`Self::parse`] refuses. Never a ground for allowing it.
    pub(crate) fn guess(raw: &[u8]) -> Self {
        let decoded = percent_decode(raw).decode_utf8_lossy();
        let mut segments = Vec::new();
        for segment in decoded.split(['/', '\\']).filter_map(|segment| segment.split([';', '#']).next()) {
            match segment {
                "" | "." => {}
                ".." => _ = segments.pop(),
                _ => segments.push(segment.to_owned()),
            }
        }
        Self(segments)
    }

    /// Each without its percent-encoding.
    pub fn segments(&self) -> Vec<&str> {
        self.0.iter().map(String::as_str).collect()
    }

    /// What is left of `path` below this `base_path`. `same` compares two segments.
    pub fn strip_from<'s, 'a>(
        &self,
        path: &'s [&'a str],
        same: impl Fn(&str, &str) -> bool,
    ) -> Result<&'s [&'a str], Denial> {
        match path.split_at_checked(self.0.len()) {
            Some((start, rest)) if self.0.iter().zip(start).all(|(own, given)| same(own, given)) => Ok(rest),
            _ => Err(self.refusal("base_path")),
        }
    }

    /// The denial of a path outside this prefix, which is the value of `setting`.
    pub(crate) fn refusal(&self, setting: &str) -> Denial {
        Reason::OutsidePrefix.because("the path is outside the guarded API").hint(format!("`{setting}` is {self}"))
    }

    /// What is left after the whole segments of `prefix`; `None` for a path outside it.
    pub fn strip_prefix(mut self, prefix: &Self) -> Option<Self> {
        self.0.starts_with(&prefix.0).then(|| {
            self.0.drain(..prefix.0.len());
            self
        })
    }
}

fn decode(raw: &[u8], slashes: Slashes) -> Result<String, PathError> {
    if raw.is_empty() {
        return Err(PathError::EmptySegment);
    }
    // Most segments can hold none of the errors below.
    if raw.iter().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b':')) {
        return String::from_utf8(raw.to_vec()).map_err(|_| PathError::NotText);
    }
    for (position, byte) in raw.iter().enumerate() {
        let is_escape = || raw.get(position + 1..position + 3).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit));
        match byte {
            b';' | b'#' | b'\\' => return Err(PathError::Delimiter(char::from(*byte))),
            b'%' if !is_escape() => return Err(PathError::BrokenEscape),
            _ => {}
        }
    }
    let segment = percent_decode(raw).decode_utf8().map_err(|_| PathError::NotText)?;
    if segment.contains(char::is_control) {
        return Err(PathError::NotText);
    }
    if slashes == Slashes::Refused && segment.contains('/') {
        return Err(PathError::HiddenSeparator);
    }
    // Some services decode a second time, so judge that reading too.
    for part in segment.split('/') {
        match &*std::borrow::Cow::from(percent_decode(part.as_bytes())) {
            b"." | b".." => return Err(PathError::DotSegment),
            again if again.contains(&b'/') || again.contains(&b'\\') => return Err(PathError::HiddenSeparator),
            _ => {}
        }
    }
    Ok(segment.into_owned())
}

impl fmt::Display for CleanPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}", self.0.join("/"))
    }
}

#[derive(Clone, Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema), schemars(with = "String"))]
#[serde(try_from = "String")]
pub struct Prefix(pub CleanPath);

impl TryFrom<String> for Prefix {
    type Error = PathError;

    fn try_from(text: String) -> Result<Self, PathError> {
        match text.as_str() {
            "" => Ok(Self::default()),
            _ => CleanPath::parse(text.as_bytes(), Slashes::Refused).map(Self),
        }
    }
}

#[cfg(test)]
mod tests {
    use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

    use super::*;

    fn parse(raw: &str) -> Result<Vec<String>, PathError> {
        CleanPath::parse(raw.as_bytes(), Slashes::Refused).map(|path| path.0)
    }

    #[test]
    fn splits_first_and_decodes_once() {
        for (raw, want) in [
            ("/", vec![]),
            ("/a/b/", vec!["a", "b"]),
            ("/%61dmin/AA%3aBB", vec!["admin", "AA:BB"]),
            ("/p%2531/100%25", vec!["p%31", "100%"]),
            ("/.../a+b/%C3%BC", vec!["...", "a+b", "ü"]),
        ] {
            assert_eq!(parse(raw).unwrap(), want, "{raw}");
        }
    }

    #[test]
    fn refuses_each_ambiguity_by_name() {
        use PathError::*;
        for (error, paths) in [
            (NotAbsolute, &["", "*", "http://a/b"][..]),
            (EmptySegment, &["//", "//a", "/a//b", "/a//"]),
            (Delimiter(';'), &["/a;x/b", "/a/..;x/b"]),
            (Delimiter('#'), &["/a#/b"]),
            (Delimiter('\\'), &["/a\\b"]),
            (BrokenEscape, &["/%zz", "/a%", "/a%2", "/%u002e"]),
            (NotText, &["/%00", "/%0a", "/%7f", "/%ff", "/%c0%ae", "/%c2%85"]),
            (DotSegment, &["/.", "/a/../b", "/%2e%2E/b", "/.%2e", "/%252e%252e", "/%25%32%65"]),
            (HiddenSeparator, &["/a%2Fb", "/a%2fb", "/a%5Cb", "/a%252fb", "/a%255c", "/%25zz%252F"]),
        ] {
            paths.iter().for_each(|raw| assert_eq!(parse(raw), Err(error), "{raw}"));
        }
    }

    #[test]
    fn a_slash_inside_an_id_stays_there_and_hides_no_dot_segment() {
        let parse = |raw: &str| CleanPath::parse(raw.as_bytes(), Slashes::InsideIds);
        assert_eq!(parse("/e/http:%2F%2Fx%2Fy").unwrap().segments(), ["e", "http://x/y"]);
        assert_eq!(parse("/e/a%2F..%2Fb"), Err(PathError::DotSegment));
    }

    #[test]
    fn a_prefix_is_whole_segments() {
        let path = |raw: &str| CleanPath::parse(raw.as_bytes(), Slashes::Refused).unwrap();
        assert_eq!(path("/hub/v2").strip_prefix(&path("/hub")), Some(path("/v2")));
        assert_eq!(path("/hub-old/v2").strip_prefix(&path("/hub")), None);
    }

    #[test]
    fn whatever_passes_has_no_second_meaning() {
        let pieces = ["/", "/", ".", "%2e", "%25", "2e", "2F", "%2f", "5c", "%", "a", "ü", ";", "%3A"];
        let mut random = fastrand::Rng::with_seed(1);
        let mut passed = 0;
        for _ in 0..20_000 {
            let raw: String = (0..random.usize(..7)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let Ok(segments) = parse(&format!("/{raw}")) else { continue };
            passed += 1;
            let twice: Vec<u8> = percent_decode(&percent_decode(raw.as_bytes()).collect::<Vec<_>>()).collect();
            let parts: Vec<_> = twice.split(|byte| b"/\\".contains(byte)).filter(|part| !part.is_empty()).collect();
            assert_eq!(parts.len(), segments.len(), "{raw}");
            assert!(!parts.iter().any(|part| matches!(*part, b"." | b"..")), "{raw}");
            let spelt: String =
                segments.iter().map(|s| format!("/{}", utf8_percent_encode(s, NON_ALPHANUMERIC))).collect();
            assert_eq!(parse(if spelt.is_empty() { "/" } else { &spelt }), Ok(segments));
        }
        assert!(passed > 2000);
    }
}
