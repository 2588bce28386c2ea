//! `postern serve export`, `import` and `accept`.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use postern_engine::tools::{Quoted, Write};
use serde_json::json;

use super::export::Export;
use super::{Store, describe};
use crate::console::{self, counted};
use crate::files;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write all stored rules to a file. The server may keep running
    #[command(after_help = "Example:\n  postern serve export rules.json --store postern.db")]
    Export { file: PathBuf },
    /// Put the rules of an export into a store, all or none. The server may keep running
    #[command(after_help = "Example:\n  postern serve import rules.json --store postgres://postern@db/postern")]
    Import {
        file: PathBuf,
        /// Remove the rules that the store has for the same model and name
        #[arg(long)]
        replace: bool,
    },
    /// Let this store take the place of one that is lost. The server may keep running
    #[command(after_help = "Example:\n  postern serve accept --store postern.db")]
    Accept,
}

pub fn run(command: &Command, location: &str) -> Result<()> {
    match command {
        Command::Export { file } => {
            ensure!(!files::is_same(file, Path::new(location)), "the export would overwrite the store");
            let export = Store::open(location, false)?.0.read(Export::of)?;
            files::write_secret(file, &serde_json::to_vec_pretty(&export)?)?;
            report("exported", &export)
        }
        Command::Import { file, replace } => import(&Export::read(file)?, location, *replace),
        Command::Accept => {
            Store::open(location, false)?.0.write(|transaction| transaction.accept())?;
            console::result(&json!({ "accepted": true }), format_args!("filters will follow {}", describe(location)))
        }
    }
}

fn import(export: &Export, location: &str, replace: bool) -> Result<()> {
    Store::open(location, true)?.0.write(|transaction| {
        for (name, records) in &export.collections {
            let present = transaction.records(name)?;
            if !present.is_empty() && !replace {
                Err(anyhow!("{} has rules for {}; --replace removes them", describe(location), Quoted(name)))?;
            }
            let removals = present.into_keys().filter(|key| !records.contains_key(key)).map(Write::Remove);
            let additions = records.iter().map(|(key, value)| Write::Set(key.clone(), value.clone()));
            transaction.apply(name, &removals.chain(additions).collect::<Vec<_>>())?;
        }
        transaction.accept()
    })?;
    report("imported", export)
}

fn report(done: &str, export: &Export) -> Result<()> {
    let count = export.collections.values().map(|records| records.len()).sum();
    console::result(&json!({ "records": count }), format_args!("{done} {}", counted(count, "record")))
}
