//! Finds the most specific of many patterns for a path, in a time that does not grow with their number.
//!
//! `matchit` ranks patterns of one length as we do, but lets a catch-all clash with a placeholder. So patterns that
//! end in `*` have a router of their own, keyed by what comes before it, which is asked once for each such length.

use std::fmt::Write;

use matchit::Router;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::pattern::{MAX_SEGMENTS, Pattern, Segment};

/// What has a meaning to `matchit`, or to this encoding.
const SPECIAL: &AsciiSet = &CONTROLS.add(b'/').add(b'{').add(b'}').add(b'%');

/// Gives the root path a route too.
const ROOT: &str = "/root";

pub struct PathIndex<T> {
    entries: Vec<(Pattern, T)>,
    exact: Router<usize>,
    wildcards: Router<usize>,
    /// Bit `n`: some pattern without `*` has `n` segments.
    exact_depths: u32,
    /// Bit `n`: some pattern has `n` segments before its `*`.
    wildcard_depths: u32,
    /// The patterns that spell out a reserved word. Only they and wildcards can match a path that has one.
    naming_reserved: Vec<usize>,
}

/// A path made ready for look-ups in any number of indexes.
pub struct Lookup<'a> {
    pub segments: &'a [&'a str],
    /// The positions of its reserved words, in order.
    pub reserved: Vec<usize>,
    route: String,
    /// Where in `route` each segment starts.
    starts: Vec<usize>,
}

impl<'a> Lookup<'a> {
    /// An empty segment matches a placeholder or `*`, and no literal.
    pub(super) fn new(segments: &'a [&'a str]) -> Self {
        let mut route = String::with_capacity(128);
        route.push_str(ROOT);
        let starts = segments.iter().map(|segment| {
            let start = route.len();
            push_literal(&mut route, segment);
            start
        });
        Self { segments, reserved: Vec::new(), starts: starts.collect(), route }
    }

    /// Marks the last segment of each start of the path that `words` holds.
    pub(super) fn reserving(mut self, words: &PathIndex<()>) -> Self {
        let ends = self.starts.iter().copied().skip(1).chain([self.route.len()]);
        let is_reserved = |&(position, end): &(usize, usize)| {
            words.exact_depths & (2 << position) != 0
                && self.route.get(..end).is_some_and(|start| words.exact.at(start).is_ok())
        };
        let positions = ends.take(MAX_SEGMENTS).enumerate().filter(is_reserved);
        self.reserved = positions.map(|(position, _)| position).collect();
        self
    }
}

impl<T> PathIndex<T> {
    pub(super) fn new() -> Self {
        let (exact, wildcards) = (Router::new(), Router::new());
        Self { entries: Vec::new(), exact, wildcards, exact_depths: 0, wildcard_depths: 0, naming_reserved: Vec::new() }
    }

    /// Fails where a pattern of the same shape is there already, and then gives that one back.
    pub fn insert(&mut self, pattern: Pattern, value: T, names_reserved: bool) -> Result<(), Option<&(Pattern, T)>> {
        let (route, wildcard_depth) = route_of(&pattern);
        let router = if wildcard_depth.is_some() { &mut self.wildcards } else { &mut self.exact };
        if router.insert(route.as_str(), self.entries.len()).is_err() {
            // A route's `{p0}` equals no literal, so read as a path it leads to the pattern of its own shape.
            return Err(router.at(&route).ok().and_then(|found| self.entries.get(*found.value)));
        }
        match wildcard_depth {
            Some(depth) => self.wildcard_depths |= 1 << depth,
            None => self.exact_depths |= 1 << pattern.parts().count(),
        }
        self.naming_reserved.extend(names_reserved.then_some(self.entries.len()));
        self.entries.push((pattern, value));
        Ok(())
    }

    pub fn entries(&self) -> &[(Pattern, T)] {
        &self.entries
    }

    pub fn find(&self, path: &Lookup<'_>) -> Option<&(Pattern, T)> {
        let at = |router: &Router<usize>, route: &str| self.entries.get(*router.at(route).ok()?.value);
        let first_reserved = path.reserved.first().copied();
        let deepest = first_reserved.unwrap_or(path.segments.len()).min(u32::BITS as usize - 1);
        let depths = (0..=deepest).filter(|depth| self.wildcard_depths & (1 << depth) != 0);
        let wildcards = depths.filter_map(|depth| at(&self.wildcards, path.route.get(..*path.starts.get(depth)?)?));
        let (exact, named) = match first_reserved {
            None => (at(&self.exact, &path.route), &[][..]),
            Some(_) => (None, self.naming_reserved.as_slice()),
        };
        let named = named.iter().filter_map(|position| self.entries.get(*position));
        let named = named.filter(|(pattern, _)| pattern.matches(path.segments, &path.reserved));
        wildcards.chain(exact).chain(named).max_by(|left, right| left.0.compare_specificity(&right.0))
    }
}

