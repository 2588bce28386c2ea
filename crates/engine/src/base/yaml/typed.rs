//! Reads a tree into `serde` types, and reports every error with its line instead of only the first.

use std::cell::RefCell;
use std::{fmt, ptr, slice};

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Visitor};

use super::{Content, Member, Node};
use crate::base::{Diagnostic, Diagnostics, Place, Quoted, nearest};

/// Each error costs one more pass over the tree.
const MAX_PASSES: usize = 30;

/// A struct's keys, or an enum's variants.
type Names = &'static [&'static str];

/// Reads `node` as a `T`. An unknown key is an error wherever `T` has a struct.
///
/// `serde` stops at an error, so the node to blame is left out and the reading starts again. A value that comes
/// back beside errors lacks those nodes: use it only to look for more errors.
pub fn read<T: DeserializeOwned>(node: &Node, found: &mut Diagnostics) -> Option<T> {
    read_part(node, None, &[], found)
}

/// As [`read`], for the value of `key`, or for a mapping whose keys `others` have another reader.
pub fn read_part<T: DeserializeOwned>(
    node: &Node,
    key: Option<&str>,
    others: &[&str],
    found: &mut Diagnostics,
) -> Option<T> {
    let mut left_out = Vec::new();
    for _ in 0..MAX_PASSES {
        let pass = Pass { others: (node, others), left_out: &left_out, found: RefCell::new(found) };
        let error = match T::deserialize(Reader { node, key, pass: &pass }) {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let (culprit, place) = error.culprit.unwrap_or((node, node.place));
        if !error.is_consequence {
            found.add(Diagnostic { help: error.help, ..Diagnostic::error(place, error.message) });
        }
        if ptr::eq(culprit, node) {
            break;
        }
        left_out.push(culprit);
    }
    None
}

struct Pass<'a> {
    others: (&'a Node, &'a [&'a str]),
    left_out: &'a [*const Node],
    found: RefCell<&'a mut Diagnostics>,
}

impl Pass<'_> {
    fn leaves_out(&self, node: &Node) -> bool {
        self.left_out.contains(&ptr::from_ref(node))
    }
}

#[derive(Debug, Default, thiserror::Error)]
#[error("{message}")]
struct ReadError {
    message: String,
    help: Option<String>,
    missing_key: Option<&'static str>,
    /// The node to leave out of the next pass, and its place.
    culprit: Option<(*const Node, Place)>,
    /// The error only follows from a node that was left out.
    is_consequence: bool,
}

/// The stock messages repeat the value, which may be a key or a password.
impl de::Error for ReadError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self { message: message.to_string(), ..Self::default() }
    }

    fn invalid_type(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::custom(format_args!("expected {expected}"))
    }

    fn invalid_value(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::custom(format_args!("the value is out of range for {expected}"))
    }

    fn unknown_variant(word: &str, known: Names) -> Self {
        let message = format_args!("{} is not one of {}", Quoted(word), known.join(", "));
        Self { help: suggestion(word, known), ..Self::custom(message) }
    }

    fn missing_field(key: &'static str) -> Self {
        Self { missing_key: Some(key), ..Self::custom(format_args!("`{key}` is missing")) }
    }
}

fn suggestion(word: &str, known: &[&str]) -> Option<String> {
    nearest(word, known.iter().copied()).map(|word| format!("did you mean `{word}`?"))
}

#[derive(Clone, Copy)]
struct Reader<'a, 'p> {
    node: &'a Node,
    /// The nearest key above, which names this node in messages.
    key: Option<&'a str>,
    pass: &'a Pass<'p>,
}

impl<'a, 'p> Reader<'a, 'p> {
    fn seed<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, ReadError> {
        seed.deserialize(self).map_err(|error| self.blame(error))
    }

    fn blame(self, mut error: ReadError) -> ReadError {
        if error.culprit.is_none() {
            let missing = error.missing_key.and_then(|key| self.node.get(key));
            error.is_consequence = missing.is_some_and(|value| self.pass.leaves_out(value));
            error.culprit = Some((self.node, self.node.place));
            if let Some(key) = self.key {
                error.message = format!("{}: {}", Quoted(key), error.message);
            }
        }
        error
    }

    fn mismatch(self, expected: &str) -> ReadError {
        de::Error::custom(format_args!("expected {expected}, found {}", self.node.kind()))
    }

