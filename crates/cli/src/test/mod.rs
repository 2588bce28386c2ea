//! `postern test`: files of callers, requests and expected verdicts.

mod file;
mod junit;
mod suite;

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
pub use file::TestFile;
use postern_engine::Rule;
use serde::Serialize;
pub use suite::Suite;
use suite::TestResult;

use crate::console::{self, BAD, GOOD, counted, printable};
use crate::document::Document;
use crate::{files, policy};

/// Run a policy's tests
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  postern test policies --junit results.xml

permissions.test.yaml, beside permissions.yaml:
  callers:
    anna: { roles: [driver], owns: { provider_ids: [p1] } }
  tests:
    - { caller: anna, request: GET /v2/providers/p1, expect: allow }
    - { caller: anna, request: GET /v2/providers/p2, expect: deny, reason: not_owner }")]
pub struct Args {
    /// Test files, policies with a NAME.test.yaml beside them, or folders to search for those
    #[arg(default_value = ".", value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Test this policy or bundle, in place of the one that each file names
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    #[command(flatten)]
    options: policy::Options,
    /// Write the results as JUnit XML too
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Fail if there is a rule that no test reached
    #[arg(long)]
    strict: bool,
}

#[derive(Default, Serialize)]
struct Results {
    passed: usize,
    failed: usize,
    suites: Vec<SuiteResult>,
    /// By policy file.
    unreached: BTreeMap<String, Vec<Rule>>,
}

#[derive(Serialize)]
struct SuiteResult {
    file: String,
    policy: String,
    tests: Vec<TestResult>,
}

pub fn run(args: &Args) -> Result<bool> {
    let mut paths = Vec::new();
    for path in &args.paths {
        let before = paths.len();
        find_test_files(path, &mut paths).with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(paths.len() > before, "there is no NAME.test.yaml in {}", path.display());
    }
    let mut results = Results::default();
    for path in paths {
        let suite = Suite::read(&path, &Document::read(&path)?)?;
        let mut simulator = suite.simulator(&args.options, args.policy.as_deref())?;
        let (tests, policy) = (suite.run(&mut simulator)?, simulator.file.document.name.clone());
        let mut rules = simulator.tools.rules();
        rules.sort_by_key(|rule| rule.line);
        results.add(SuiteResult { file: path.display().to_string(), policy, tests }, rules);
    }
    results.unreached.retain(|_, rules| !rules.is_empty());
    if let Some(path) = &args.junit {
        files::write(path, junit::report(&results.suites)?.as_bytes())?;
    }
    console::result(&results, &results)?;
    Ok(results.failed == 0 && (!args.strict || results.unreached.is_empty()))
}

/// Leaves out hidden folders and links to folders.
fn find_test_files(path: &Path, found: &mut Vec<PathBuf>) -> Result<()> {
    if !path.is_dir() {
        found.push(files::tests_of(path).unwrap_or(path.to_owned()));
        return Ok(());
    }
    let mut entries = path.read_dir()?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for entry in entries.iter().filter(|entry| !entry.file_name().to_string_lossy().starts_with('.')) {
        if entry.file_type()?.is_dir() || files::is_test(&entry.path()) {
            find_test_files(&entry.path(), found)?;
        }
    }
    Ok(())
}

impl Results {
    fn add(&mut self, suite: SuiteResult, rules: Vec<Rule>) {
        let failed = suite.tests.iter().filter(|test| !test.passed).count();
        (self.passed, self.failed) = (self.passed + suite.tests.len() - failed, self.failed + failed);
        let reached: HashSet<_> = suite.tests.iter().flat_map(|test| &test.explanation.reached).collect();
        let known = self.unreached.keys().find(|known| files::is_same(Path::new(known), Path::new(&suite.policy)));
        let policy = known.unwrap_or(&suite.policy).clone();
        self.unreached.entry(policy).or_insert(rules).retain(|rule| !reached.contains(rule));
        self.suites.push(suite);
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for suite in &self.suites {
            for test in suite.tests.iter().filter(|test| !test.passed) {
                writeln!(f, "{BAD}FAIL{BAD:#} {}:{}: {}", printable(&suite.file), test.line, printable(&test.name))?;
                test.failures.iter().try_for_each(|failure| writeln!(f, "  {}", printable(failure)))?;
                test.explanation.to_string().lines().try_for_each(|line| writeln!(f, "    {line}"))?;
                writeln!(f)?;
            }
        }
        for (policy, rules) in &self.unreached {
            writeln!(f, "{} that no test reached:", counted(rules.len(), "rule"))?;
            for Rule { role, name, line } in rules {
                writeln!(f, "  {}:{}: {} {}", printable(policy), line.unwrap_or(1), printable(role), printable(name))?;
            }
            writeln!(f)?;
        }
        let style = if self.failed == 0 { GOOD } else { BAD };
        let files = counted(self.suites.len(), "file");
        write!(f, "{style}{} passed, {} failed{style:#} in {files}", self.passed, self.failed)
    }
}
