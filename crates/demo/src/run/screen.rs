//! How the tour looks.

use std::io::{self, Write as _};

use terminal_size::terminal_size_of;

/// What a row takes before its response.
const ROW_WIDTH: usize = 46;

pub struct Screen {
    columns: usize,
}

impl Screen {
    pub fn detect() -> Self {
        Self { columns: terminal_size_of(io::stdout()).map_or(120, |(width, _)| width.0.into()) }
    }

    /// Fails where `println!` would panic: when the reader has gone.
    pub fn line(&self, text: &str) -> io::Result<()> {
        writeln!(anstream::stdout(), "{text}")
    }

    pub fn heading(&self, text: &str) -> io::Result<()> {
        self.line(&format!("\n{}", paint("1", text)))
    }

    pub fn row(&self, caller: &str, request: &str, status: u16, response: &str) -> io::Result<()> {
        let status = paint(if status < 400 { "1;32" } else { "1;31" }, &status.to_string());
        let response = shorten(response, self.columns.saturating_sub(ROW_WIDTH).max(20));
        self.line(&format!("  {} {request:<30} {status}  {response}", self.accent(&format!("{caller:<7}"))))
    }

    pub fn accent(&self, text: &str) -> String {
        paint("36", text)
    }

    pub fn faint(&self, text: &str) -> String {
        paint("2", text)
    }
}

/// `anstream` strips the style where the output takes no colour.
fn paint(style: &str, text: &str) -> String {
    format!("\x1b[{style}m{text}\x1b[0m")
}

/// One line of at most `room` characters, none of which can steer the terminal.
fn shorten(text: &str, room: usize) -> String {
    let characters = text.trim().chars().map(|character| if character.is_control() { ' ' } else { character });
    if characters.clone().count() <= room {
        characters.collect()
    } else {
        characters.take(room - 1).chain(['…']).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_takes_one_line() {
        assert_eq!(shorten("a\n\x1b[2Jb\n", 20), "a  [2Jb");
        assert_eq!(shorten("Kühlhaus", 8), "Kühlhaus");
        assert_eq!(shorten("Kühlhaus", 3), "Kü…");
    }
}
