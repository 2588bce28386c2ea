//! Seeded JSON for the property tests.

use fastrand::Rng;
use serde_json::{Map, Value, json};

const WORDS: [&str; 12] =
    ["p1", "p2", "p10", "", "a\"b\\", "Süd 🚜", "]},[{", "\n\u{1}", "Feature", "uwb", "a text longer than a word", "/"];
const NAMES: [&str; 8] = ["id", "name", "type", "properties", "bbox", "crs", "idx", "a\"b"];

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

pub fn value(rng: &mut Rng, depth: usize) -> Value {
    match rng.u8(..if depth == 0 { 5 } else { 8 }) {
        0 => pick(rng, &[json!(null), json!(true), json!(false)]),
        1 => pick(rng, &[json!(0), json!(-12), json!(1.25), json!(-2.5e-7), json!(1e21), json!(1234567890123_u64)]),
        2..5 => json!(pick(rng, &WORDS)),
        5 => (0..rng.u8(..4)).map(|_| value(rng, depth - 1)).collect(),
        _ => object(rng, depth - 1).into(),
    }
}

pub fn object(rng: &mut Rng, depth: usize) -> Map<String, Value> {
    (0..rng.u8(..5)).map(|_| (pick(rng, &NAMES).to_owned(), value(rng, depth))).collect()
}

/// Writes `value` with its members in any order, and with needless white space and escapes.
pub fn spell(rng: &mut Rng, value: &Value) -> String {
    let spelt = match value {
        Value::Array(elements) => {
            format!("[{}]", elements.iter().map(|element| spell(rng, element)).collect::<Vec<_>>().join(","))
        }
        Value::Object(members) => {
            let member = |(name, value)| format!("{}:{}", spell(rng, &json!(name)), spell(rng, value));
            let mut members: Vec<_> = members.iter().map(member).collect();
            rng.shuffle(&mut members);
            format!("{{{}}}", members.join(","))
        }
        Value::String(text) if rng.u8(..8) == 0 => {
            format!("\"{}\"", text.encode_utf16().map(|unit| format!("\\u{unit:04x}")).collect::<String>())
        }
        _ => value.to_string(),
    };
    let mut space = || pick(rng, &["", "", "", "", " ", "\r\n\t "]);
    format!("{}{spelt}{}", space(), space())
}

/// Changes, removes or adds one byte, or cuts the end off.
pub fn damage(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let (at, byte) = (rng.usize(..bytes.len()), pick(rng, b"[]{}\",:\\0-.eEu+tn \x00\x1f!\x7f"));
    match rng.u8(..4) {
        0 => bytes[at] = byte,
        1 => drop(bytes.remove(at)),
        2 => bytes.insert(at, byte),
        _ => bytes.truncate(at),
    }
}

pub fn depth_of(value: &Value) -> usize {
    match value {
        Value::Array(elements) => 1 + elements.iter().map(depth_of).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth_of).max().unwrap_or(0),
        _ => 0,
    }
}

pub fn list(rng: &mut Rng) -> Value {
    if rng.u8(..4) == 0 {
        return collection(rng);
    }
    (0..rng.u8(..6)).map(|_| if rng.u8(..4) == 0 { collection(rng) } else { item(rng) }).collect()
}

fn collection(rng: &mut Rng) -> Value {
    let mut collection = object(rng, 1);
    collection.insert("features".into(), (0..rng.u8(..5)).map(|_| item(rng)).collect());
    collection.remove("type");
    collection.remove("id");
    if rng.u8(..4) > 0 {
        collection.insert("type".into(), json!("FeatureCollection"));
    }
    collection.into()
}

pub fn item(rng: &mut Rng) -> Value {
    let mut owned = Value::from(object(rng, 2));
    owned["id"] = json!(pick(rng, &["p1", "p2"]));
    match rng.u8(..3) {
        0 => value(rng, 2),
        1 => owned,
        _ => json!({"type": "Feature", "id": pick(rng, &["p1", "p2"]), "properties": owned}),
    }
}
