//! The `postern` command, as a user calls it.

mod authoring;
mod bundles;
mod init;
mod proxies;
mod shipped;
mod text;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use postern_wasm_tests::{cli_path, module_path};
use serde_json::Value;
use tempfile::TempDir;

/// A working directory.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap_or(Path::new("."))).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// `arguments` are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(cli_path());
        command.args(arguments.split_whitespace()).current_dir(self.0.path()).env("POSTERN_WASM", module_path());
        command.env("XDG_STATE_HOME", self.path(".state"));
        command
    }

    /// Asserts the exit status, and returns standard output and then standard error.
    #[track_caller]
    pub fn run(&self, arguments: &str, exit: i32) -> String {
        let (output, errors) = outcome(&mut self.command(arguments), exit);
        output + &errors
    }

    #[track_caller]
    pub fn json(&self, arguments: &str, exit: i32) -> Value {
        serde_json::from_str(&outcome(self.command(arguments).arg("--json"), exit).0).unwrap()
    }
}

#[track_caller]
fn outcome(command: &mut Command, exit: i32) -> (String, String) {
    let output = command.output().unwrap();
    let texts = (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap());
    assert_eq!(output.status.code(), Some(exit), "{command:?}\n{}{}", texts.0, texts.1);
    texts
}

#[track_caller]
fn assert_says(text: &str, words: &[&str]) {
    words.iter().for_each(|word| assert!(text.contains(word), "expected {word:?} in:\n{text}"));
}

#[test]
fn every_command_has_help_with_an_example_and_takes_json() {
    let folder = Folder::new();
    let help = folder.run("--help", 0);
    let listed = help.split("Commands:\n").nth(1).unwrap().lines().map_while(|line| line.split_whitespace().next());
    let commands: Vec<_> =
        listed.filter(|name| *name != "help").chain(["serve export", "serve import", "serve accept"]).collect();
    assert!(commands.len() > 10, "{help}");
    for command in commands {
        assert_says(
            &folder.run(&format!("{command} --help"), 0),
            &["Example", &format!("postern {command}"), "--json"],
        );
    }
}

#[test]
fn colour_is_dropped_under_no_color() {
    let folder = Folder::new();
    folder.write("p.yaml", "a: {}");
    let is_coloured = |no_color| {
        outcome(folder.command("check p.yaml").env("CLICOLOR_FORCE", "1").env("NO_COLOR", no_color), 0)
            .0
            .contains('\u{1b}')
    };
    assert_eq!([is_coloured(""), is_coloured("1")], [true, false]);
}
