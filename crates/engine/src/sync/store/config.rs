//! The `store` block: the `postern serve` that keeps a model's changing rules.

use serde::Deserialize;

use super::RECORD_BYTES;
use crate::base::{Diagnostic, Diagnostics, Node, Seconds, Url};

const MIN_CREDENTIAL_BYTES: usize = 16;

#[derive(Clone, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[allow(missing_docs, reason = "a comment here would go into the JSON Schema")]
pub struct StoreConfig {
    /// Where `postern serve` listens.
    pub url: Url,
    /// The secret that the filter and the server share: 16 or more visible ASCII characters.
    pub credential: String,
    /// Tells this service's rules from others' in the same database. Default `default`.
    pub name: Option<String>,
    /// How often to ask for changes. Default: `policy.poll_seconds`.
    pub poll_seconds: Option<Seconds>,
    /// The largest rule that the server stores. Default 64 KiB, at most 1 MiB.
    pub record_bytes: Option<u64>,
    /// How much the rules that one caller has made may take. Default 16 MiB, and 96 MiB for `stellio`.
    pub owner_bytes: Option<u64>,
    /// How much all rules may take. Default 256 MiB.
    pub total_bytes: Option<u64>,
}

impl StoreConfig {
    /// `name`, or its default.
    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or("default")
    }

    /// `record_bytes`, or its default.
    pub fn record_bytes(&self) -> u64 {
        self.record_bytes.unwrap_or(64 << 10)
    }

    /// `total_bytes`, or its default.
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes.unwrap_or(256 << 20)
    }

    pub(crate) fn check(&self, root: &Node, found: &mut Diagnostics) {
        let mut refuse = |key, message: String| found.add(Diagnostic::error(root.place_of(&["store", key]), message));
        if self.credential.len() < MIN_CREDENTIAL_BYTES || !self.credential.bytes().all(|byte| byte.is_ascii_graphic())
        {
            refuse("credential", format!("`credential` needs {MIN_CREDENTIAL_BYTES} or more visible ASCII characters"));
        }
        let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if !(1..=64).contains(&self.name().len()) || !self.name().bytes().all(is_name_byte) {
            refuse("name", "`name` needs 1 to 64 ASCII letters, digits, `-` or `_`".into());
        }
        if self.record_bytes() > RECORD_BYTES as u64 {
            refuse("record_bytes", format!("`record_bytes` may be {RECORD_BYTES} at most"));
        }
        let limits = [("record", self.record_bytes), ("owner", self.owner_bytes), ("total", self.total_bytes)];
        for (name, _) in limits.into_iter().filter(|(_, bytes)| *bytes == Some(0)) {
            refuse("", format!("`{name}_bytes` is 0, so nothing could be stored"));
        }
        if self.url.target.contains('?') {
            refuse("url", "`url` may not have a query".into());
        }
    }
}
