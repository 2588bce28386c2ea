//! `postern serve export` and `import`: all stored rules as one JSON file.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, ensure};
use postern_engine::Config;
use postern_engine::tools::{AdminApi, Escaped, ModelTools, Quoted, RECORD_BYTES, Write, decode_text};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Location, Store, describe};
use crate::console::{Console, counted};
use crate::{Exit, files};

/// The newest format that this release reads, and the one that it writes.
const FORMAT: u64 = 1;

/// Write all stored rules to a file. The server may keep running
#[derive(clap::Args)]
#[command(after_help = "Example:\n  postern serve export rules.json --store postern.db")]
pub struct ExportArgs {
    file: PathBuf,
    #[command(flatten)]
    location: Location,
}

/// Put the rules of an export into a store, all or none. The server may keep running
#[derive(clap::Args)]
#[command(after_help = "Example:\n  postern serve import rules.json --store postgres://postern@db/postern")]
pub struct ImportArgs {
    file: PathBuf,
    #[command(flatten)]
    location: Location,
    /// Remove the rules that the store has for the same model and name
    #[arg(long)]
    replace: bool,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Export {
    postern_export: u64,
    /// By `<model>/<name>`, and then by key.
    pub collections: BTreeMap<String, BTreeMap<String, Value>>,
}

impl Export {
    /// Refuses a file with any record that its model cannot read.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            // The export of a full store is larger than any other input.
            let bytes = if path.is_file() { fs::read(path)? } else { files::read(path)? };
            let document: Value = serde_json::from_str(&decode_text(&bytes).map_err(|error| anyhow!(error.message))?)?;
            let format = document
                .get("postern_export")
                .and_then(Value::as_u64)
                .context("it is no export: `postern_export` is not a whole number")?;
            ensure!(format == FORMAT, "it has format {format}, and this release reads up to {FORMAT}");
            let export: Self = serde_json::from_value(document)?;
            export.collections.iter().try_for_each(|(name, records)| check(name, records)).map(|()| export)
        };
        // The causes quote the file's keys.
        read().map_err(|cause: anyhow::Error| {
            anyhow!("{}", Escaped(&format!("{} is refused: {cause:#}", path.display())))
        })
    }

    fn report(&self, done: &str, console: Console) -> Result<Exit> {
        let count = self.collections.values().map(BTreeMap::len).sum();
        console.result(&json!({ "records": count }), format_args!("{done} {}", counted(count, "record")))?;
        Ok(Exit::Yes)
    }
}

pub fn export(args: &ExportArgs, console: Console) -> Result<Exit> {
    let location = &args.location.store;
    ensure!(!files::is_same(&args.file, Path::new(location)), "the export would overwrite the store");
    let collections = Store::open(location, false)?.0.read(|transaction| {
        let names = transaction.collections()?;
        let read = |name: String| {
            let parse = |(key, text): (String, String)| {
                let value =
                    serde_json::from_str(&text).with_context(|| format!("the record {} is damaged", Quoted(&key)))?;
                Ok((key, value))
            };
            Ok((name.clone(), transaction.records(&name)?.into_iter().map(parse).collect::<Result<_>>()?))
        };
        names.into_iter().map(read).collect()
    })?;
    let export = Export { postern_export: FORMAT, collections };
    files::write_secret(&args.file, &serde_json::to_vec_pretty(&export)?)?;
    export.report("exported", console)
}

pub fn import(args: &ImportArgs, console: Console) -> Result<Exit> {
    let (export, location) = (Export::read(&args.file)?, &args.location.store);
    Store::open(location, true)?.0.write(|transaction| {
        transaction.accept()?;
        export.collections.iter().try_for_each(|(name, records)| {
            let present = transaction.records(name)?;
            if !present.is_empty() && !args.replace {
                return Err(
                    anyhow!("{} has rules for {}; --replace removes them", describe(location), Quoted(name)).into()
                );
            }
            let removals =
                present.into_iter().filter(|(key, _)| !records.contains_key(key)).map(|(key, _)| Write::Remove(key));
            let additions = records.iter().map(|(key, value)| Write::Set(key.clone(), value.clone()));
            transaction.apply(name, &removals.chain(additions).collect::<Vec<_>>())
        })
    })?;
    export.report("imported", console)
}

/// The management API of the model of that name, only to read records with.
pub fn admin_api(model: &str) -> Option<Rc<dyn AdminApi>> {
    Rc::<dyn ModelTools>::from(Config::default().tools(model.parse().ok()?)).admin_api()
}

fn check(collection: &str, records: &BTreeMap<String, Value>) -> Result<()> {
    let api = collection.split_once('/').and_then(|(model, _)| admin_api(model));
    let api = api.with_context(|| format!("{} names no model that stores rules", Quoted(collection)))?;
    records.iter().try_for_each(|(key, value)| {
        let text = value.to_string();
        ensure!(text.len() <= RECORD_BYTES, "the record {} is larger than {RECORD_BYTES} bytes", Quoted(key));
        api.rules().apply(key, Some(&text)).map_err(|cause| anyhow!("the record {}: {cause}", Quoted(key)))
    })
}
