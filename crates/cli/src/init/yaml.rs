//! Writes values as YAML that people can go on editing.

use serde_json::Value;

/// A block mapping of those members that are not null.
pub fn mapping<'a>(members: impl IntoIterator<Item = (&'a str, &'a Value)>) -> String {
    let members = members.into_iter().filter(|(_, value)| !value.is_null());
    members.map(|(key, value)| format!("{}:{}", scalar(key), block(value))).collect()
}

/// Quoted unless it can only be read as this very text.
pub fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|first: char| first.is_ascii_lowercase())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
        && !["true", "false", "null", "yes", "no", "on", "off", "y", "n"].contains(&text);
    let escaped =
        |character: char| if is_unusual(character) { format!("\\u{:04x}", character as u32) } else { character.into() };
    if is_plain { text.to_owned() } else { Value::from(text).to_string().chars().map(escaped).collect() }
}

pub fn indented(text: &str, columns: usize) -> String {
    text.lines().map(|line| if line.is_empty() { "\n".into() } else { format!("{:columns$}{line}\n", "") }).collect()
}

/// What follows a key's colon.
fn block(value: &Value) -> String {
    let members = |object: &serde_json::Map<String, Value>| {
        // What names an entry reads best first, and a whole file last.
        let mut members: Vec<_> = object.iter().map(|(key, value)| (key.as_str(), value)).collect();
        members.sort_by_key(|(key, _)| !matches!(*key, "issuer" | "model" | "url" | "identifier"));
        mapping(members)
    };
    match value {
        Value::Object(object) if object.values().all(Value::is_null) => " {}\n".into(),
        Value::Object(object) => format!("\n{}", indented(&members(object), 2)),
        Value::Array(items) if !items.is_empty() && items.iter().all(Value::is_object) => {
            let item = |object| format!("  - {}", indented(&members(object), 4).trim_start());
            format!("\n{}", items.iter().filter_map(Value::as_object).map(item).collect::<String>())
        }
        Value::String(text) if text.contains('\n') && !text.replace("\r\n", "\n").contains(is_unusual) => {
            format!(" |2\n{}", indented(text, 2))
        }
        Value::String(text) => format!(" {}\n", scalar(text)),
        other => format!(" {other}\n"),
    }
}

/// Some YAML readers refuse these, or take them for a line break.
fn is_unusual(character: char) -> bool {
    (character.is_control() && !matches!(character, '\n' | '\t'))
        || matches!(character, '\u{2028}' | '\u{2029}' | '\u{feff}')
}
