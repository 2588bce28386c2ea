//! The server's log: one line for each event, on standard error.

use std::fmt::Display;
use std::time::SystemTime;

use postern_engine::Time;
use postern_engine::tools::{Escaped, json_line};
use serde_json::{Map, Value};

use crate::console::Console;

#[derive(Clone, Copy)]
pub struct Log(pub Console);

impl Log {
    /// `--json` adds the event's `name` and its `fields` to the message.
    pub fn event(self, name: &str, message: impl Display, fields: &[(&str, Value)]) {
        let (time, message) = (Time::from(SystemTime::now()).to_string(), message.to_string());
        if !self.0.json {
            return self.0.remark(format_args!("{time} {}", Escaped(&message)));
        }
        let own = [("time", time.into()), ("event", name.into()), ("message", message.into())];
        let line: Map<_, _> = own.iter().chain(fields).map(|(key, value)| ((*key).into(), value.clone())).collect();
        self.0.remark(json_line(&line));
    }
}
