//! The other ways in which a service may read an id, or a segment of a path that was decoded once.
//!
//! A rule that takes a right away must hold for all of them. A rule that gives one holds only as it is written.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// The suffixes that count even with no name before them, where `.env` or `.gitignore` is a name.
const FORMATS: [&str; 7] = ["json", "api", "xml", "csv", "html", "yaml", "geojson"];

const UUID_GROUPS: [usize; 5] = [8, 4, 4, 4, 12];

/// How many more times a segment may be decodable.
pub const MAX_DECODINGS: usize = 3;

/// Whether some service reads `segment` as `literal`. Only a path's last segment can have a format suffix.
pub fn could_mean(segment: &str, literal: &str, is_last: bool, same: impl Fn(&str, &str) -> bool) -> bool {
    let literal = canonical_id(literal);
    let decodings = std::iter::successors(Some(segment.to_owned()), |text| decoded_again(text));
    decodings.take(MAX_DECODINGS + 1).any(|text| {
        let stems = without_format(&text).filter(|_| is_last);
        stems.chain([text.as_str()]).any(|reading| same(&canonical_id(reading), &literal))
    })
}

/// What a second decoding makes of `segment`, if that is something else.
pub fn decoded_again(segment: &str) -> Option<String> {
    let again = segment.contains('%').then(|| percent_decode_str(segment).decode_utf8_lossy())?;
    (again != segment).then(|| again.into_owned())
}

/// What is left of `segment` without a format suffix, which starts at its first dot or at its last.
pub fn without_format(segment: &str) -> impl Iterator<Item = &str> {
    let (first, last) = (segment.split_once('.'), segment.rsplit_once('.'));
    let cuts = first.into_iter().chain(last.filter(|_| last != first));
    cuts.filter(|(stem, suffix)| !stem.is_empty() || FORMATS.contains(suffix)).map(|(stem, _)| stem)
}

/// One text for all spellings of a UUID or of an integer. White space around an id, and all after a NUL, is left out.
pub fn canonical_id(id: &str) -> Cow<'_, str> {
    // Most segments of a path are words.
    if id.len() < 32 && id.bytes().all(|byte| byte.is_ascii_alphanumeric()) && !id.starts_with('0') {
        return id.into();
    }
    let trimmed = id.split('\0').next().unwrap_or(id).trim();
    if is_uuid(trimmed.as_bytes()) && !trimmed.bytes().any(|byte| byte.is_ascii_uppercase()) {
        return trimmed.into();
    }
    match uuid(id).or_else(|| uuid(trimmed).filter(|_| trimmed.len() < id.len())) {
        Some(uuid) => uuid.into(),
        None => integer(trimmed).unwrap_or(if trimmed.is_empty() { id } else { trimmed }.into()),
    }
}

fn is_uuid(text: &[u8]) -> bool {
    let fits = |(at, byte): (usize, &u8)| match at {
        8 | 13 | 18 | 23 => *byte == b'-',
        _ => byte.is_ascii_hexdigit(),
    };
    text.len() == 36 && text.iter().enumerate().all(fits)
}

/// Takes what the parsers of Go, Python, PostgreSQL and Java take.
fn uuid(text: &str) -> Option<String> {
    let mut inner = text.chars();
    let _ends = (inner.next(), inner.next_back());
    let mut bare = if is_uuid(inner.as_str().as_bytes()) { inner.as_str() } else { text }.as_bytes();
    while let Some(rest) = ["urn:", "uuid:", "{", "("].into_iter().find_map(|prefix| {
        bare.split_at_checked(prefix.len()).filter(|(start, _)| start.eq_ignore_ascii_case(prefix.as_bytes()))
    }) {
        bare = rest.1;
    }
    while let [rest @ .., b'}' | b')'] = bare {
        bare = rest;
    }
    let digits = bare.iter().try_fold(0, |digits, byte| match byte {
        b'-' => Some(digits),
        _ => byte.is_ascii_hexdigit().then_some(digits + 1),
    })?;
    if digits != 32 && digits + UUID_GROUPS.len() - 1 != bare.len() {
        return None;
    }
    let (mut groups, mut uuid) = (bare.split(|byte| *byte == b'-'), String::with_capacity(36));
    let mut push = |digit: &u8| {
        uuid.extend(matches!(uuid.len(), 8 | 13 | 18 | 23).then_some('-'));
        uuid.push(digit.to_ascii_lowercase().into());
    };
    if digits == 32 {
        groups.flatten().for_each(push);
        return Some(uuid);
    }
    // Java lets each group drop its leading zeros.
    for width in UUID_GROUPS {
        let group = groups.next().filter(|group| !group.is_empty())?;
        std::iter::repeat_n(&b'0', width.checked_sub(group.len())?).chain(group).for_each(&mut push);
    }
    Some(uuid)
}

/// Takes what Python's `int` takes of ASCII, and a fraction that is zero.
fn integer(text: &str) -> Option<Cow<'_, str>> {
    let unsigned = text.strip_prefix('+').unwrap_or(text);
    unsigned.bytes().next().filter(u8::is_ascii_digit)?;
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    if fraction.bytes().any(|byte| byte != b'0') || !whole.bytes().all(|byte| byte.is_ascii_digit() || byte == b'_') {
        return None;
    }
    Some(match whole.trim_start_matches(['0', '_']) {
        "" => "0".into(),
        digits if digits.contains('_') => digits.replace('_', "").into(),
        digits => digits.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const UUID: &str = "bbbbbbbb-0000-4000-8000-00000000000a";

    #[test]
    fn every_spelling_of_an_id_has_one_text() {
        let (upper, bare) = (UUID.to_uppercase(), UUID.replace('-', ""));
        for spelling in [
            upper.clone(),
            bare.clone(),
            format!("URN:uuid:{upper}"),
            format!("uuid:{bare}"),
            format!("{{{bare}}}"),
            format!("x{UUID}y"),
            format!("0{UUID}0"),
            format!(" {UUID}z"),
            format!("  {upper}\0junk"),
            "bbbb-bbbb-0000-4000-8000-0000-0000-000a".into(),
            "bbbbbbbb-0-4000-8000-a".into(),
        ] {
            assert_eq!(canonical_id(&spelling), UUID, "{spelling}");
        }
        for spelling in ["70", "0070", "+70", "7_0", "70.00", " 70"] {
            assert_eq!(canonical_id(spelling), "70", "{spelling}");
        }
        for other in ["CEO", "tag-1", "7a", "7.5", "10.0.0.1", "AA:BB:CC:DD:EE:FF", "AA-BB-CC-DD-EE-FF", " ", "-7"] {
            assert_eq!(canonical_id(other), other);
        }
    }

    #[test]
    fn a_canonical_id_stays_as_it_is() {
        let pieces = ["0", "7", "a", "B", "-", "_", ".", "+", " ", "\0", "{", "urn:", "é", "bbbbbbbb", UUID];
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            let id: String = (0..random.usize(..10)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let canonical = canonical_id(&id);
            assert_eq!(canonical_id(&canonical), canonical, "{id:?}");
        }
    }

    #[test]
    fn a_segment_could_mean_a_literal_once_decoded_or_without_its_suffix() {
        for (segment, is_last, want) in [
            ("%63eo", false, true),
            ("%2563eo.json", true, true),
            ("ceo.tar.gz", true, true),
            ("ceo.json", false, false),
            ("ceo2.json", true, false),
            ("ceo%", true, false),
        ] {
            assert_eq!(could_mean(segment, "ceo", is_last, str::eq), want, "{segment}");
        }
    }
}
