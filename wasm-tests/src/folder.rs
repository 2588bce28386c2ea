//! Runs the `postern` command as a user does.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::{cli_path, module_path};

/// A working directory in which the command runs.
pub struct Folder {
    root: TempDir,
    program: PathBuf,
    module: PathBuf,
}

impl Folder {
    /// For the built command and the built module.
    #[expect(clippy::new_without_default, reason = "it makes a directory")]
    pub fn new() -> Self {
        Self { root: tempfile::tempdir().unwrap(), program: cli_path(), module: module_path() }
    }

    /// For tests that start no proxy: `init` copies an empty module, so that none has to be built.
    pub fn without_module(program: impl Into<PathBuf>) -> Self {
        let root = tempfile::tempdir().unwrap();
        let module = root.path().join(".empty.wasm");
        fs::write(&module, b"\0asm\x01\0\0\0").unwrap();
        Self { root, program: program.into(), module }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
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
        let mut command = Command::new(&self.program);
        command.args(arguments.split_whitespace()).current_dir(self.root.path()).env("POSTERN_WASM", &self.module);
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

/// Asserts the exit status, and returns standard output and standard error.
#[track_caller]
pub fn outcome(command: &mut Command, exit: i32) -> (String, String) {
    let output = command.output().unwrap();
    let texts = (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap());
    assert_eq!(output.status.code(), Some(exit), "{command:?}\n{}{}", texts.0, texts.1);
    texts
}

#[track_caller]
pub fn assert_says(text: &str, words: &[&str]) {
    words.iter().for_each(|word| assert!(text.contains(word), "expected {word:?} in:\n{text}"));
}
