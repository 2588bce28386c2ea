//! Finds every pattern that matches a path once letter case and the spelling of ids are set aside.

use std::borrow::Cow;

use super::{Pattern, Segment};
use crate::base::folded_id;

// No text in UTF-8 has these bytes.
const WILDCARD: u8 = 0xFD;
const PLACEHOLDER: u8 = 0xFE;
const END_OF_SEGMENT: u8 = 0xFF;

/// A pattern behind its folded segments.
type Entry = (Box<[u8]>, Pattern);

#[derive(Default)]
pub(super) struct Spellings {
    /// Sorted, so that the patterns with one start stand together.
    entries: Vec<Entry>,
    /// Whether a literal is not in its folded form. Else a folded path has no other spelling here.
    pub has_unfolded: bool,
}

impl Spellings {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// `folded` has the [`folded_id`] of each segment of a path.
    pub fn matching<'s>(&'s self, folded: &[Cow<'_, str>], visit: &mut dyn FnMut(&'s Pattern)) {
        descend(&self.entries, 0, folded, visit);
    }
}

impl FromIterator<Pattern> for Spellings {
    fn from_iter<I: IntoIterator<Item = Pattern>>(patterns: I) -> Self {
        let mut all = Self::default();
        for pattern in patterns {
            let mut key = Vec::with_capacity(pattern.text().len());
            for segment in pattern.segments() {
                match segment {
                    Segment::Wildcard => key.push(WILDCARD),
                    Segment::Placeholder(_) => key.push(PLACEHOLDER),
                    Segment::Literal(text) => {
                        let folded = folded_id(&text);
                        all.has_unfolded |= folded != text;
                        key.extend(folded.bytes());
                    }
                }
                key.push(END_OF_SEGMENT);
            }
            all.entries.push((key.into(), pattern));
        }
        all.entries.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        all
    }
}

/// The keys of `entries` are the same up to `offset`.
fn descend<'s>(entries: &'s [Entry], offset: usize, path: &[Cow<'_, str>], visit: &mut dyn FnMut(&'s Pattern)) {
    let Some((segment, rest)) = path.split_first() else {
        return entries.iter().take_while(|(key, _)| key.len() == offset).for_each(|(_, pattern)| visit(pattern));
    };
    going_on_with(entries, offset, &[WILDCARD]).iter().for_each(|(_, pattern)| visit(pattern));
    for step in [segment.as_bytes(), &[PLACEHOLDER]] {
        let end = offset + step.len();
        let below = going_on_with(going_on_with(entries, offset, step), end, &[END_OF_SEGMENT]);
        if !below.is_empty() {
            descend(below, end + 1, rest, visit);
        }
    }
}

fn going_on_with<'s>(entries: &'s [Entry], offset: usize, step: &[u8]) -> &'s [Entry] {
    let start = entries.partition_point(|(key, _)| key.get(offset..).unwrap_or_default() < step);
    let later = entries.get(start..).unwrap_or_default();
    let length = later.partition_point(|(key, _)| key.get(offset..).unwrap_or_default().starts_with(step));
    later.get(..length).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_trying_every_pattern() {
        const WORDS: [&str; 8] = ["a", "A", "ab", "aB", "ſ", "S", "07", "7"];
        let (mut random, mut matched) = (fastrand::Rng::with_seed(6), 0);
        for _ in 0..300 {
            let mut draw = |extra: &'static str| -> Vec<&str> {
                (0..random.usize(..4)).map(|_| *WORDS.get(random.usize(..10)).unwrap_or(&extra)).collect()
            };
            let texts: Vec<_> =
                (0..30).map(|n| format!("/{}", [draw(":x"), vec!["*"; n % 2]].concat().join("/"))).collect();
            let index: Spellings = texts.iter().map(|text| Pattern::built_in(text)).collect();
            for _ in 0..50 {
                let folded: Vec<_> = draw("").into_iter().map(folded_id).collect();
                let fits = |text: &&String| {
                    let twin = Pattern::built_in(&text.split('/').map(folded_id).collect::<Vec<_>>().join("/"));
                    twin.matches(&folded.iter().map(|it| &**it).collect::<Vec<_>>(), &[])
                };
                let (mut want, mut got): (Vec<_>, _) = (texts.iter().filter(fits).cloned().collect(), Vec::new());
                index.matching(&folded, &mut |pattern| got.push(pattern.text().to_string()));
                want.sort();
                got.sort();
                assert_eq!(got, want, "{folded:?}");
                matched += got.len();
            }
        }
        assert!(matched > 10_000);
    }
}
