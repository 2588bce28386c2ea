//! `postern diff`: the rights that change between two policies.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use crate::console::{Console, counted};
use crate::{Exit, models, policy};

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
        anyhow::Ok(file.compile(&settings.config())?.0)
    };
    let (old, new) = (compile(&args.old)?, compile(&args.new)?);
    let changes = models::changes(&*old, &*new)?;
    let gains = changes.iter().filter(|change| change.gains).count();
    let text: String = changes.iter().map(|change| format!("{change}\n")).collect();
    let summary = format!("{} gained, {} lost", counted(gains, "right"), changes.len() - gains);
    console.result(&json!({ "widens": gains > 0, "changes": changes }), text + &summary)?;
    Ok((gains == 0 || !args.fail_on_gain).into())
}
