//! One rule, in WebTSM's own form.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::identity::Caller;

#[derive(Clone, Deserialize, Serialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, rename_all = "PascalCase")]
pub(super) struct Entry {
    /// Ignored where it is given.
    #[serde(default, rename = "ID")]
    pub id: Value,
    /// Who may change the entry. It gives no access to data.
    pub owner: Triple,
    /// Whom the entry applies to.
    pub claim: Triple,
    #[serde(default)]
    read: bool,
    #[serde(default)]
    write: bool,
    #[serde(default)]
    delete: bool,
}

/// A claim of a token from one issuer.
#[derive(Clone, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Triple {
    pub iss: String,
    /// The name of a top-level claim.
    #[serde(rename = "type")]
    pub kind: String,
    pub value: String,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
pub(super) enum Right {
    Read,
    Write,
    Delete,
}

/// The triples that a caller holds.
pub(super) struct Holdings<'a> {
    pub issuer: &'a str,
    /// Each type and value once, and sorted.
    pub claims: Vec<(&'a str, Cow<'a, str>)>,
}

impl Right {
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Delete];
}

impl Entry {
    pub fn permits(&self, right: Right) -> bool {
        match right {
            Right::Read => self.read,
            Right::Write => self.write,
            Right::Delete => self.delete,
        }
    }

    pub fn has_blank(&self) -> bool {
        [&self.owner, &self.claim].iter().any(|it| [&it.iss, &it.kind, &it.value].iter().any(|text| text.is_empty()))
    }
}

impl<'a> Holdings<'a> {
    pub fn of(caller: &'a Caller) -> Self {
        let mut claims = caller.claim_pairs();
        claims.sort_unstable();
        claims.dedup();
        // No entry has an empty `iss`.
        Self { issuer: caller.issuer().unwrap_or_default(), claims }
    }

    pub fn has(&self, triple: &Triple) -> bool {
        let wanted = (triple.kind.as_str(), triple.value.as_str());
        triple.iss == self.issuer
            && self.claims.binary_search_by(|(kind, value)| (*kind, &**value).cmp(&wanted)).is_ok()
    }
}
