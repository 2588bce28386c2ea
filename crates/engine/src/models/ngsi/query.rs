//! A request's query parameters. Brokers differ in how they read a query, so they get the one that is written here.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};

use super::syntax::Syntax;
use super::{Language, NgsiError};
use crate::authz::RequestContext;
use crate::base::{Denial, Edit, Request};

/// Those of NGSI-LD up to 1.9, Orion-LD, Mintaka and Scorpio that read no other entity than the query selects.
const PARAMETERS: &[(&[&str], Syntax)] = &[
    (&["type"], Syntax::Expression(Language::Types)),
    (&["q", "csf"], Syntax::Expression(Language::Q)),
    (&["scopeQ"], Syntax::Expression(Language::Scopes)),
    (&["id", "pageAnchor"], Syntax::Ids),
    (&["idPattern"], Syntax::IdPattern),
    (&["attrs", "geoproperty", "geometryProperty", "expandValues", "jsonKeys"], Syntax::Names),
    (&["pick", "omit", "orderBy"], Syntax::Projection),
    (&["limit", "offset", "count", "lastN", "details", "deleteAll", "local", "localOnly", "_"], Syntax::Scalar),
    (&["entityMap", "splitEntities", "prettyPrint", "spaces", "reverse", "onlyIds", "doNotCompact"], Syntax::Scalar),
    (&["options", "format", "geometry", "orderGeometry", "collation", "aggrMethods", "observedAt"], Syntax::Words),
    (&["timerel", "timeAt", "endTimeAt", "timeproperty", "aggrPeriodDuration"], Syntax::Words),
    (&["pageSize", "firstN", "offsetN", "sysAttrs"], Syntax::Scalar),
    (&["time", "endTime", "entityMapLifetime"], Syntax::Words),
    (&["geoproperties", "relationships", "languageproperties"], Syntax::Names),
    (&["georel"], Syntax::Georel),
    (&["coordinates", "coords", "orderFrom"], Syntax::Coordinates),
    (&["lang"], Syntax::Languages),
    (&["datasetId"], Syntax::DatasetIds),
];

/// They mean nothing without `join`.
const JOIN_OPTIONS: [&str; 2] = ["joinLevel", "containedBy"];

/// With it, Scorpio responds from the entities that an earlier query selected.
const ENTITY_MAP_HEADER: &str = "ngsild-entitymap";

/// A broker may put any of these before the query, in the URL that it takes for the request's.
const HOST_HEADERS: [&str; 5] = [":authority", "host", "x-forwarded-host", "x-forwarded-prefix", "forwarded"];

const ENCODED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b':').remove(b',').remove(b'/');

/// In the order sent, repeats kept. Names and values are percent-decoded once, and `+` is a space.
#[derive(Clone, Debug, Default)]
pub struct Query(Vec<(String, String)>);

impl Query {
    /// Checks no name or value, so it is not for a query that goes on to a broker.
    pub fn of(request: &Request) -> Result<Self, NgsiError> {
        let pairs = request.parameters().map(|given| Ok((decode(given.raw_name)?, decode(given.raw_value)?)));
        pairs.collect::<Result<_, _>>().map(Self)
    }

    /// Parses the query of a caller who may see only a part, and has the broker get what is written from that.
    /// The parameters in `tokens` go on too.
    pub fn forward(cx: &RequestContext, tokens: &[&str]) -> Result<Self, Denial> {
        let request = &cx.request;
        cx.remove_header(ENTITY_MAP_HEADER);
        if request.raw_path().len() == request.target.len() {
            return Ok(Self::default());
        }
        let query = Self::checked(request, tokens, cx.env.token.query_parameter.as_deref())?;
        let target = query.target(request.raw_path());
        if target != request.target {
            cx.edit(Edit::Target(target));
        }
        Ok(query)
    }

    /// After [`Self::forward`]: has the broker give each entity's `type`, whatever `pick` and `omit` say.
    pub fn keep_type(&self, cx: &RequestContext) {
        let is_type = |name: &&str| matches!(*name, "type" | "@type");
        if self.first("pick").is_none() && self.first("omit").is_none() {
            return;
        }
        let kept = self.iter().filter_map(|(name, value)| {
            let value = match name {
                "pick" if !value.is_empty() && !value.split(',').any(|it| it == "type") => format!("{value},type"),
                "omit" => value.split(',').filter(|it| !is_type(it)).collect::<Vec<_>>().join(","),
                _ => value.to_owned(),
            };
            (name != "omit" || !value.is_empty()).then(|| (name.to_owned(), value))
        });
        cx.edit(Edit::Target(Self(kept.collect()).target(cx.request.raw_path())));
    }

