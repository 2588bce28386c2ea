//! What a request's JSON-LD contexts can make of an id. None is ever fetched.
//!
//! A context can define the text before an id's first colon as a prefix. The broker then expands that id in a body to
//! another, and compacts another id to that one in its response.

use serde_json::{Map, Value};

use super::{NgsiError, as_list, check_id};
use crate::base::{Denial, Headers, Reason};

const CORE: &str = "https://uri.etsi.org/ngsi-ld/v1/ngsi-ld-core-context";

/// Where a name belongs that no context defines.
pub const DEFAULT_VOCABULARY: &str = "https://uri.etsi.org/ngsi-ld/default-context/";

/// The core context's own spelling of the default vocabulary.
pub const COMPACT_VOCABULARY: &str = "ngsi-ld:default-context/";

/// Even with `urn` as a prefix, such an id can only stand for one that itself ends in `ngsi-ld:…`.
const STANDARD_ID: &str = "urn:ngsi-ld:";

/// The operator vouches that no listed context defines these as prefixes.
const RESERVED_SCHEMES: [&str; 2] = ["urn", "did"];

/// All the contexts of one request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contexts {
    pub(crate) trust: Trust,
    /// Which of [`RESERVED_SCHEMES`] an inline context defines.
    defined: [bool; 2],
    /// Whether one is neither listed nor inline, so that it could define anything.
    pub(crate) has_unseen: bool,
    /// Whether an inline one sets `@base`, under which any text could be an id.
    pub(crate) has_base: bool,
}

/// Who wrote the least trusted of them.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub enum Trust {
    #[default]
    Core,
    Listed,
    /// The caller may have.
    Unknown,
}

/// Which entity an id in the broker's response stands for.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum StoredAs {
    Itself,
    /// Itself, unless another entity's id embeds it.
    Presumed,
    /// As `Presumed`, or the same URL under the other of `http` and `https`.
    ItselfOr(String),
    Unknown,
}

impl Contexts {
    /// Reads the `Link` header, and every `@context` in `body`.
    pub fn of(headers: &Headers, body: Option<&Value>, is_listed: impl Fn(&str) -> bool) -> Result<Self, NgsiError> {
        let mut contexts = Self::default();
        match linked(headers) {
            Some(urls) => urls.into_iter().for_each(|url| contexts.add_url(url, &is_listed)),
            None => contexts.add_unseen(),
        }
        body.into_iter().try_for_each(|body| contexts.add_all_in(body, &is_listed))?;
        Ok(contexts)
    }

    /// Refuses any that the caller may have written. `place` is where they were read, and `setting` lists the others.
    pub fn known(self, place: &str, setting: &str) -> Result<Self, Denial> {
        if self.trust == Trust::Unknown {
            let denial = Reason::UnknownContext.because(format!("{place} is not a known context"));
            return Err(denial.hint(format!("add it to {setting}")));
        }
        Ok(self)
    }

    /// The same, if the unseen ones are trusted as far as listed ones are.
    pub fn trusting_unseen(self) -> Self {
        Self { has_unseen: false, ..self }
    }

    /// [`check_id`], and that none of the contexts can expand the id.
    pub fn check_id(self, id: &str) -> Result<&str, NgsiError> {
        // JSON-LD expands nothing that has `//` after its first colon.
        let is_url = check_id(id)?.split_once(':').is_some_and(|(_, rest)| rest.starts_with("//"));
        if is_url || self.keeps(id) { Ok(id) } else { Err(NgsiError::IdUnderContext) }
    }

    pub fn stored_as(self, id: &str) -> StoredAs {
        if self.keeps(id) {
            return if self.has_unseen { StoredAs::Presumed } else { StoredAs::Itself };
        }
        match (self.trust, id.split_once("://")) {
            (Trust::Listed, Some((scheme, _))) if !scheme.contains(':') => StoredAs::Itself,
            (_, Some(("http", rest))) => StoredAs::ItselfOr(format!("https://{rest}")),
            (_, Some(("https", rest))) => StoredAs::ItselfOr(format!("http://{rest}")),
            _ => StoredAs::Unknown,
        }
    }

