//! Runs the commands of the tutorial, and compares what they print with what the page shows.

use std::collections::BTreeMap;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use postern_wasm_tests::{cli_path, envoy_path, free_port, module_path, repository, wait_for};
use regex_lite::{Captures, Regex};

/// An `sh` block, with the `text` block that follows it. Without one, the commands must print nothing.
struct Step {
    commands: String,
    output: String,
}

/// One `bash` that runs every step, so that variables and background jobs carry over as they do for a reader.
struct Shell(Child);

#[test]
fn the_tutorial_prints_what_it_shows() {
    let page = fs::read_to_string(repository().join("docs/tutorial.md")).unwrap();
    // What comes before the first step builds the programs, which `make test` has done.
    let steps = steps(&with_free_ports(page.split_once("\n## 1. ").unwrap().1));
    assert!(steps.iter().any(|step| step.commands.contains("envoy -c")), "the page starts no Envoy");

    let scratch = tempfile::tempdir().unwrap();
    let _shell = Shell::start(scratch.path(), &steps);
    for (index, step) in steps.iter().enumerate() {
        let output = scratch.path().join(format!("{index}.done"));
        let printed = wait_for(&format!("these commands to end:\n{}", step.commands), || fs::read(&output).ok());
        let printed = String::from_utf8_lossy(&printed);
        assert!(printed == step.output, "{}\nprinted:\n{printed}\nbut the page shows:\n{}", step.commands, step.output);
    }
}

fn with_free_ports(page: &str) -> String {
    let mut ports = BTreeMap::new();
    let free = |port: &Captures<'_>| ports.entry(port[0].to_owned()).or_insert_with(free_port).to_string();
    Regex::new(r"\b8\d{3}\b").unwrap().replace_all(page, free).into_owned()
}

fn steps(page: &str) -> Vec<Step> {
    let mut steps = Vec::<Step>::new();
    for block in page.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", commands) => steps.push(Step { commands: commands.into(), output: String::new() }),
            ("text", output) => steps.last_mut().unwrap().output += output,
            (language, _) => panic!("a `{language}` block would go unchecked"),
        }
    }
    steps
}

impl Shell {
    /// Runs the steps in an empty folder below `scratch`. A step's output appears as `<index>.done` when it ends.
    fn start(scratch: &Path, steps: &[Step]) -> Self {
        let [programs, folder] = ["bin", "work"].map(|name| scratch.join(name));
        [&programs, &folder].iter().for_each(|path| fs::create_dir(path).unwrap());
        symlink(cli_path(), programs.join("postern")).unwrap();
        if envoy_path() != Path::new("envoy") {
            symlink(std::path::absolute(envoy_path()).unwrap(), programs.join("envoy")).unwrap();
        }

        // Standard input closes however the test ends, and the shell's own process group then goes with it.
        let mut script = String::from("exec 3<&0 </dev/null\n{ read -r _ <&3; kill -KILL 0; } &\ndisown\n");
        for (index, Step { commands, .. }) in steps.iter().enumerate() {
            script += &format!("{{\n{commands}}} >../{index} 2>&1\nmv ../{index} ../{index}.done\n");
        }
        let mut bash = Command::new("bash");
        bash.args(["-c", &script]).current_dir(folder).process_group(0).stdin(Stdio::piped());
        bash.env("PATH", format!("{}:{}", programs.display(), env::var("PATH").unwrap()));
        bash.env("POSTERN_WASM", module_path()).env("no_proxy", "127.0.0.1");
        Self(bash.spawn().unwrap())
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        // `wait` closes standard input first.
        let _ = self.0.wait();
    }
}
