//! Turns a file's bytes into text, as editors on any system save them.

use crate::base::diagnostic::{Diagnostic, Place};

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, which is dropped.
pub fn decode(bytes: &[u8]) -> Result<String, Diagnostic> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let good = bytes.get(..error.utf8_error().valid_up_to()).unwrap_or_default();
            undecodable(good)
        })?,
    };
    // YAML takes a lone carriage return for a line's end, and `str::lines` does not.
    let text = if text.contains('\n') { text } else { text.replace('\r', "\n") };
    Ok(match text.strip_prefix('\u{feff}') {
        Some(rest) => rest.to_owned(),
        None => text,
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Diagnostic> {
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| undecodable(text.as_bytes()))?);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(undecodable(text.as_bytes())) }
}

fn undecodable(good: &[u8]) -> Diagnostic {
    let line = memchr::memchr_iter(b'\n', good).count() as u32 + 1;
    Diagnostic::error(Place { line, column: 1 }, "the file is neither UTF-8 nor UTF-16").help("save it as UTF-8")
}