/// The pattern without its `*`, and the number of segments before that.
fn route_of(pattern: &Pattern) -> (String, Option<usize>) {
    let mut route = ROOT.to_owned();
    for (position, segment) in pattern.segments().enumerate() {
        match segment {
            Segment::Wildcard => return (route, Some(position)),
            Segment::Placeholder(_) => drop(write!(route, "/{{p{position}}}")),
            Segment::Literal(text) => push_literal(&mut route, &text),
        }
    }
    (route, None)
}

fn push_literal(route: &mut String, segment: &str) {
    route.push_str(if segment.is_empty() { "/%" } else { "/" });
    if segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
        return route.push_str(segment);
    }
    route.extend(utf8_percent_encode(segment, SPECIAL));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(text: &str) -> Pattern {
        Pattern::parse(text.into()).unwrap()
    }

    fn winner(patterns: &[&str], path: &[&str]) -> Option<String> {
        let mut index = PathIndex::new();
        patterns.iter().for_each(|text| assert!(index.insert(pattern(text), (), false).is_ok()));
        index.find(&Lookup::new(path)).map(|(found, ())| found.text().to_string())
    }

    #[test]
    fn a_literal_beats_a_placeholder_which_beats_a_wildcard() {
        assert_eq!(winner(&["/a/*", "/a/:id", "/a/b"], &["a", "b"]).unwrap(), "/a/b");
        assert_eq!(winner(&["/a/*", "/a/:id", "/a/b"], &["a", "c"]).unwrap(), "/a/:id");
        assert_eq!(winner(&["/a/*", "/a/:id", "/a/b"], &["a", "b", "c"]).unwrap(), "/a/*");
    }

    #[test]
    fn the_leftmost_difference_settles_it() {
        assert_eq!(winner(&["/:kind/z1", "/zones/*"], &["zones", "z1"]).unwrap(), "/zones/*");
    }

    #[test]
    fn a_wildcard_needs_a_segment() {
        assert_eq!(winner(&["/a/:id/*", "/*"], &["a", "b"]).unwrap(), "/*");
        assert_eq!(winner(&["/*"], &[]), None);
    }

    #[test]
    fn the_deepest_pattern_fits() {
        assert!(winner(&[&"/:a".repeat(24)], &["x"; 24]).is_some());
        assert!(winner(&[&format!("{}/*", "/:a".repeat(23))], &["x"; 500]).is_some());
    }

    #[test]
    fn agrees_with_trying_every_pattern() {
        const WORDS: [&str; 8] = ["a", "ab", "b", "{p0}", "{", "}}", "ü", "sum"];
        let mut random = fastrand::Rng::with_seed(2);
        let mut words = PathIndex::new();
        for reserved in ["/a/sum", "/:any/b/sum", "/a/sum/a"] {
            assert!(words.insert(pattern(reserved), (), false).is_ok());
        }
        let shape = |pattern: &Pattern| pattern.text().replace(":y", ":x");
        let mut matched = 0;
        for _ in 0..300 {
            let mut index = PathIndex::new();
            for _ in 0..random.usize(1..40) {
                let parts = (0..random.usize(..5))
                    .map(|_| *random.choice(WORDS.iter().chain(&[":x", ":y", ":x"]).collect::<Vec<_>>()).unwrap());
                let text = parts.map(|part| format!("/{part}")).collect::<String>();
                let new = pattern(&if random.u8(..3) == 0 || text.is_empty() { format!("{text}/*") } else { text });
                let twin = index.entries().iter().map(|(old, ())| old).find(|old| shape(old) == shape(&new)).map(shape);
                let names_reserved = new.text().contains("sum");
                assert_eq!(index.insert(new, (), names_reserved).err().map(|old| shape(&old.unwrap().0)), twin);
            }
            for _ in 0..100 {
                let choices = [&WORDS[..], &["a", "a", "sum", "", "a/b", "%"]].concat();
                let path: Vec<&str> = (0..random.usize(..6)).map(|_| choices[random.usize(..choices.len())]).collect();
                let is_reserved =
                    |end: &usize| words.entries().iter().any(|(word, ())| word.matches(&path[..=*end], &[]));
                let reserved: Vec<usize> = (0..path.len()).filter(is_reserved).collect();
                let fitting = index.entries().iter().map(|(old, ())| old).filter(|old| old.matches(&path, &reserved));
                let want = fitting.max_by(|left, right| left.compare_specificity(right)).map(Pattern::text);
                assert_eq!(
                    index.find(&Lookup::new(&path).reserving(&words)).map(|(got, ())| got.text()),
                    want,
                    "{path:?}"
                );
                matched += usize::from(want.is_some());
            }
        }
        assert!(matched > 5000);
    }
}
