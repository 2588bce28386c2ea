//! The rights that a request in a repository needs: by its method, unless `operations` says otherwise.

use serde::Deserialize;

use super::entry::Right;
use crate::base::{Denial, Method, PathTemplate, Quoted, Reason};

#[derive(Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Operation {
    /// One for `GET` also holds for `HEAD`.
    method: Method,
    /// Below the repository. `*` is one segment.
    path: PathTemplate,
    needs: Right,
}

/// The right of the path as it is written, and that of each operation that a service could take it for. No right
/// implies another, so all are needed.
pub(super) fn rights_for(operations: &[Operation], method: &str, path: &[&str]) -> Result<Vec<Right>, Denial> {
    let mut rights = Vec::new();
    let mut first_match = |methods: &[&str]| {
        for operation in operations.iter().filter(|operation| methods.contains(&operation.method.as_str())) {
            if operation.path.matches(path, str::eq_ignore_ascii_case) {
                return Some(operation.needs);
            }
            rights.extend(operation.path.could_match(path, same_in_any_case).then_some(operation.needs));
        }
        None
    };
    // An earlier entry for GET does not hide one for HEAD.
    let own = first_match(&[method]);
    let right = match (if method == "HEAD" { first_match(&["HEAD", "GET"]) } else { own }, method) {
        (Some(right), _) => right,
        (None, "GET" | "HEAD") => Right::Read,
        (None, "POST" | "PUT" | "PATCH") => Right::Write,
        (None, "DELETE") => Right::Delete,
        (None, _) => return Err(Reason::NoRight.because(format!("no right covers the method {}", Quoted(method)))),
    };
    let others =
        Right::ALL.into_iter().filter(|other| *other != right && (rights.contains(other) || own == Some(*other)));
    Ok([right].into_iter().chain(others).collect())
}

/// .NET's routes ignore case beyond ASCII too.
fn same_in_any_case(one: &str, other: &str) -> bool {
    one.chars().flat_map(char::to_uppercase).eq(other.chars().flat_map(char::to_uppercase))
}
