//! The values that a parameter, or the member of a query or subscription, may have.

use std::borrow::Cow;

use super::{Language, NgsiError, check_id};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Syntax {
    /// A number or a truth value.
    Scalar,
    /// Options, times and durations.
    Words,
    /// Attributes, with commas between them.
    Names,
    /// `pick`, `omit` and `orderBy`, which could name a linked entity's attributes.
    Projection,
    Ids,
    DatasetIds,
    IdPattern,
    Expression(Language),
    Georel,
    Coordinates,
    Languages,
    /// Only `@none`.
    Join,
    /// Text that selects nothing, such as a description.
    Text,
    /// In a body: an object with members of its own.
    Object,
}

/// Deletes a member in a PATCH.
pub const NULL: &str = "urn:ngsi-ld:null";

const SCALAR_WORDS: [&str; 5] = ["true", "false", "yes", "no", NULL];

impl Syntax {
    /// The value as it may go to the broker. `name` is for the error.
    pub fn write<'a>(self, name: &'static str, value: &'a str) -> Result<Cow<'a, str>, NgsiError> {
        let is_valid = match self {
            Self::Join if value != "@none" => return Err(NgsiError::Join),
            Self::Join | Self::Text => true,
            Self::Object => value == NULL,
            _ if value.is_empty() => true,
            Self::Expression(language) => return language.bracket(value),
            Self::Names | Self::Projection if value.contains('{') => return Err(NgsiError::LinkedEntity),
            Self::Scalar => is_number(value) || SCALAR_WORDS.iter().any(|word| value.eq_ignore_ascii_case(word)),
            Self::Words => is_made_of(value, " ,.:+-_"),
            Self::Names => value.split(',').all(|name| is_name(name.trim_matches(' '))),
            Self::Projection => value.split([',', '|', ';']).all(|name| is_name(name.trim_matches(' '))),
            Self::Ids => value.split(',').try_for_each(|id| check_id(id).map(drop)).map(|()| true)?,
            Self::DatasetIds => value.split(',').all(|id| id == "@none" || check_id(id).is_ok()),
            Self::IdPattern => !value.contains(|character: char| character == '\'' || character.is_control()),
            Self::Georel => has_parameters(value, "", &["maxDistance=", "minDistance="]),
            Self::Coordinates => value.bytes().all(|byte| byte.is_ascii_digit() || b"[], .+-eE\"".contains(&byte)),
            Self::Languages => value.split(',').all(|range| has_parameters(range, " -_*@", &["q="])),
        };
        if is_valid { Ok(value.into()) } else { Err(NgsiError::Malformed(name)) }
    }
}

/// Whether every broker takes this for the name of one type or attribute, and for the same one.
pub fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(is_name_character)
}

/// Scorpio drops quotes from a name, decodes `%` and `+` again, and writes some names into SQL. Orion-LD stores a dot
/// as `=`. The rest are operators.
pub(super) fn is_name_character(character: char) -> bool {
    !character.is_whitespace() && !character.is_control() && !"\"'\\%+=,;|&(){}<>".contains(character)
}

fn is_made_of(text: &str, signs: &str) -> bool {
    text.chars().all(|character| character.is_ascii_alphanumeric() || signs.contains(character))
}

fn is_number(text: &str) -> bool {
    text.parse::<f64>().is_ok_and(f64::is_finite)
}

/// A word, and then any of `known` with a number, as in `near;maxDistance==5`.
fn has_parameters(text: &str, signs: &str, known: &[&str]) -> bool {
    let mut parts = text.split(';');
    let is_known = |part: &str| {
        let value = known.iter().find_map(|name| part.trim_start().strip_prefix(name));
        value.is_some_and(|value| is_number(value.trim_start_matches('=')))
    };
    parts.next().is_some_and(|word| is_made_of(word, signs)) && parts.all(is_known)
}
