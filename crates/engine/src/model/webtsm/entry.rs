//! One rule, in WebTSM's own form.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::token::Caller;

#[derive(Clone, Deserialize, JsonSchema, Serialize)]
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
#[derive(Clone, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Triple {
    pub iss: String,
    /// The name of a top-level claim.
    #[serde(rename = "type")]
    pub kind: String,
    pub value: String,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, JsonSchema, PartialEq)]
pub(super) enum Right {
    Read,
    Write,
    Delete,
}

impl Entry {
    pub fn grants(&self, right: Right) -> bool {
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

impl Triple {
    pub fn is_held_by(&self, caller: &Caller) -> bool {
        let spells = |value: &Value| match value {
            Value::String(text) => *text == self.value,
            Value::Number(number) => number.to_string() == self.value,
            Value::Bool(flag) => self.value.parse() == Ok(*flag),
            Value::Null | Value::Array(_) | Value::Object(_) => false,
        };
        caller.text("iss") == Some(&self.iss)
            && match caller.claims.get(&self.kind) {
                Some(Value::String(words)) if self.kind == "scope" => words.split(' ').any(|word| word == self.value),
                Some(Value::Array(values)) => values.iter().any(spells),
                value => value.is_some_and(spells),
            }
    }
}

impl fmt::Display for Triple {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.kind, self.value)
    }
}
