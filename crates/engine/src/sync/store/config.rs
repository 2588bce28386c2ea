//! The `store` block: the `postern serve` that keeps a model's changing rules.

use serde::Deserialize;

use super::RECORD_BYTES;
use crate::base::{Diagnostic, Diagnostics, Node, Platform, Seconds, Url};
use crate::sync::MaxAge;

/// Holds the credential where the configuration does not, so that a proxy's admin pages cannot show it.
pub const CREDENTIAL_VARIABLE: &str = "POSTERN_CREDENTIAL";

#[derive(Clone, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[allow(missing_docs, reason = "a comment here would go into the JSON Schema")]
pub struct StoreConfig {
    /// Where `postern serve` listens.
    pub url: Url,
    /// The secret that the filter and the server share: 16 or more visible ASCII characters. Better: leave it out,
    /// and set `POSTERN_CREDENTIAL`.
    pub credential: Option<String>,
    /// The id of the store, which `postern init` writes. Any other store gets 503 until it is accepted.
    pub id: Option<String>,
    /// Tells this service's rules from others' in the same database. Default `default`.
    pub name: Option<String>,
    /// How often to ask for changes. Default: `policy.poll_seconds`.
    pub poll_seconds: Option<Seconds>,
    /// How old the copy of the rules may be. Default: the top level's.
    pub max_age_seconds: Option<MaxAge>,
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

    /// Takes the credential from the environment, unless the configuration has it.
    pub(crate) fn find_credential(&mut self, platform: &dyn Platform) -> Result<(), String> {
        if self.credential.is_none() {
            let missing =
                || format!("`store.credential` is missing, and the filter sees no variable {CREDENTIAL_VARIABLE}");
            let secret = platform.environment(CREDENTIAL_VARIABLE).ok_or_else(missing)?.trim().to_owned();
            check_credential(&secret).map_err(|cause| format!("the credential in {CREDENTIAL_VARIABLE} {cause}"))?;
            self.credential = Some(secret);
        }
        Ok(())
    }

    /// The value of the `Authorization` header for the server.
    pub(crate) fn authorization(&self) -> String {
        format!("Bearer {}", self.credential.as_deref().unwrap_or_default())
    }

    pub(crate) fn check(&self, root: &Node, found: &mut Diagnostics) {
        let mut refuse = |key, message: String| found.add(Diagnostic::error(root.place_of(&["store", key]), message));
        if let Some(Err(cause)) = self.credential.as_deref().map(check_credential) {
            refuse("credential", format!("`credential` {cause}"));
        }
        // A template that rendered to nothing must not let any store pass.
        let is_blank = root.get("store").and_then(|store| store.get("id")).is_some_and(Node::is_null);
        let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        for (key, text) in [("name", self.name.as_deref()), ("id", self.id.as_deref().or(is_blank.then_some("")))] {
            if text.is_some_and(|text| !(1..=64).contains(&text.len()) || !text.bytes().all(is_name_byte)) {
                refuse(key, format!("`{key}` needs 1 to 64 ASCII letters, digits, `-` or `_`"));
            }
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

/// The error says what a credential needs.
pub fn check_credential(secret: &str) -> Result<(), &'static str> {
    let is_good = secret.len() >= 16 && secret.bytes().all(|byte| byte.is_ascii_graphic());
    if is_good { Ok(()) } else { Err("needs 16 or more visible ASCII characters") }
}
