//! How the tour looks.

use std::io::{self, IsTerminal as _, Write as _};
use std::process::{Command, Stdio};

/// What a row takes before its answer.
const ROW_WIDTH: usize = 46;

pub struct Screen {
    colour: bool,
    columns: usize,
}

impl Screen {
    pub fn detect() -> Self {
        let terminal = io::stdout().is_terminal();
        let plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        Self { colour: terminal && !plain, columns: terminal.then(terminal_columns).flatten().unwrap_or(120) }
    }

    /// Fails where `println!` would panic: when the reader has gone.
    pub fn line(&self, text: &str) -> io::Result<()> {
        writeln!(io::stdout(), "{text}")
    }

    pub fn heading(&self, text: &str) -> io::Result<()> {
        self.line(&format!("\n{}", self.paint("1", text)))
    }

    pub fn row(&self, caller: &str, request: &str, status: u16, answer: &str) -> io::Result<()> {
        let status = self.paint(if status < 400 { "1;32" } else { "1;31" }, &status.to_string());
        let answer = shorten(answer, self.columns.saturating_sub(ROW_WIDTH).max(20));
        self.line(&format!("  {} {request:<30} {status}  {answer}", self.accent(&format!("{caller:<7}"))))
    }

    pub fn accent(&self, text: &str) -> String {
        self.paint("36", text)
    }

    pub fn faint(&self, text: &str) -> String {
        self.paint("2", text)
    }

    fn paint(&self, style: &str, text: &str) -> String {
        if self.colour { format!("\x1b[{style}m{text}\x1b[0m") } else { text.to_owned() }
    }
}

fn terminal_columns() -> Option<usize> {
    let size = Command::new("stty").arg("size").stdin(Stdio::inherit()).output().ok()?;
    String::from_utf8_lossy(&size.stdout).split_whitespace().nth(1)?.parse().ok().filter(|&columns| columns > 0)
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
    fn an_answer_takes_one_line() {
        assert_eq!(shorten("a\n\x1b[2Jb\n", 20), "a  [2Jb");
        assert_eq!(shorten("Kühlhaus", 8), "Kühlhaus");
        assert_eq!(shorten("Kühlhaus", 3), "Kü…");
    }
}