    fn keeps(self, id: &str) -> bool {
        let scheme = id.split_once(':').map(|(scheme, _)| scheme);
        let mut reserved = RESERVED_SCHEMES.into_iter().zip(self.defined);
        let is_reserved = reserved.any(|(name, is_defined)| scheme == Some(name) && !is_defined);
        self.trust == Trust::Core || (is_reserved && (!self.has_unseen || id.starts_with(STANDARD_ID)))
    }

    fn add_unseen(&mut self) {
        (self.trust, self.has_unseen) = (Trust::Unknown, true);
    }

    fn add_url(&mut self, url: &str, is_listed: &dyn Fn(&str) -> bool) {
        match url {
            _ if is_core_context(url) => {}
            _ if is_listed(url) => self.trust = self.trust.max(Trust::Listed),
            _ => self.add_unseen(),
        }
    }

    fn add_all_in(&mut self, value: &Value, is_listed: &dyn Fn(&str) -> bool) -> Result<(), NgsiError> {
        match value {
            Value::Array(items) => items.iter().try_for_each(|item| self.add_all_in(item, is_listed)),
            Value::Object(members) => {
                for context in members.get("@context").map(as_list).unwrap_or_default() {
                    match context {
                        Value::String(url) => self.add_url(url, is_listed),
                        Value::Object(terms) => self.add_inline(terms)?,
                        _ => self.add_unseen(),
                    }
                }
                // This also finds the contexts that a term's definition holds.
                members.values().try_for_each(|member| self.add_all_in(member, is_listed))
            }
            _ => Ok(()),
        }
    }

    fn add_inline(&mut self, terms: &Map<String, Value>) -> Result<(), NgsiError> {
        self.trust = Trust::Unknown;
        self.has_unseen |= terms.contains_key("@import");
        self.has_base |= terms.contains_key("@base");
        for (is_defined, scheme) in self.defined.iter_mut().zip(RESERVED_SCHEMES) {
            *is_defined |= terms.contains_key(scheme);
        }
        for (term, definition) in terms {
            let meaning = definition.get("@id").unwrap_or(definition).as_str().unwrap_or_default();
            let is_alias = meaning.starts_with('@') || matches!(meaning, "id" | "type");
            if is_alias && !matches!((term.as_str(), meaning), ("id", "@id") | ("type", "@type")) {
                return Err(NgsiError::KeywordAlias);
            }
        }
        Ok(())
    }
}

/// The IRI of a name that no context defines.
pub fn in_default_vocabulary(name: &str) -> String {
    if name.contains(':') { name.to_owned() } else { format!("{DEFAULT_VOCABULARY}{name}") }
}

/// Any version of it.
pub fn is_core_context(url: &str) -> bool {
    let is_version = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    let version = url.strip_prefix(CORE).and_then(|rest| rest.strip_suffix(".jsonld"));
    version.is_some_and(|version| version.is_empty() || version.strip_prefix("-v").is_some_and(is_version))
}