    /// Brokers differ on whether the first or the last of a repeated parameter counts, or both.
    pub fn without_repeats(self) -> Result<Self, NgsiError> {
        let mut names: Vec<&str> = self.names().collect();
        names.sort_unstable();
        names.dedup();
        if names.len() == self.0.len() { Ok(self) } else { Err(NgsiError::RepeatedParameter) }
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

    fn checked(request: &Request, kept: &[&str], dropped: Option<&str>) -> Result<Self, NgsiError> {
        let mut given = Self::of(request)?;
        if given.iter().any(|(name, value)| name.eq_ignore_ascii_case("join") && value != "@none") {
            return Err(NgsiError::Join);
        }
        given = given.without_repeats()?;
        let mut written = Vec::with_capacity(given.0.len());
        for (name, value) in given.0 {
            let value = match name.as_str() {
                name if kept.contains(&name) => value,
                name if name == "join" || JOIN_OPTIONS.contains(&name) || dropped == Some(name) => continue,
                // No scope has a space, so this was the wildcard `+`.
                "scopeQ" => write(&name, &value.replace(' ', "+"))?,
                name => write(name, &value)?,
            };
            written.push((name, value));
        }
        // Scorpio reads `q` from the first `q=` of the whole decoded URL.
        if written.iter().any(|(name, _)| name == "q") {
            let hosts = HOST_HEADERS.iter().flat_map(|name| request.headers.all(name));
            let has_q = |text| percent_decode(text).collect::<Vec<_>>().windows(2).any(|pair| pair == b"q=");
            if hosts.chain([request.raw_path()]).any(has_q) {
                return Err(NgsiError::HiddenParameter);
            }
            written.sort_by_key(|(name, _)| name != "q");
        }
        Ok(Self(written))
    }

    fn target(&self, path: &[u8]) -> Vec<u8> {
        let mut target = path.to_vec();
        for (position, (name, value)) in self.iter().enumerate() {
            target.push(if position == 0 { b'?' } else { b'&' });
            let pieces = utf8_percent_encode(name, ENCODED).chain(["="]).chain(utf8_percent_encode(value, ENCODED));
            pieces.for_each(|piece| target.extend_from_slice(piece.as_bytes()));
        }
        target
    }
}

fn write(name: &str, value: &str) -> Result<String, NgsiError> {
    let known = PARAMETERS.iter().find_map(|(names, syntax)| Some((*names.iter().find(|it| **it == name)?, syntax)));
    let (name, syntax) = known.ok_or(NgsiError::UnknownParameter)?;
    syntax.write(name, value).map(Into::into)
}

fn decode(raw: &[u8]) -> Result<String, NgsiError> {
    let spaced: Vec<u8> = raw.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
    String::from_utf8(percent_decode(&spaced).collect()).map_err(|_| NgsiError::QueryNotText)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn query(text: &str) -> Result<Query, NgsiError> {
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

    fn forwarded(text: &str) -> Result<String, NgsiError> {
        let query = Query::checked(&Request::new("GET", &format!("/entities?{text}")), &["jwt"], Some("token"))?;
        Ok(String::from_utf8(query.target(b"")).unwrap())
    }

    #[test]
    fn writes_known_names_and_encoded_values_with_q_first() {
        for (given, want) in [
            ("%74ype=A,B&id=urn:x:1,http://x/1&limit=5&jwt=a.b", "?type=A,B&id=urn:x:1,http://x/1&limit=5&jwt=a.b"),
            ("type=A&q=a>1;b<2", "?q=a%3E1%3Bb%3C2&type=A"),
            ("idPattern=q=a|b&q=eta<0|age", "?q=%28eta%3C0%7Cage%29&idPattern=q%3Da%7Cb"),
            ("scopeQ=/N/+|/S/%23", "?scopeQ=%28/N/%2B%7C/S/%23%29"),
            (
                "georel=near;maxDistance==5&coordinates=[8,40]",
                "?georel=near%3BmaxDistance%3D%3D5&coordinates=%5B8,40%5D",
            ),
            ("lang=en-GB,*;q=0.5&count", "?lang=en-GB,%2A%3Bq%3D0.5&count="),
            ("join=@none&joinLevel=2&token=t", ""),
            (
                "pageSize=2&pageAnchor=urn:x:1&entityMapLifetime=PT1H",
                "?pageSize=2&pageAnchor=urn:x:1&entityMapLifetime=PT1H",
            ),
        ] {
            assert_eq!(forwarded(given).as_deref(), Ok(want));
            assert_eq!(forwarded(want.trim_start_matches('?')).as_deref(), Ok(want));
        }
    }

    #[test]
    fn refuses_what_a_broker_would_read_otherwise() {
        use NgsiError::*;
        for (error, queries) in [
            (Join, &["join=inline", "JOIN=inline&joinLevel=1", "%6Aoin=flat", "join=@none&join=flat", "join"][..]),
            (UnknownParameter, &["TYPE=Patient&type=Order", "a;join=inline", "join+=inline", "jo%C4%B1n=flat", "mq=a"]),
            (LinkedEntity, &["q=to{age}>40", "csf=to%7Bage%7D", "pick=to{age}", "omit=to{a}", "orderBy=to{age}"]),
            (Malformed("lang"), &["lang=en;attrs&attrs=eta"]),
            (Malformed("limit"), &["limit=1;join=inline"]),
            (Malformed("attrs"), &["attrs=price;x", "attrs=pri%22ce", "attrs=+", "attrs=,", "attrs=a%2562"]),
            (Malformed("pick"), &["pick=to%257Bage%257D"]),
            (Malformed("q"), &["q=a==1;id=b", "q=a%257Cb"]),
            (Malformed("georel"), &["georel=near;attrs"]),
            (Malformed("coordinates"), &["coordinates=[1,2]'"]),
            (IdWithDelimiter, &["id=x:1,x:'"]),
        ] {
            queries.iter().for_each(|text| assert_eq!(forwarded(text), Err(error), "{text}"));
        }
    }

    #[test]
    fn nothing_before_the_query_may_look_like_q() {
        let mut request = Request::new("GET", "/entities?q=a");
        request.headers.push(":authority", "q=a%7Cb&");
        for request in [request, Request::new("GET", "/q%3Da|b&/entities?q=a")] {
            assert_eq!(Query::checked(&request, &[], None).unwrap_err(), NgsiError::HiddenParameter);
        }
    }

    #[test]
    fn finds_a_repeat_however_it_is_spelt() {
        assert_eq!(query("id=a&q=b&%69d=c").unwrap().without_repeats().unwrap_err(), NgsiError::RepeatedParameter);
        assert!(query("id=a&ids=a").unwrap().without_repeats().is_ok());
        assert_eq!(query("id=%ff").unwrap_err(), NgsiError::QueryNotText);
    }
}
