//! Text: decoded from a file's bytes, made safe to put in a message, or hashed.

use std::borrow::Cow;
use std::fmt::{self, Write};

use encoding_rs::{Encoding, UTF_8, UTF_16BE};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::base::{Diagnostic, Place};

const MAX_QUOTE: usize = 200;

/// Decodes UTF-8, or the encoding that a byte-order mark names. The mark is dropped.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, Diagnostic> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let bytes = bytes.get(mark..).unwrap_or_default();
    let refuse = |line_feeds: usize, message| {
        Diagnostic::error(Place { line: line_feeds as u32 + 1, column: 1 }, message).help("save it as UTF-8")
    };
    // Any decoder of `encoding_rs` would link the tables of all legacy encodings into the module.
    if encoding == UTF_8 {
        return str::from_utf8(bytes).map(Cow::Borrowed).map_err(|error| {
            let line_feeds = bytes.iter().take(error.valid_up_to()).filter(|byte| **byte == b'\n').count();
            refuse(line_feeds, "the file is neither UTF-8 nor UTF-16 with a byte-order mark")
        });
    }
    let (pairs, odd_byte) = bytes.as_chunks();
    let unit = if encoding == UTF_16BE { u16::from_be_bytes } else { u16::from_le_bytes };
    let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
    let text = text.filter(|_| odd_byte.is_empty()).map(Cow::Owned);
    text.ok_or_else(|| refuse(0, "the file has the byte-order mark of UTF-16, but is not valid UTF-16"))
}

/// Shows text between backticks, on one line and at a bounded length.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = self.0.char_indices().nth(MAX_QUOTE).map_or(self.0.len(), |(position, _)| position);
        let ellipsis = if end < self.0.len() { "…" } else { "" };
        write!(f, "`{}{ellipsis}`", Escaped(self.0.get(..end).unwrap_or_default()))
    }
}

/// Shows text whole, on one line, with nothing that a terminal would act on.
pub struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match is_unprintable(character) {
            true => write!(f, "{}", character.escape_default()),
            false => f.write_char(character),
        })
    }
}

/// JSON on one line, with [its strings escaped](escape_json).
pub fn json_line(value: &impl Serialize) -> String {
    escape_json(serde_json::to_string(value).unwrap_or_default())
}

/// Writes as `\u` escapes the unprintable characters that JSON lets stand raw in a string.
pub fn escape_json(json: String) -> String {
    let is_raw = |character: char| character >= '\u{7f}' && is_unprintable(character);
    if !json.contains(is_raw) {
        return json;
    }
    json.chars().map(|it| if is_raw(it) { format!("\\u{:04x}", u32::from(it)) } else { it.into() }).collect()
}

/// Control characters, Unicode's own line breaks, and the marks that reorder what follows them.
fn is_unprintable(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The known word that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.chars().take(MAX_QUOTE).collect::<String>().to_lowercase();
    let likeness = |candidate: &str| strsim::jaro_winkler(&word, &candidate.to_lowercase());
    known.into_iter().reduce(|best, next| if likeness(next) > likeness(best) { next } else { best })
}

/// SHA-256 in lower-case hexadecimal.
pub fn digest(bytes: &[u8]) -> String {
    base16ct::lower::encode_string(&Sha256::digest(bytes))
}

/// A UUID of version 8 that is always the same for one `name`.
///
/// Stored records are keyed by it, so it cannot be `Uuid::new_v8`, which places the digits differently.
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

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn a_byte_order_mark_names_the_encoding() {
        let text = "omlox™: 📍\r\n";
        let marked = format!("\u{feff}{text}");
        for bytes in [text.into(), utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes), marked.into()] {
            assert_eq!(decode_text(&bytes).unwrap(), text);
        }
    }

    #[test]
    fn bytes_that_are_no_text_are_refused_with_the_cause() {
        for (bytes, want) in [
            (&b"a: 1\nB\xfcro: 2"[..], "line 2: the file is neither UTF-8 nor UTF-16"),
            (&utf16("ü: 1", u16::to_le_bytes), "with a byte-order mark"),
            (b"\xff\xfea\0b", "is not valid UTF-16"),
            (b"\xfe\xff\xd8\x3d\0a", "is not valid UTF-16"),
        ] {
            let error = decode_text(bytes).unwrap_err().to_string();
            assert!(error.contains(want), "{error}");
        }
    }

    #[test]
    fn the_ids_of_stored_records_never_change() {
        assert_eq!(uuid_of(""), "e3b0c442-98fc-81c1-a49a-fbf4c8996fb9");
        assert_eq!(uuid_of("abc"), "ba7816bf-8f01-8cfe-aa41-4140de5dae22");
        assert_eq!(uuid_of("urn:ngsi-ld:User:jürgen"), "0d8b7ad7-9823-82dc-ad4a-b3a9bc3e4903");
    }

    #[test]
    fn quotes_stay_on_one_line_and_short() {
        assert_eq!(Quoted("a\r\nb\u{1b}ü").to_string(), "`a\\r\\nb\\u{1b}ü`");
        assert_eq!(Quoted(&"é".repeat(5000)).to_string().chars().count(), MAX_QUOTE + 3);
    }

    #[test]
    fn json_holds_nothing_that_starts_a_line_or_an_escape_sequence() {
        let text = "a\n\u{1b}\u{7f}\u{85}\u{9b}\u{2028}\u{2029}\u{202e}\\ü";
        let line = json_line(&text);
        assert_eq!(line, r#""a\n\u001b\u007f\u0085\u009b\u2028\u2029\u202e\\ü""#);
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), text);
    }

    #[test]
    fn finds_the_nearest_word_in_any_case() {
        assert_eq!(nearest("audience", ["issuer", "audiences", "audience_claim"]), Some("audiences"));
        assert_eq!(nearest("read_own", ["READ_ANY", "READ_OWN"]), Some("READ_OWN"));
    }
}