    fn text(self) -> Result<&'a str, ReadError> {
        self.node.text().filter(|_| !self.node.is_null()).ok_or_else(|| self.mismatch("text"))
    }

    fn boolean(self) -> Option<bool> {
        match self.node.plain()? {
            "true" | "True" | "TRUE" => Some(true),
            "false" | "False" | "FALSE" => Some(false),
            _ => None,
        }
    }

    fn number(self) -> Option<f64> {
        self.node.plain()?.parse().ok().filter(|number: &f64| number.is_finite())
    }

    /// Istio hands every number over as a float.
    fn whole_number(self) -> Option<i64> {
        let exact = self.node.plain()?.parse().ok();
        exact.or_else(|| self.number().filter(|number| number.fract() == 0.0).map(|number| number as i64))
    }

    /// Kong's Lua cannot tell `[]` from `{}`.
    fn is_empty_collection(self) -> bool {
        self.node.items().is_some_and(<[Node]>::is_empty) || self.node.members().is_some_and(<[Member]>::is_empty)
    }

    fn items(self) -> Result<Items<'a, 'p>, ReadError> {
        let items = self.node.items().or(self.is_empty_collection().then_some(&[]));
        let help = self.node.text().map(|_| "put it in square brackets".to_owned());
        Ok(Items { list: self, rest: items.ok_or_else(|| ReadError { help, ..self.mismatch("a list") })?.iter() })
    }

    fn members(self, known: Option<Names>) -> Result<Members<'a, 'p>, ReadError> {
        let members = self.node.members().or((self.is_empty_collection() || self.node.is_null()).then_some(&[]));
        let rest = members.ok_or_else(|| self.mismatch("a mapping"))?.iter();
        let others = if ptr::eq(self.node, self.pass.others.0) { self.pass.others.1 } else { &[] };
        Ok(Members { current: self, rest, known, others })
    }
}

macro_rules! alike {
    ($method:ident: $($others:ident)*) => {$(
        fn $others<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
            self.$method(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_, '_> {
    type Error = ReadError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        let integer = self.node.plain().and_then(|text| text.parse().ok());
        match (&self.node.content, self.boolean(), integer, self.number()) {
            (Content::List(_), ..) => visitor.visit_seq(self.items()?),
            (Content::Mapping(_), ..) => visitor.visit_map(self.members(None)?),
            _ if self.node.is_null() => visitor.visit_unit(),
            (_, Some(boolean), ..) => visitor.visit_bool(boolean),
            (_, _, Some(integer), _) => visitor.visit_i64(integer),
            (.., Some(number)) => visitor.visit_f64(number),
            (Content::Scalar { text, .. }, ..) => visitor.visit_str(text),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_bool(self.boolean().ok_or_else(|| de::Error::custom("expected `true` or `false`, unquoted"))?)
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_i64(self.whole_number().ok_or_else(|| de::Error::custom("expected a whole number, unquoted"))?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_f64(self.number().ok_or_else(|| de::Error::custom("expected a number, unquoted"))?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_str(self.text()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        if self.node.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_seq(self.items()?)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_map(self.members(None)?)
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, keys: Names, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_map(self.members(Some(keys))?)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_newtype_struct(self)
    }

    /// Only variants without data.
    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: Names, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_enum(StrDeserializer::new(self.text()?))
    }

    alike!(deserialize_i64: deserialize_i8 deserialize_i16 deserialize_i32);
    alike!(deserialize_i64: deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);
    alike!(deserialize_f64: deserialize_f32);
    alike!(deserialize_str: deserialize_string deserialize_char deserialize_identifier);

    serde::forward_to_deserialize_any!(bytes byte_buf unit unit_struct tuple tuple_struct ignored_any);
}

struct Items<'a, 'p> {
    list: Reader<'a, 'p>,
    rest: slice::Iter<'a, Node>,
}

impl<'de> de::SeqAccess<'de> for Items<'_, '_> {
    type Error = ReadError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, ReadError> {
        let node = self.rest.find(|node| !self.list.pass.leaves_out(node));
        node.map(|node| Reader { node, ..self.list }.seed(seed)).transpose()
    }
}

struct Members<'a, 'p> {
    current: Reader<'a, 'p>,
    rest: slice::Iter<'a, Member>,
    known: Option<Names>,
    others: &'a [&'a str],
}

impl<'de> de::MapAccess<'de> for Members<'_, '_> {
    type Error = ReadError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, ReadError> {
        let pass = self.current.pass;
        let is_read = |member: &&Member| !pass.leaves_out(&member.value) && !self.others.contains(&&*member.key);
        for Member { key, place, value } in self.rest.by_ref().filter(is_read) {
            let Some(known) = self.known.filter(|known| !known.contains(&&**key)) else {
                self.current = Reader { node: value, key: Some(key), pass };
                return seed.deserialize(StrDeserializer::new(key)).map(Some).map_err(|it| self.current.blame(it));
            };
            let unknown = Diagnostic::error(*place, format!("unknown key {}", Quoted(key)));
            let help = suggestion(key, &[known, self.others].concat());
            pass.found.borrow_mut().add(Diagnostic { help, ..unknown });
        }
        Ok(None)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, ReadError> {
        self.current.seed(seed)
    }
}
