//! JSON-LD contexts. None is ever fetched: the policy says which are known, and which types they define.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::http::Headers;
use crate::text::Quoted;

const DEFAULT_VOCABULARY: &str = "https://uri.etsi.org/ngsi-ld/default-context/";
const CORE: &str = "https://uri.etsi.org/ngsi-ld/v1/ngsi-ld-core-context";
pub(super) const AUTHORIZATION: &str =
    "https://easy-global-market.github.io/ngsild-api-data-models/authorization/jsonld-contexts/";
pub(super) const COMPOUND: &str = "authorization-compound.jsonld";

/// For each context's URL, its short type names and their IRIs.
#[derive(Default, Deserialize, JsonSchema)]
pub(super) struct Contexts(pub BTreeMap<String, BTreeMap<String, String>>);

impl Contexts {
    pub fn knows(&self, url: &str) -> bool {
        self.0.contains_key(url)
            || url.starts_with(CORE)
            || matches!(url.strip_prefix(AUTHORIZATION), Some("authorization.jsonld" | COMPOUND))
    }

    /// Whether every `@context` in a request's body is known.
    pub fn knows_all_in(&self, value: &Value) -> bool {
        let is_known =
            |context| crate::ngsi::one_or_many(context).is_some_and(|urls| urls.iter().all(|url| self.knows(url)));
        match value {
            Value::Array(items) => items.iter().all(|item| self.knows_all_in(item)),
            Value::Object(members) => {
                members.get("@context").is_none_or(is_known) && members.values().all(|member| self.knows_all_in(member))
            }
            _ => true,
        }
    }

    /// The IRI of a type under the contexts at `urls`.
    pub fn expand(&self, name: &str, urls: &[&str]) -> Result<String, String> {
        if name.contains(':') {
            return Ok(name.to_owned());
        }
        if let Some(unknown) = urls.iter().find(|url| !self.knows(url)) {
            return Err(format!(
                "the context {} is not in `contexts`, so {} has no meaning",
                Quoted(unknown),
                Quoted(name)
            ));
        }
        let defined = urls.iter().rev().find_map(|url| self.0.get(*url)?.get(name));
        Ok(defined.cloned().unwrap_or_else(|| in_default_vocabulary(name)))
    }

    /// The name that [`Self::expand`] makes `iri` of.
    pub fn shorten<'a>(&'a self, iri: &'a str, urls: &[&str]) -> &'a str {
        let terms = urls.iter().filter_map(|url| self.0.get(*url)).flat_map(BTreeMap::keys).map(String::as_str);
        let mut names = terms.chain(iri.strip_prefix(DEFAULT_VOCABULARY));
        names.find(|name| self.expand(name, urls).is_ok_and(|expanded| expanded == iri)).unwrap_or(iri)
    }
}

pub(super) fn in_default_vocabulary(name: &str) -> String {
    if name.contains(':') { name.to_owned() } else { format!("{DEFAULT_VOCABULARY}{name}") }
}

/// The URL of each `Link`. `None` where a broker could find another one in the header.
pub(super) fn linked(headers: &Headers) -> Option<Vec<&str>> {
    let urls = headers.entries("link").map(|entry| {
        let (url, parameters) = str::from_utf8(entry).ok()?.strip_prefix('<')?.split_once('>')?;
        let is_plain = parameters.trim_start().chars().next().is_none_or(|first| first == ';');
        (is_plain && !url.contains('<') && !parameters.contains(['<', '>'])).then_some(url)
    });
    urls.collect()
}
