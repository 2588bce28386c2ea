//! The rights that a batch needs besides that of its route.

use percent_encoding::percent_decode;
use serde_json::Value;

use crate::base::Request;
use crate::base::json::{Node, Owner};
use crate::models::ngsi::Query;

/// The right of the built-in routes for batches.
pub(super) const OP: &str = "entity:op";
pub(super) const DELETE: &str = "entity:delete";
const WRITE: &str = "entity:write";

/// What a batch needs whose action is unknown, or could be read in two ways.
pub(super) const ANY_ACTION: &[&str] = &[DELETE, WRITE];

/// Orion takes each in any letter case, but for `appendStrict`.
const KEEPING: [&str; 4] = ["append", "appendStrict", "append_strict", "update"];

/// For an NGSI-v2 body, or the NGSI-v1 body that Orion once took. `None` where it names no action.
pub(super) fn of_body(body: Node<'_>) -> Option<&'static [&'static str]> {
    Some(match body.members(["actionType", "updateAction"]).map(Node::id) {
        [Owner::Missing, Owner::Missing] => return None,
        [Owner::Id(action), Owner::Missing] | [Owner::Missing, Owner::Id(action)] => match action {
            _ if KEEPING.iter().any(|keeping| action.eq_ignore_ascii_case(keeping)) => &[],
            _ if action.eq_ignore_ascii_case("delete") => &[DELETE],
            _ if action.eq_ignore_ascii_case("replace") => &[WRITE],
            _ => ANY_ACTION,
        },
        _ => ANY_ACTION,
    })
}

/// For NGSI-LD, by the segments after `entityOperations`. A merge may need more: see [`removes`].
pub(super) fn of_operation(operation: &[&str], request: &Request) -> &'static [&'static str] {
    let names_replace = || {
        let query = percent_decode(request.target.get(request.raw_path().len()..).unwrap_or_default());
        query.decode_utf8_lossy().to_ascii_lowercase().contains("replace")
    };
    match operation {
        ["query" | "create"] => &[],
        ["delete"] => &[DELETE],
        ["upsert"] if !asks_for_update(request) => &[WRITE],
        ["upsert" | "update" | "merge"] if names_replace() => &[WRITE],
        ["upsert" | "update" | "merge"] => &[],
        _ => ANY_ACTION,
    }
}

/// Whether a merge holds a null, which removes what it stands for. A context can shorten `urn:ngsi-ld:null`.
pub(super) fn removes(merged: &Value) -> bool {
    match merged {
        Value::Null => true,
        Value::String(text) => text.ends_with(":null"),
        Value::Array(items) => items.iter().any(removes),
        Value::Object(members) => members.values().any(removes),
        Value::Bool(_) | Value::Number(_) => false,
    }
}

/// An upsert replaces by default. Brokers differ on which of two `options` counts.
fn asks_for_update(request: &Request) -> bool {
    let has_update = |query: Query| query.list("options").is_some_and(|options| options.contains(&"update"));
    request.lenient_parameter_names().filter(|name| name.eq_ignore_ascii_case("options")).count() == 1
        && Query::of(request).is_ok_and(has_update)
}
