//! Other people's text, made safe to put in a message.

use std::fmt::{self, Write};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::{Digest, Sha256};

const LONGEST_QUOTE: usize = 200;

/// Shows text between backticks, on one line and at a bounded length.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('`')?;
        let mut characters = self.0.chars();
        for character in characters.by_ref().take(LONGEST_QUOTE) {
            if character.is_control() || matches!(character, '\u{2028}' | '\u{2029}') {
                write!(f, "{}", character.escape_default())?;
            } else {
                f.write_char(character)?;
            }
        }
        f.write_str(if characters.next().is_some() { "…`" } else { "`" })
    }
}

/// The known word that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.chars().take(LONGEST_QUOTE).collect::<String>().to_lowercase();
    let likeness = |candidate: &str| strsim::jaro_winkler(&word, &candidate.to_lowercase());
    known.into_iter().reduce(|best, next| if likeness(next) > likeness(best) { next } else { best })
}

/// SHA-256 in lower-case hexadecimal.
pub fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A UUID of version 8 that is always the same for one `name`.
pub fn uuid_of(name: &str) -> String {
    let hex = digest(name.as_bytes());
    let part = |range| hex.get(range).unwrap_or_default();
    format!("{}-{}-8{}-a{}-{}", part(0..8), part(8..12), part(12..15), part(15..18), part(18..30))
}

/// `text` as one segment of a path, or one value in a query.
pub fn path_segment(text: &str) -> String {
    const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b':');
    utf8_percent_encode(text, ENCODED).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_stay_on_one_line_and_short() {
        assert_eq!(Quoted("a\r\nb\u{1b}ü").to_string(), "`a\\r\\nb\\u{1b}ü`");
        assert_eq!(Quoted(&"é".repeat(5000)).to_string().chars().count(), LONGEST_QUOTE + 3);
    }

    #[test]
    fn finds_the_nearest_word_in_any_case() {
        assert_eq!(nearest("audience", ["issuer", "audiences", "audience_claim"]), Some("audiences"));
        assert_eq!(nearest("read_own", ["READ_ANY", "READ_OWN"]), Some("READ_OWN"));
    }
}
