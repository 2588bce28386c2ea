//! JSON-LD contexts. None is ever fetched: the policy says which are known, and which types they define.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::permission::PermissionError;
use crate::models::ngsi::{self, in_default_vocabulary};

pub(super) const AUTHORIZATION: &str =
    "https://easy-global-market.github.io/ngsild-api-data-models/authorization/jsonld-contexts/";
pub(super) const COMPOUND: &str = "authorization-compound.jsonld";

/// For each context's URL, its short type names and their IRIs.
#[derive(Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
pub(super) struct Contexts(pub BTreeMap<String, BTreeMap<String, String>>);

impl Contexts {
    pub fn knows(&self, url: &str) -> bool {
        self.0.contains_key(url)
            || ngsi::is_core_context(url)
            || matches!(url.strip_prefix(AUTHORIZATION), Some("authorization.jsonld" | COMPOUND))
    }

    /// The IRI of a type under the contexts at `urls`.
    pub fn expand(&self, name: &str, urls: &[&str]) -> Result<String, PermissionError> {
        if name.contains(':') {
            return Ok(name.to_owned());
        }
        if let Some(unknown) = urls.iter().find(|url| !self.knows(url)) {
            return Err(PermissionError::UnknownContext { url: (*unknown).into(), name: name.into() });
        }
        let defined = urls.iter().rev().find_map(|url| self.0.get(*url)?.get(name));
        Ok(defined.cloned().unwrap_or_else(|| in_default_vocabulary(name)))
    }

    /// The name that [`Self::expand`] makes `iri` of.
    #[cfg(feature = "tools")]
    pub fn shorten<'a>(&'a self, iri: &'a str, urls: &[&str]) -> &'a str {
        let terms = urls.iter().filter_map(|url| self.0.get(*url)).flat_map(BTreeMap::keys).map(String::as_str);
        let mut names = terms.chain(iri.strip_prefix(ngsi::DEFAULT_VOCABULARY));
        names.find(|name| self.expand(name, urls).is_ok_and(|expanded| expanded == iri)).unwrap_or(iri)
    }
}
