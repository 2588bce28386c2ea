//! All stored rules as one JSON file.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, ensure};
use postern_engine::Config;
use postern_engine::tools::{AdminApi, Escaped, Ledger, ModelTools, Quoted, RECORD_BYTES, StoredRules, decode_text};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{StoreError, Transaction};
use crate::files;

/// The newest format that this release reads, and the one that it writes.
const FORMAT: u64 = 1;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Export {
    postern_export: u64,
    /// By `<model>/<name>`, and then by key. Open intents are a collection of their own.
    pub collections: BTreeMap<String, BTreeMap<String, Value>>,
}

impl Export {
    /// Refuses a file with any record that its model cannot read.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || -> Result<Self> {
            // The export of a full store is larger than any other input.
            let bytes = if path.is_file() { fs::read(path)? } else { files::read(path)? };
            let document: Value = serde_json::from_str(&decode_text(&bytes).map_err(|error| anyhow!(error.message))?)?;
            let format = document.get("postern_export").and_then(Value::as_u64);
            let format = format.context("it is no export: `postern_export` is not a whole number")?;
            ensure!(format == FORMAT, "it has format {format}, and this release reads up to {FORMAT}");
            let export: Self = serde_json::from_value(document)?;
            export.collections.iter().try_for_each(|(name, records)| check(name, records)).map(|()| export)
        };
        // The causes quote the file's keys.
        read().map_err(|cause| anyhow!("{}", Escaped(&format!("{} is refused: {cause:#}", path.display()))))
    }

    pub(super) fn of(transaction: &mut Transaction) -> Result<Self, StoreError> {
        let mut collections = BTreeMap::new();
        for name in transaction.collections()? {
            let parse = |(key, text): (String, String)| {
                let damaged = || format!("the record {} is damaged", Quoted(&key));
                serde_json::from_str(&text).with_context(damaged).map(|value| (key, value))
            };
            let records: BTreeMap<_, _> = transaction.records(&name)?.into_iter().map(parse).collect::<Result<_>>()?;
            if !records.is_empty() || !name.ends_with(Ledger::SUFFIX) {
                collections.insert(name, records);
            }
        }
        Ok(Self { postern_export: FORMAT, collections })
    }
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
        let applied = if collection.ends_with(Ledger::SUFFIX) {
            Ledger::default().apply(key, Some(&text))
        } else {
            ensure!(text.len() <= RECORD_BYTES, "the record {} is larger than {RECORD_BYTES} bytes", Quoted(key));
            api.rules().apply(key, Some(&text))
        };
        applied.map_err(|cause| anyhow!("the record {}: {cause}", Quoted(key)))
    })
}
