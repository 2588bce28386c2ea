//! Checks JSON in place and finds where its values end, without building anything.
//!
//! Each function takes the offset at which a value starts and returns the offset just past it. Input that ends too
//! soon gives [`JsonError::Incomplete`], and so does a number at the very end, since more digits may follow.
//! Strings are not checked for UTF-8. `depth` is how many arrays and objects may still be opened.

use std::borrow::Cow;

use super::{JsonError, MAX_DEPTH};

/// Stands for a member's name that has an escape and does not decode, such as one with half a surrogate pair.
/// It is not UTF-8, so no name that decodes is equal to it.
pub const UNDECODABLE_NAME: &[u8] = b"\xff";

/// Skips white space, and returns the next byte with its offset.
#[inline(always)]
pub fn token(bytes: &[u8], mut at: usize) -> Result<(u8, usize), JsonError> {
    loop {
        let byte = byte_at(bytes, at)?;
        if byte > b' ' || !matches!(byte, b' ' | b'\n' | b'\r' | b'\t') {
            return Ok((byte, at));
        }
        at += 1;
    }
}

/// Skips one value of any kind.
#[inline(always)]
pub fn value(bytes: &[u8], at: usize, depth: usize) -> Result<usize, JsonError> {
    match byte_at(bytes, at)? {
        b'[' | b'{' => container(bytes, at, depth.min(MAX_DEPTH)),
        first => scalar(bytes, at, first),
    }
}

/// Walks an object. `visit` gets each member's name and the offset of its value, and returns the value's end.
#[inline(always)]
pub fn members<E: From<JsonError>>(
    bytes: &[u8],
    at: usize,
    mut visit: impl FnMut(&[u8], usize) -> Result<usize, E>,
) -> Result<usize, E> {
    if byte_at(bytes, at)? != b'{' {
        return Err(JsonError::NotAnObject.into());
    }
    let (mut next, mut at) = token(bytes, at + 1)?;
    if next == b'}' {
        return Ok(at + 1);
    }
    loop {
        if next != b'"' {
            return Err(JsonError::Malformed.into());
        }
        let (end, escaped) = string(bytes, at)?;
        let (_, start) = token(bytes, colon(bytes, end)?)?;
        let decoded;
        let mut name = span(bytes, at + 1, end - 1);
        if escaped {
            decoded = text(span(bytes, at, end));
            name = decoded.as_deref().map_or(UNDECODABLE_NAME, str::as_bytes);
        }
        match token(bytes, visit(name, start)?)? {
            (b',', comma) => (next, at) = token(bytes, comma + 1)?,
            (b'}', close) => return Ok(close + 1),
            _ => return Err(JsonError::Malformed.into()),
        }
    }
}

/// The elements of a checked value, if that is an array.
pub fn elements(array: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut at, mut separator) = (0, b'[');
    std::iter::from_fn(move || {
        let (_, before) = token(array, at).ok().filter(|(byte, _)| *byte == separator)?;
        let (_, start) = token(array, before + 1).ok()?;
        (at, separator) = (value(array, start, MAX_DEPTH).ok()?, b',');
        array.get(start..at)
    })
}

/// The text of a checked value, if that is a string of valid Unicode.
pub fn text(value: &[u8]) -> Option<Cow<'_, str>> {
    let [b'"', inner @ .., b'"'] = value else { return None };
    if inner.contains(&b'\\') {
        return serde_json::from_slice(value).ok().map(Cow::Owned);
    }
    str::from_utf8(inner).ok().map(Cow::Borrowed)
}

/// The bytes between two offsets that this module returned.
#[inline(always)]
pub fn span(bytes: &[u8], start: usize, end: usize) -> &[u8] {
    bytes.get(start..end).unwrap_or_default()
}

/// Skips an array or object. It keeps one bit for each open level in place of recursing.
fn container(bytes: &[u8], mut at: usize, depth: usize) -> Result<usize, JsonError> {
    let (mut objects, mut open) = (0_u128, 0);
    loop {
        let (first, start) = token(bytes, at)?;
        if matches!(first, b'[' | b'{') {
            if open == depth {
                return Err(JsonError::TooDeep);
            }
            let is_object = first == b'{';
            let (next, inside) = token(bytes, start + 1)?;
            if next != closer(is_object) {
                (objects, open) = (objects << 1 | u128::from(is_object), open + 1);
                at = if is_object { name(bytes, inside)? } else { inside };
                continue;
            }
            at = inside + 1;
        } else {
            at = scalar(bytes, start, first)?;
        }
        loop {
            if open == 0 {
                return Ok(at);
            }
            let in_object = objects & 1 == 1;
            let (next, after) = token(bytes, at)?;
            at = after + 1;
            if next == b',' {
                at = if in_object { name(bytes, at)? } else { at };
                break;
            }
            if next != closer(in_object) {
                return Err(JsonError::Malformed);
            }
            (objects, open) = (objects >> 1, open - 1);
        }
    }
}

