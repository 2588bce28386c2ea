//! The settings of enforcement. Comments on them become the descriptions in the JSON Schema.

use serde::Deserialize;

use crate::identity::TokenUse;

#[derive(Clone, Copy, Default, Deserialize, Eq, PartialEq)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "a comment here would go into the JSON Schema")]
pub enum Mode {
    #[default]
    Enforce,
    /// Decide and log, but let everything through.
    Audit,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct SocketConfig {
    /// What becomes of an open socket when its token expires.
    pub on_expiry: OnExpiry,
}

impl SocketConfig {
    /// How the token of an open socket or a long response is checked.
    pub(crate) fn token_use(&self) -> TokenUse {
        match self.on_expiry {
            OnExpiry::Close => TokenUse::Connection,
            OnExpiry::Keep => TokenUse::KeptConnection,
        }
    }
}

#[derive(Clone, Copy, Default, Deserialize, Eq, PartialEq)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum OnExpiry {
    #[default]
    Close,
    Keep,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct LogConfig {
    /// Which decisions get a line in the proxy's log.
    pub decisions: Logged,
    /// Offer each verdict, reason and rule to Envoy's access log.
    pub access_log: bool,
}

#[derive(Clone, Copy, Default, Deserialize, Eq, PartialEq)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "a comment here would go into the JSON Schema")]
pub enum Logged {
    None,
    #[default]
    Denials,
    All,
}
