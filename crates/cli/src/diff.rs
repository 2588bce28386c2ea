//! `postern diff`: the rights that change between two policies.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use postern_engine::tools::{Example, GUEST, RightChange};
use serde_json::json;

use crate::console::{BAD, Console, GOOD, counted, printable};
use crate::{Exit, policy};

/// Show who gains and who loses which right between two DeepHub-style policies
#[derive(clap::Args)]
#[command(after_help = "Example:\n  git show main:permissions.yaml | postern diff - permissions.yaml --fail-on-gain")]
pub struct Args {
    /// A policy, a bundle, or a configuration with an inline policy; - is standard input
    old: PathBuf,
    new: PathBuf,
    /// Exit with 1 if anyone gains a right
    #[arg(long)]
    fail_on_gain: bool,
    #[command(flatten)]
    policy: policy::Options,
}

pub fn run(args: &Args, console: Console) -> Result<Exit> {
    let reader = args.policy.reader()?;
    let compile = |path: &Path| {
        let (file, settings) = reader.load(path)?;
        anyhow::Ok(file.compile(settings.config())?.0)
    };
    let (old, new) = (compile(&args.old)?, compile(&args.new)?);
    let changes = old.changes(&*new).context("only policies of the model `deephub` can be compared")?;
    let gains = changes.iter().filter(|change| change.gains).count();
    let text: String = changes.iter().map(|change| format!("{}\n", Shown(change))).collect();
    let summary = format!("{} gained, {} lost", counted(gains, "right"), changes.len() - gains);
    console.result(&json!({ "widens": gains > 0, "changes": changes }), text + &summary)?;
    Ok((gains == 0 || !args.fail_on_gain).into())
}

/// A change as `diff` prints it.
struct Shown<'a>(&'a RightChange);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let RightChange { role, permission, rule, example: Example { method, path, owns, item }, .. } = self.0;
        let (style, sign, verb, file) =
            if self.0.gains { (BAD, '+', "gains", "new") } else { (GOOD, '-', "loses", "old") };
        let who = if role == GUEST { "guest, and so everyone,".into() } else { printable(role) };
        let (name, line) = (printable(&rule.name), rule.line.unwrap_or(1));
        writeln!(f, "{style}{sign} {who} {verb} {permission}{style:#} under {name} ({file} line {line})")?;
        write!(f, "    as in {method} {path}")?;
        item.iter().try_for_each(|id| write!(f, ", for items that name {}", printable(id)))?;
        owns.iter()
            .try_for_each(|(list, ids)| write!(f, ", with {} in {}", printable(&ids.join(" and ")), printable(list)))?;
        let when = if self.0.gains { "before" } else { "now" };
        self.0
            .other_rule
            .iter()
            .try_for_each(|other| write!(f, "; {when} only what is owned under {}", printable(&other.name)))
    }
}