/// The URL of each `Link`. `None` where a broker could find another one in the header.
pub fn linked(headers: &Headers) -> Option<Vec<&str>> {
    let urls = headers.entries("link").map(|entry| {
        let (url, parameters) = str::from_utf8(entry).ok()?.strip_prefix('<')?.split_once('>')?;
        let is_plain = parameters.trim_start().chars().next().is_none_or(|first| first == ';');
        (is_plain && !url.contains('<') && !parameters.contains(['<', '>'])).then_some(url)
    });
    urls.collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const LISTED: &str = "https://example.org/bees.jsonld";

    fn contexts(link: &str, body: Value) -> Result<Contexts, NgsiError> {
        let headers = if link.is_empty() { Headers::default() } else { Headers::from([("link", link)]) };
        Contexts::of(&headers, Some(&body), |url| url == LISTED)
    }

    fn with(trust: Trust) -> Contexts {
        Contexts { trust, has_unseen: trust == Trust::Unknown, ..Contexts::default() }
    }

    #[test]
    fn the_least_trusted_context_counts_wherever_it_stands() {
        let (core, listed) = (format!("{CORE}-v1.8.jsonld"), format!("<{LISTED}>; rel=\"x\""));
        for (link, body, want) in [
            ("", json!({}), Trust::Core),
            (&format!("<{CORE}.jsonld>"), json!({ "@context": [core] }), Trust::Core),
            (&listed, json!({ "@context": core }), Trust::Listed),
            (&format!("<{CORE}/../../x.jsonld>"), json!({}), Trust::Unknown),
            (&format!("<{LISTED}>; a=<https://x>"), json!({}), Trust::Unknown),
            (&listed, json!([{ "a": { "@context": "https://x" } }]), Trust::Unknown),
            ("", json!({ "@context": [LISTED, {}] }), Trust::Unknown),
            ("", json!({ "@context": [[LISTED]] }), Trust::Unknown),
        ] {
            assert_eq!(contexts(link, body.clone()).unwrap().trust, want, "{link} {body}");
        }
    }

    #[test]
    fn an_id_passes_only_where_no_context_can_expand_it() {
        for (id, least_refusing) in [
            ("bees:hive1", Some(Trust::Listed)),
            ("urn:Patient:1", Some(Trust::Unknown)),
            ("x:y://z", Some(Trust::Listed)),
            ("urn:ngsi-ld:Order:1", None),
            ("https://example.org/bees#hive1", None),
        ] {
            let mut all = [Trust::Core, Trust::Listed, Trust::Unknown].into_iter();
            assert_eq!(all.find(|trust| with(*trust).check_id(id).is_err()), least_refusing, "{id}");
        }
        for context in [json!({ "urn": "x:" }), json!([{ "Order": { "@id": "x:O", "@context": { "urn": "x:" } } }])] {
            let contexts = contexts("", json!({ "@context": context })).unwrap();
            assert_eq!(contexts.check_id("urn:ngsi-ld:Order:1"), Err(NgsiError::IdUnderContext));
        }
    }

    #[test]
    fn an_inline_context_is_judged_by_what_it_defines() {
        for (context, id, passes) in [
            (json!({ "eta": "https://x/eta" }), "urn:uuid:1", true),
            (json!([LISTED, { "did": "https://x/" }]), "urn:uuid:1", true),
            (json!({ "did": "https://x/" }), "did:web:x", false),
            (json!({ "@import": "https://x/c" }), "urn:uuid:1", false),
            (json!({ "A": { "@id": "x:A", "@context": "https://x/c" } }), "urn:uuid:1", false),
        ] {
            let contexts = contexts("", json!({ "@context": context })).unwrap();
            assert_eq!(contexts.check_id(id).is_ok(), passes, "{context} {id}");
        }
    }

    #[test]
    fn an_id_in_a_response_may_be_the_short_form_of_another() {
        for (trust, id, want) in [
            (Trust::Core, "m:1", StoredAs::Itself),
            (Trust::Listed, "m:1", StoredAs::Unknown),
            (Trust::Listed, "m:a://b", StoredAs::Unknown),
            (Trust::Listed, "urn:x:1", StoredAs::Itself),
            (Trust::Listed, "https://x/1", StoredAs::Itself),
            (Trust::Unknown, "urn:Patient:1", StoredAs::Unknown),
            (Trust::Unknown, "m://x/1", StoredAs::Unknown),
            (Trust::Unknown, "https://x/1", StoredAs::ItselfOr("http://x/1".into())),
            (Trust::Unknown, "urn:ngsi-ld:Order:1", StoredAs::Presumed),
        ] {
            assert_eq!(with(trust).stored_as(id), want, "{trust:?} {id}");
        }
    }

    #[test]
    fn a_keyword_gets_no_second_name() {
        assert!(contexts("", json!({ "@context": { "id": "@id", "to": { "@id": "x:to", "@type": "@id" } } })).is_ok());
        for terms in [json!({ "eta": "@id" }), json!({ "graph": { "@id": "@graph" } }), json!({ "eta": "id" })] {
            assert_eq!(contexts("", json!({ "@context": terms })).unwrap_err(), NgsiError::KeywordAlias);
        }
    }
}
