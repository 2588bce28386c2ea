//! Reads the ready configurations in the repository, for the tests that run them.

use std::fs;

use saphyr_parser::{Event, Parser, ScalarStyle};
use serde_json::Value;

use crate::repository;

pub fn text(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

/// The first document of a YAML file. Every number is a float, as in a protobuf `Struct`, and an alias is null.
pub fn yaml(path: &str) -> Value {
    let text = text(path);
    let events = Parser::new_from_str(&text).map(|event| event.unwrap().0);
    value(&mut events.filter(|event| !matches!(event, Event::StreamStart | Event::DocumentStart(_)))).unwrap()
}

/// `None` at the end of a list or mapping.
fn value<'a>(events: &mut impl Iterator<Item = Event<'a>>) -> Option<Value> {
    Some(match events.next()? {
        Event::Scalar(text, style, ..) => match serde_json::from_str(&text) {
            Ok(Value::Number(number)) if style == ScalarStyle::Plain => number.as_f64().into(),
            Ok(other) if style == ScalarStyle::Plain => other,
            _ => text.into(),
        },
        Event::SequenceStart(..) => std::iter::from_fn(|| value(events)).collect(),
        Event::MappingStart(..) => {
            std::iter::from_fn(|| Some((value(events)?.as_str().unwrap().to_owned(), value(events)?))).collect()
        }
        Event::Alias(_) => Value::Null,
        _ => return None,
    })
}
