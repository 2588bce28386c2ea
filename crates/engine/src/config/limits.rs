//! Bounds on size and time. Past each comes a quick refusal.

use schemars::JsonSchema;
use serde::Deserialize;

/// Readers of JSON recurse, and the module's stack is small.
const DEEPEST_JSON: usize = 127;

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// The longest token. Default 32 KiB.
    pub token_bytes: usize,
    /// The largest policy file or bundle, with YAML aliases expanded. Default 8 MiB.
    pub policy_bytes: usize,
    /// The largest request body that can be checked. Default 1 MiB.
    pub body_bytes: usize,
    /// The largest item of a filtered list. Default 1 MiB.
    pub item_bytes: usize,
    /// The largest socket message that can be checked. Default 1 MiB.
    pub message_bytes: usize,
    /// The most subscriptions on one socket, unanswered requests included. Default 1024.
    pub subscriptions: usize,
    /// The memory for unfinished messages, waiting replies and subscriptions, of all a worker's sockets. Default 128 MiB.
    pub socket_memory_bytes: usize,
    /// The deepest nesting of JSON. Default 64, at most 127.
    #[serde(deserialize_with = "json_depth")]
    pub json_depth: usize,
    /// The memory for verified tokens, in each worker. Default 16 MiB.
    pub token_cache_bytes: usize,
    /// How long a socket may stay open with nothing authorized on it. Default 30.
    pub unauthorized_socket_seconds: Seconds,
    /// How long a call to an issuer or another server may take. Default 3.
    pub call_seconds: Seconds,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            token_bytes: 32 << 10,
            policy_bytes: 8 << 20,
            body_bytes: 1 << 20,
            item_bytes: 1 << 20,
            message_bytes: 1 << 20,
            subscriptions: 1024,
            socket_memory_bytes: 128 << 20,
            json_depth: 64,
            token_cache_bytes: 16 << 20,
            unauthorized_socket_seconds: Seconds(30.0),
            call_seconds: Seconds(3.0),
        }
    }
}

/// A span of time in seconds, from 0.1 to a day.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(try_from = "f64")]
pub struct Seconds(pub f64);

impl TryFrom<f64> for Seconds {
    type Error = &'static str;

    fn try_from(seconds: f64) -> Result<Self, Self::Error> {
        (0.1..=86_400.0).contains(&seconds).then_some(Self(seconds)).ok_or("expected seconds, from 0.1 to 86400")
    }
}

fn json_depth<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    match usize::deserialize(deserializer)? {
        depth @ 1..=DEEPEST_JSON => Ok(depth),
        _ => Err(serde::de::Error::custom(format_args!("expected a depth from 1 to {DEEPEST_JSON}"))),
    }
}
