//! The languages of `q`, `scopeQ` and `type`: terms with `;` for and, `|` for or, and brackets.

use std::cmp::Ordering;

use serde_json::Value;

use super::Problem;

/// The value of each alternative that stands outside all brackets. Like Scorpio, this pays no heed to quotes.
pub fn alternatives(mut text: &str, holds: &dyn Fn(&str) -> bool) -> Result<Vec<bool>, Problem> {
    let values = any(&mut text, holds)?;
    if text.is_empty() { Ok(values) } else { Err(Problem::bad_request("an expression is malformed")) }
}

/// One term of `q`, such as `eta`, `eta>1` or `to{age}>40`. `attribute` gives the value at such a path.
pub fn compares(term: &str, attribute: &dyn Fn(&str) -> Option<Value>) -> bool {
    let (path, rest) = term.split_at(term.find(['=', '!', '<', '>']).unwrap_or(term.len()));
    let (operator, wanted) = rest.split_at(rest.find(|it| !"=!<>".contains(it)).unwrap_or(rest.len()));
    let Some(value) = attribute(path) else { return false };
    let order = match (value.as_f64(), wanted.parse::<f64>()) {
        (Some(value), Ok(wanted)) => value.partial_cmp(&wanted),
        _ => value.as_str().map(|value| value.cmp(wanted.trim_matches('"'))),
    };
    match operator {
        "" => true,
        "==" => order.is_some_and(Ordering::is_eq),
        "!=" => !order.is_some_and(Ordering::is_eq),
        "<" => order.is_some_and(Ordering::is_lt),
        "<=" => order.is_some_and(Ordering::is_le),
        ">" => order.is_some_and(Ordering::is_gt),
        ">=" => order.is_some_and(Ordering::is_ge),
        _ => false,
    }
}

/// In `pattern`, `+` is one level, and `#` all that is below.
pub fn scope_matches(pattern: &str, scope: &str) -> bool {
    let mut levels = scope.split('/');
    for wanted in pattern.split('/') {
        if wanted == "#" {
            return true;
        }
        if !levels.next().is_some_and(|level| wanted == "+" || wanted == level) {
            return false;
        }
    }
    levels.next().is_none()
}

fn any(text: &mut &str, holds: &dyn Fn(&str) -> bool) -> Result<Vec<bool>, Problem> {
    let mut values = Vec::new();
    loop {
        let mut value = factor(text, holds)?;
        while skip(text, ';') {
            value &= factor(text, holds)?;
        }
        values.push(value);
        if !skip(text, '|') {
            return Ok(values);
        }
    }
}

fn factor(text: &mut &str, holds: &dyn Fn(&str) -> bool) -> Result<bool, Problem> {
    if skip(text, '(') {
        let value = any(text, holds)?.contains(&true);
        return if skip(text, ')') { Ok(value) } else { Err(Problem::bad_request("a bracket is not closed")) };
    }
    let term;
    (term, *text) = text.split_at(text.find([';', '|', '(', ')']).unwrap_or(text.len()));
    Ok(holds(term))
}

fn skip(text: &mut &str, mark: char) -> bool {
    text.strip_prefix(mark).map(|rest| *text = rest).is_some()
}
