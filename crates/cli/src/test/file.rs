//! The format of a test file. Comments on its fields become the descriptions in its JSON Schema.

use std::collections::BTreeMap;
use std::path::PathBuf;

use postern_engine::tools::{ClaimRules, ModelName};
use postern_engine::{Config, Side};
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Map, Value};

use crate::simulator::{Content, MockCall, MockResponse};

/// The newest format that this release reads.
pub const VERSION: u32 = 1;

/// Callers, requests and expected verdicts, for `postern test`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TestFile {
    /// The version of this format. Default 1.
    pub version: Option<u32>,
    /// The policy, relative to this file. Default: this file's name without `.test`.
    pub policy: Option<PathBuf>,
    /// Default: the one that the policy or the configuration names, else `deephub`.
    pub model: Option<ModelName>,
    /// The filter's configuration, or Envoy's with it inside, relative to this file.
    pub config: Option<PathBuf>,
    /// In place of `config`: the keys of the filter's configuration that these tests depend on.
    #[schemars(with = "Option<Config>")]
    pub settings: Option<IgnoredAny>,
    #[serde(default)]
    pub callers: BTreeMap<String, TestCaller>,
    /// Responses to the filter's own calls, for every test.
    #[serde(default)]
    pub calls: Vec<MockCall>,
    pub tests: Vec<Test>,
}

/// The holder of a good token. `sub` defaults to the caller's name.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TestCaller {
    /// Put where the issuer's first `roles_claims` entry says.
    roles: Option<Vec<String>>,
    /// The lists of the ownership claim, such as `provider_ids`.
    owns: Option<BTreeMap<String, Vec<String>>>,
    /// Any other claims.
    #[serde(default)]
    pub claims: Map<String, Value>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Test {
    /// Default: the caller and the request.
    pub name: Option<String>,
    /// One of `callers`. Default: no token.
    pub caller: Option<String>,
    /// The method and the path, as in `GET /v2/zones`.
    pub request: String,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    pub body: Option<Content>,
    /// Makes the request a WebSocket upgrade, and judges this message of the client's.
    pub message: Option<Content>,
    /// In place of `message`: what both sides send on the socket, in order. One refusal makes the verdict `deny`.
    pub messages: Option<Vec<Message>>,
    #[serde(rename = "answer")]
    pub response: Option<MockResponse>,
    /// Responses to the filter's own calls. They go ahead of the file's.
    #[serde(default)]
    pub calls: Vec<MockCall>,
    pub expect: Expected,
    /// The status that the client must get.
    pub status: Option<u16>,
    /// The reason for which it must be denied, such as `not_owner`.
    pub reason: Option<String>,
    /// The rule that must decide or come nearest: its role, a space and its path.
    pub rule: Option<String>,
    /// What the client must get of `answer`.
    pub client_gets: Option<Content>,
    /// Headers that the service must get, or with `null` must not. `:path` is the path and query.
    #[serde(default)]
    pub service_gets: BTreeMap<String, Option<String>>,
    /// All the messages that must reach the client, the filter's own included.
    pub to_client: Option<Vec<Content>>,
    /// All the messages that must reach the service.
    pub to_service: Option<Vec<Content>>,
    /// Whether the filter must end the connection, in the middle of the response or on the socket.
    pub cut_off: Option<bool>,
}

/// A message on a socket, under one of these two keys.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Message {
    from_client: Option<Content>,
    from_service: Option<Content>,
}

#[derive(Clone, Copy, Deserialize, Eq, JsonSchema, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Expected {
    Allow,
    Deny,
}

impl Message {
    /// `None` unless it has exactly one sender.
    pub fn sent(&self) -> Option<(Side, Vec<u8>)> {
        match (&self.from_client, &self.from_service) {
            (Some(message), None) => Some((Side::Request, message.bytes())),
            (None, Some(message)) => Some((Side::Response, message.bytes())),
            _ => None,
        }
    }
}

impl TestCaller {
    pub fn token_claims(&self, name: &str, rules: &ClaimRules) -> Map<String, Value> {
        let mut claims = self.claims.clone();
        claims.entry("sub").or_insert(name.into());
        if let Some((roles, path)) = self.roles.clone().zip(rules.roles_claims.first()) {
            put(&mut claims, path, roles.into());
        }
        if let Some(owned) = self.owns.clone() {
            claims.insert(rules.ownership_claim.clone(), Value::from_iter(owned));
        }
        claims
    }
}

fn put(claims: &mut Map<String, Value>, path: &[String], value: Value) {
    let Some((name, below)) = path.split_first() else { return };
    let mut inner = claims.get(name).and_then(Value::as_object).cloned().unwrap_or_default();
    put(&mut inner, below, value.clone());
    claims.insert(name.clone(), if below.is_empty() { value } else { inner.into() });
}
