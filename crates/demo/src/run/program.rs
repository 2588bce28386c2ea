//! A program that cannot outlive the one that started it.

use std::fs::{self, File};
use std::os::unix::process::CommandExt as _;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context as _, Result, bail};

/// Runs its arguments, and stops them when its standard input closes. The system closes that pipe however the
/// starter ends, even by SIGKILL, on Linux and macOS alike.
const TETHER: &str = r#"
exec 3<&0 </dev/null
"$@" 3<&- & program=$!
{ read -r _ <&3; kill "$program"; } & watcher=$!
wait "$program"; status=$?
kill "$watcher" 2>/dev/null; wait
exit "$status"
"#;

pub struct Program {
    name: &'static str,
    shell: Child,
    log: PathBuf,
}

impl Program {
    /// Starts the command's program with its arguments. All that it prints goes to `log`.
    pub fn start(name: &'static str, command: &Command, log: PathBuf) -> Result<Self> {
        let output = File::create(&log).with_context(|| format!("cannot write {}", log.display()))?;
        let shell = Command::new("/bin/sh")
            .args(["-c", TETHER, "sh"])
            .arg(command.get_program())
            .args(command.get_args())
            // Ctrl-C then reaches the starter alone, which does not mistake it for a crash.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(output.try_clone()?)
            .stderr(output)
            .spawn()
            .with_context(|| format!("cannot start {name}"))?;
        Ok(Self { name, shell, log })
    }

    pub fn ensure_running(&mut self) -> Result<()> {
        match self.shell.try_wait()? {
            Some(status) => bail!("{} ended ({status})", self.name),
            None => Ok(()),
        }
    }

    /// Its last lines under a heading, or nothing if it was silent.
    pub fn last_words(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<&str> = log.lines().collect();
        let last = lines.rchunks(8).next();
        last.map(|last| format!("\n\nThe end of {}'s log:\n  {}", self.name, last.join("\n  "))).unwrap_or_default()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // `wait` closes the pipe first.
        self.shell.wait().ok();
    }
}
