//! A request's query parameters, decoded as brokers decode them.

use percent_encoding::percent_decode;

use super::NgsiFault;
use crate::http::Request;

/// A broker that ends these at a `;` would act on another name than the one that was judged.
const NAME_LISTS: [&str; 2] = ["attrs", "id"];

/// In the order sent, repeats kept. Names and values are percent-decoded once, and `+` is a space.
#[derive(Clone, Debug, Default)]
pub struct Query(Vec<(String, String)>);

impl Query {
    pub fn of(request: &Request) -> Result<Self, NgsiFault> {
        for given in request.parameters() {
            let cuts_a_name = NAME_LISTS.iter().any(|name| given.is(name)) && given.raw_value.contains(&b';');
            if cuts_a_name || given.raw_name.contains(&b';') || hides_parameter(given.raw_value) {
                return Err(NgsiFault::HiddenParameter);
            }
        }
        let pairs = request.parameters().map(|given| Ok((decode(given.raw_name)?, decode(given.raw_value)?)));
        pairs.collect::<Result<_, _>>().map(Self)
    }

    /// Brokers differ on whether the first or the last of a repeated parameter counts, or both.
    pub fn without_repeats(self) -> Result<Self, NgsiFault> {
        let mut names: Vec<&str> = self.names().collect();
        names.sort_unstable();
        names.dedup();
        if names.len() == self.0.len() { Ok(self) } else { Err(NgsiFault::RepeatedParameter) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.iter().map(|(name, _)| name)
    }

    pub fn first(&self, name: &str) -> Option<&str> {
        self.iter().find_map(|(found, value)| (found == name).then_some(value))
    }

    /// The first value, split at commas. Empty entries are kept, so `attrs=` is one empty name.
    pub fn list(&self, name: &str) -> Option<Vec<&str>> {
        Some(self.first(name)?.split(',').collect())
    }
}

/// Netty splits a query at `;` as at `&`. In `q` and `georel`, a name after a `;` is followed by an operator.
fn hides_parameter(raw_value: &[u8]) -> bool {
    raw_value.split(|byte| *byte == b';').skip(1).any(|piece| {
        let (name, value) = piece.split_at(piece.iter().position(|byte| *byte == b'=').unwrap_or(piece.len()));
        let name: Vec<u8> = percent_decode(name).collect();
        let is_distance = name == b"maxDistance" || name == b"minDistance";
        value.get(1).is_some_and(|next| *next != b'=') && name.iter().all(u8::is_ascii_alphabetic) && !is_distance
    })
}

fn decode(raw: &[u8]) -> Result<String, NgsiFault> {
    let spaced: Vec<u8> = raw.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
    String::from_utf8(percent_decode(&spaced).collect()).map_err(|_| NgsiFault::QueryNotText)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn query(text: &str) -> Result<Query, NgsiFault> {
        Query::of(&Request::new("GET", &format!("/entities?{text}")))
    }

    #[test]
    fn decodes_once_and_then_splits() {
        let query = query("%74ype=A%2CB,C&q=a+b%2B%2520&attrs=&&count").unwrap();
        assert_eq!(query.list("type").unwrap(), ["A", "B", "C"]);
        assert_eq!(query.first("q"), Some("a b+%20"));
        assert_eq!(query.list("attrs").unwrap(), [""]);
        assert_eq!(query.names().collect::<Vec<_>>(), ["type", "q", "attrs", "count"]);
        assert_eq!(query.list("id"), None);
    }

    #[test]
    fn a_semicolon_may_join_conditions_but_not_parameters() {
        for text in ["q=a==1;b==2;c>=3;d!=4;e", "georel=near;maxDistance=5", "type=(A;B)", "q=a%3Bjoin=b", "id=a%3Bb"] {
            assert!(query(text).is_ok(), "{text}");
        }
        for text in ["limit=1;join=inline", "q=a==1;%69d=b", "a;join=inline", "attrs=price;x", "%69d=a;"] {
            assert_eq!(query(text).unwrap_err(), NgsiFault::HiddenParameter, "{text}");
        }
    }

    #[test]
    fn finds_a_repeat_however_it_is_spelt() {
        assert_eq!(query("id=a&q=b&%69d=c").unwrap().without_repeats().unwrap_err(), NgsiFault::RepeatedParameter);
        assert!(query("id=a&ids=a").unwrap().without_repeats().is_ok());
        assert_eq!(query("id=%ff").unwrap_err(), NgsiFault::QueryNotText);
    }
}
