//! The one check of an entity's id: every broker must take it for this entity, and for no other.

use super::NgsiError;
use super::core_terms::is_core_term;

/// PostgreSQL cannot index much more, and a look-up must fit into a request line.
pub const MAX_ID_BYTES: usize = 2048;

/// What no URI holds unescaped, besides white space and controls. Java's `URI`, and so two brokers, refuse it.
const NOT_IN_A_URI: [char; 9] = ['"', '<', '>', '\\', '^', '`', '{', '|', '}'];

pub fn check_id(id: &str) -> Result<&str, NgsiError> {
    if id.len() > MAX_ID_BYTES {
        return Err(NgsiError::IdTooLong);
    }
    // Scorpio splits an id at a comma, and writes it into SQL as it is.
    if id.contains([',', '\'']) {
        return Err(NgsiError::IdWithDelimiter);
    }
    let (scheme, rest) = id.split_once(':').ok_or(NgsiError::IdNotUri)?;
    if !is_scheme(scheme) || !follows_scheme(rest) {
        return Err(NgsiError::IdNotUri);
    }
    if !rest.starts_with("//") && is_core_term(scheme) {
        return Err(NgsiError::IdWithCorePrefix);
    }
    for after_percent in rest.split('%').skip(1) {
        let byte = escaped_byte(after_percent.as_bytes()).ok_or(NgsiError::IdNotUri)?;
        if byte.is_ascii() && (byte == b'\\' || !(byte == b' ' || NOT_IN_A_URI.contains(&byte.into()))) {
            return Err(NgsiError::IdEncodedTwice);
        }
    }
    if changes_route(id) { Err(NgsiError::OtherRoute) } else { Ok(id) }
}

/// Checks the entity's id in a path, and that a broker which decodes before it routes, as Orion-LD does, finds the
/// same operation on the same entity. `segments` are those after [`ROOT`](super::ROOT).
pub fn check_path(segments: &[&str]) -> Result<(), NgsiError> {
    let (["entities", id, below @ ..] | ["temporal", "entities", id, below @ ..]) = segments else { return Ok(()) };
    check_id(id)?;
    // Orion-LD also drops a slash at the end.
    if below.last().unwrap_or(id).ends_with('/') || below.iter().any(|segment| changes_route(segment)) {
        return Err(NgsiError::OtherRoute);
    }
    Ok(())
}

/// The byte that the two digits after a `%` stand for.
pub(super) fn escaped_byte(after_percent: &[u8]) -> Option<u8> {
    let digit = |position| char::from(*after_percent.get(position)?).to_digit(16);
    u8::try_from(digit(0)? * 16 + digit(1)?).ok()
}

pub fn is_scheme(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.'))
}

fn follows_scheme(rest: &str) -> bool {
    let (main, fragment) = rest.split_once('#').unwrap_or((rest, ""));
    let is_refused =
        |character: char| character.is_whitespace() || character.is_control() || NOT_IN_A_URI.contains(&character);
    let has_brackets_in_path = main.starts_with('/') && main.contains(['[', ']']);
    !(matches!(main, "" | "//") || fragment.contains('#') || rest.contains(is_refused) || has_brackets_in_path)
}

fn changes_route(segment: &str) -> bool {
    segment.split('/').skip(1).any(|part| part == "attrs")
}

#[cfg(test)]
mod tests {
    use percent_encoding::percent_decode_str;

    use super::*;

    #[test]
    fn honest_ids_pass() {
        for id in [
            "urn:ngsi-ld:Order:1",
            "urn:ngsi-ld:Person:Müller",
            "urn:ngsi-ld:City:M%C3%BCnchen",
            "urn:ngsi-ld:Sensor:1;v=2",
            "urn:x:a[1]",
            "https://example.org/bees#hive1",
            "https://example.org/attrsets/a%20b?c=d&e",
            "did:web:example.org",
        ] {
            assert_eq!(check_id(id), Ok(id));
        }
    }

    #[test]
    fn refuses_each_second_reading_by_name() {
        use NgsiError::*;
        let long = format!("urn:{}", "a".repeat(MAX_ID_BYTES));
        for (error, ids) in [
            (IdTooLong, &[long.as_str()][..]),
            (IdWithDelimiter, &["urn:x:a,urn:x:b", "urn:x:1,5", "urn:x:O'Brien"]),
            (IdNotUri, &["", "a", "@id", "_:b", ":a", "1:a", "x:", "x://", "x:#a", "x:a#b#c", "x:a b", "x:a|b"]),
            (IdNotUri, &["x:100%", "x:%2", "x:%+2", "x:%２９", "x:a\u{0}", "x:a\u{2028}", "http://x/[a]", "x:\"a\""]),
            (IdWithCorePrefix, &["ngsi-ld:p", "geojson:p", "location:1", "Property:1"]),
            (IdEncodedTwice, &["urn:x:%31", "urn:x:a%2Cb", "urn:x:a%2fattrs", "urn:x:%27", "urn:x:%2531", "x:a%00"]),
            (OtherRoute, &["urn:x:1/attrs", "urn:x:1/attrs/a", "https://example.org/a/attrs/"]),
        ] {
            ids.iter().for_each(|id| assert_eq!(check_id(id), Err(error), "{id}"));
        }
    }

    #[test]
    fn a_path_stays_on_its_route_when_it_is_decoded_first() {
        assert_eq!(check_path(&["entities", "http://x/a/", "attrs", "http://x/b"]), Ok(()));
        assert_eq!(check_path(&["types", "a,b"]), Ok(()));
        assert_eq!(check_path(&["temporal", "entities", "x:a,x:b"]), Err(NgsiError::IdWithDelimiter));
        for path in [&["entities", "x:a/"][..], &["entities", "x:a/attrs"], &["entities", "x:a", "attrs", "b/attrs"]] {
            assert_eq!(check_path(path), Err(NgsiError::OtherRoute), "{path:?}");
        }
    }

    #[test]
    fn decoding_an_id_again_gives_no_other_id() {
        let pieces = ["a", "1", ":", "/", "%", "%25", "%2", "C", "F", "0", "%3", "%7", "attrs", ",", "#"];
        let (mut random, mut passed) = (fastrand::Rng::with_seed(3), 0);
        for _ in 0..20_000 {
            let rest: String = (0..random.usize(1..6)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let id = format!("urn:{rest}");
            let again = percent_decode_str(&id).decode_utf8_lossy();
            if check_id(&id).is_ok() && again.is_ascii() {
                passed += 1;
                assert!(again == id || check_id(&again) == Err(NgsiError::IdNotUri), "{id}");
                assert!(!again.contains(',') && !again.ends_with("/attrs") && !again.contains("/attrs/"), "{id}");
            }
        }
        assert!(passed > 2000);
    }
}
