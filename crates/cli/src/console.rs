//! All output. Colour is dropped where it is not a terminal or `NO_COLOR` is set, and a closed pipe is no error.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::OnceLock;
use std::time::SystemTime;

use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result};
use postern_engine::Time;
use postern_engine::tools::{Escaped, escape_json, json_line};
use serde::Serialize;
use serde_json::{Value, json};

use crate::document::Findings;

pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();

/// Whether `--json` is given.
pub static JSON: OnceLock<bool> = OnceLock::new();

fn is_json() -> bool {
    JSON.get() == Some(&true)
}

/// Prints a command's result: `data` under `--json`, and else `text`.
pub fn result(data: &impl Serialize, text: impl Display) -> Result<()> {
    let written = match text.to_string().trim_end() {
        _ if is_json() => writeln!(io::stdout(), "{}", escape_json(serde_json::to_string_pretty(data)?)),
        "" => Ok(()),
        text => writeln!(anstream::stdout(), "{text}"),
    };
    match written {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Prints to standard error, with or without `--json`.
pub fn findings(findings: &Findings) {
    findings.rendered().for_each(|finding| _ = writeln!(anstream::stderr(), "{finding}\n"));
}

pub fn fail(error: &anyhow::Error) {
    let (message, found) = (format!("{error:#}"), error.downcast_ref::<Findings>());
    match found {
        Some(found) => findings(found),
        None => _ = writeln!(anstream::stderr(), "{BAD}error{BAD:#}: {}", Escaped(&message)),
    }
    _ = result(&json!({ "error": message, "findings": found }), "");
}

/// Writes one line of the server's log. `--json` adds the `event` and its `fields` to the message.
pub fn log(event: &str, message: impl Display, fields: &[(&str, Value)]) {
    let (time, message) = (Time::from(SystemTime::now()).to_string(), message.to_string());
    let line = if is_json() {
        let own = [("time", time.into()), ("event", event.into()), ("message", message.into())];
        json_line(&own.iter().chain(fields).cloned().collect::<Value>())
    } else {
        format!("{time} {}", Escaped(&message))
    };
    _ = writeln!(anstream::stderr(), "{}", line.trim_end());
}

/// `1 rule`, `2 rules`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Keeps other people's text on its line, and from steering the terminal.
pub fn printable(text: &str) -> String {
    Escaped(text).to_string()
}

/// A path as one printable word of a POSIX shell, which no command takes for an option.
pub fn shell_word(path: &Path) -> String {
    let dotted = Path::new(".").join(path);
    let bytes = path.as_os_str().as_bytes();
    let bytes = if bytes.starts_with(b"-") { dotted.as_os_str().as_bytes() } else { bytes };
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-".contains(byte);
    match str::from_utf8(bytes) {
        Ok(text) if !text.is_empty() && bytes.iter().all(is_plain) => text.to_owned(),
        Ok(text) if printable(text) == text => format!("'{}'", text.replace('\'', r"'\''")),
        // Not every shell has `$'…'`.
        _ => {
            let spelt = |byte: &u8| if is_plain(byte) { char::from(*byte).into() } else { format!("\\{byte:03o}") };
            format!("\"$(printf '{}')\"", bytes.iter().map(spelt).collect::<String>())
        }
    }
}