#[inline(always)]
fn closer(is_object: bool) -> u8 {
    if is_object { b'}' } else { b']' }
}

/// Skips a member's name and its colon.
#[inline(always)]
fn name(bytes: &[u8], at: usize) -> Result<usize, JsonError> {
    let (b'"', start) = token(bytes, at)? else { return Err(JsonError::Malformed) };
    colon(bytes, string(bytes, start)?.0)
}

#[inline(always)]
fn colon(bytes: &[u8], at: usize) -> Result<usize, JsonError> {
    let (b':', at) = token(bytes, at)? else { return Err(JsonError::Malformed) };
    Ok(at + 1)
}

#[inline(always)]
fn scalar(bytes: &[u8], at: usize, first: u8) -> Result<usize, JsonError> {
    match first {
        b'"' => Ok(string(bytes, at)?.0),
        b'0'..=b'9' => number(bytes, at),
        b'-' => number(bytes, at + 1),
        b't' => literal(bytes, at, b"true"),
        b'f' => literal(bytes, at, b"false"),
        b'n' => literal(bytes, at, b"null"),
        _ => Err(JsonError::Malformed),
    }
}

/// Skips a string, and says whether it holds an escape.
#[inline(always)]
fn string(bytes: &[u8], at: usize) -> Result<(usize, bool), JsonError> {
    let (mut at, mut escaped) = (at + 1, false);
    loop {
        at = plain_run(bytes, at);
        match byte_at(bytes, at)? {
            b'"' => return Ok((at + 1, escaped)),
            b'\\' => (at, escaped) = (escape(bytes, at + 1)?, true),
            0..0x20 => return Err(JsonError::Malformed),
            _ => at += 1,
        }
    }
}

/// Moves, eight bytes at a time, up to the first quote, backslash or control character, or near the end of `bytes`.
#[inline(always)]
pub fn plain_run(bytes: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word;
    while let Some(chunk) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
        let word = u64::from_le_bytes(*chunk);
        // Flipping bit 1 turns the quote (0x22) into 0x20 and leaves control characters below that.
        let stops = (below(word ^ (ONES * 0x02), 0x21) | below(word ^ (ONES * 0x5C), 1)) & (ONES << 7);
        if stops != 0 {
            return at + stops.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    at
}

fn escape(bytes: &[u8], at: usize) -> Result<usize, JsonError> {
    match byte_at(bytes, at)? {
        b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't' => Ok(at + 1),
        b'u' => (at + 1..at + 5).try_fold(at, |_, digit| match byte_at(bytes, digit)?.is_ascii_hexdigit() {
            true => Ok(digit + 1),
            false => Err(JsonError::Malformed),
        }),
        _ => Err(JsonError::Malformed),
    }
}

/// Skips a number, from after its sign.
#[inline(always)]
fn number(bytes: &[u8], at: usize) -> Result<usize, JsonError> {
    let mut at = if byte_at(bytes, at)? == b'0' { at + 1 } else { digits(bytes, at)? };
    if byte_at(bytes, at)? == b'.' {
        at = digits(bytes, at + 1)?;
    }
    if byte_at(bytes, at)? | 0x20 == b'e' {
        let signed = matches!(byte_at(bytes, at + 1)?, b'+' | b'-');
        at = digits(bytes, at + 1 + usize::from(signed))?;
    }
    Ok(at)
}

#[inline(always)]
fn digits(bytes: &[u8], start: usize) -> Result<usize, JsonError> {
    let mut at = start;
    while byte_at(bytes, at)?.is_ascii_digit() {
        at += 1;
    }
    if at == start { Err(JsonError::Malformed) } else { Ok(at) }
}

fn literal(bytes: &[u8], at: usize, word: &[u8]) -> Result<usize, JsonError> {
    let rest = bytes.get(at..).unwrap_or_default();
    if rest.starts_with(word) {
        return Ok(at + word.len());
    }
    Err(if word.starts_with(rest) { JsonError::Incomplete } else { JsonError::Malformed })
}

#[inline(always)]
fn byte_at(bytes: &[u8], at: usize) -> Result<u8, JsonError> {
    bytes.get(at).copied().ok_or(JsonError::Incomplete)
}
