//! Other people's text, made safe to put in a message.

use std::fmt::{self, Write};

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
