//! Header lists. Values are bytes, since clients send more than UTF-8.

use crate::base::{Denial, Reason};

const RESERVED_PREFIX: &str = "x-postern-";

/// Those that belong to one connection, or hold credentials.
const UNRELAYED_HEADERS: [&str; 15] = [
    "accept-encoding",
    "authorization",
    "connection",
    "content-length",
    "cookie",
    "date",
    "expect",
    "host",
    "keep-alive",
    "proxy-authorization",
    "server",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// In the order sent, repeats kept, names in lower case.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Headers(Vec<(String, Vec<u8>)>);

/// A change to a message on its way through.
#[derive(Clone, Debug, PartialEq)]
pub enum Edit {
    /// Gives a header this value alone.
    Set(String, String),
    /// Removes every copy of a header.
    Remove(String),
    /// A request's new path and query.
    Target(Vec<u8>),
}

impl Headers {
    /// Puts the names in lower case.
    pub fn new(mut headers: Vec<(String, Vec<u8>)>) -> Self {
        headers.iter_mut().for_each(|(name, _)| name.make_ascii_lowercase());
        Self(headers)
    }

    /// Adds a header after any of the same name.
    pub fn push(&mut self, name: &str, value: impl Into<Vec<u8>>) {
        self.0.push((name.to_ascii_lowercase(), value.into()));
    }

    /// Each name with its value, in order.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_slice()))
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.iter().map(|(name, _)| name)
    }

    /// Every value of the header `name`, which is given in lower case.
    pub fn all<'a, 'n>(&'a self, name: &'n str) -> impl Iterator<Item = &'a [u8]> + use<'a, 'n> {
        self.iter().filter(move |(found, _)| *found == name).map(|(_, value)| value)
    }

    /// Those whose value is text.
    pub fn texts(&self) -> impl Iterator<Item = (&str, &str)> {
        self.iter().filter_map(|(name, value)| Some((name, str::from_utf8(value).ok()?)))
    }

    /// The first value of the header `name`.
    pub fn first(&self, name: &str) -> Option<&[u8]> {
        self.all(name).next()
    }

    /// The first value, if it is UTF-8.
    pub fn text(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.first(name)?).ok()
    }

    /// The entries of a comma-separated header, over all its copies.
    pub fn entries<'a, 'n>(&'a self, name: &'n str) -> impl Iterator<Item = &'a [u8]> + use<'a, 'n> {
        let entries = self.all(name).flat_map(|value| value.split(|byte| *byte == b','));
        entries.map(<[u8]>::trim_ascii).filter(|entry| !entry.is_empty())
    }

    /// The value of a header that a decision rests on. It is refused where the service could get another, or none.
    pub fn sole(&self, name: &str) -> Result<Option<&str>, Denial> {
        let mut alike = self.iter().filter(|(found, _)| same_header(found, name));
        let Some((found, value)) = alike.next() else { return Ok(None) };
        match str::from_utf8(value) {
            Ok(value) if found == name && alike.next().is_none() && !self.is_hop_by_hop(name) => Ok(Some(value)),
            _ => Err(Reason::AmbiguousHeader.because(format!("the header `{name}` is repeated or unreadable"))),
        }
    }

    /// Whether `Connection` names this header, so that a proxy may drop it.
    pub fn is_hop_by_hop(&self, name: &str) -> bool {
        self.entries("connection").any(|entry| entry.eq_ignore_ascii_case(name.as_bytes()))
    }

    /// Those that may go on where the filter carries a message itself.
    pub fn end_to_end(&self) -> Self {
        let is_own = |name: &str| name.starts_with(':') || name.starts_with("x-envoy-") || is_reserved_header(name);
        let kept = self.0.iter().filter(|(name, _)| !UNRELAYED_HEADERS.contains(&name.as_str()) && !is_own(name));
        Self(kept.cloned().collect())
    }

    /// Makes a change that a command has asked for.
    pub fn apply(&mut self, edit: &Edit) {
        if let Edit::Set(name, _) | Edit::Remove(name) = edit {
            self.0.retain(|(found, _)| found != name);
        }
        if let Edit::Set(name, value) = edit {
            self.push(name, value.as_str());
        }
    }

    /// The length that is announced, where that is a number.
    pub fn content_length(&self) -> Option<u64> {
        self.text("content-length")?.trim().parse().ok()
    }

    /// Whether the body is compressed, or coded in some other way.
    pub fn has_content_coding(&self) -> bool {
        self.entries("content-encoding").any(|coding| !coding.eq_ignore_ascii_case(b"identity"))
    }
}

impl<const N: usize> From<[(&str, &str); N]> for Headers {
    fn from(headers: [(&str, &str); N]) -> Self {
        Self::new(headers.map(|(name, value)| (name.to_owned(), value.into())).into())
    }
}

/// Whether a service could take this lower-case name for one that only the filter may set.
pub fn is_reserved_header(name: &str) -> bool {
    name.get(..RESERVED_PREFIX.len()).is_some_and(|start| same_header(start, RESERVED_PREFIX))
}

/// Whether a service may take `name` for `known`: CGI and its heirs read any punctuation in a name alike.
pub fn same_header(name: &str, known: &str) -> bool {
    let alike = |(byte, known): (u8, u8)| byte == known || (known == b'-' && !byte.is_ascii_alphanumeric());
    name.len() == known.len() && name.bytes().zip(known.bytes()).all(alike)
}
