//! The entries that the management API has made. A record's key is `<repository in lower case>/<ID>`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::entry::Entry;
use crate::store::StoredRules;

/// By repository, and then by ID. An unreadable record is `None`: it grants nothing, yet closes its repository.
#[derive(Default)]
pub struct StoredEntries(BTreeMap<String, BTreeMap<String, Option<Record>>>);

#[derive(Deserialize, Serialize)]
pub(super) struct Record {
    /// As it was first spelt.
    pub repository: String,
    pub entry: Entry,
}

impl StoredEntries {
    /// `repository` is in lower case, here and below.
    pub(super) fn of(&self, repository: &str) -> impl Iterator<Item = &Record> {
        self.0.get(repository).into_iter().flat_map(BTreeMap::values).flatten()
    }

    pub(super) fn count(&self, repository: &str) -> usize {
        self.0.get(repository).map_or(0, BTreeMap::len)
    }

    pub(super) fn repositories(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }
}

impl StoredRules for StoredEntries {
    fn apply(&mut self, key: &str, value: Option<&str>) -> Result<(), String> {
        let (repository, id) = key.rsplit_once('/').ok_or("its key names no repository")?;
        let records = self.0.entry(repository.to_ascii_lowercase()).or_default();
        let Some(value) = value else {
            records.remove(id);
            if records.is_empty() {
                self.0.remove(&repository.to_ascii_lowercase());
            }
            return Ok(());
        };
        let record = serde_json::from_str::<Record>(value).ok().filter(|it| it.entry.id == id && !it.entry.has_blank());
        let outcome = if record.is_some() { Ok(()) } else { Err("it is no WebTSM entry".into()) };
        records.insert(id.to_owned(), record);
        outcome
    }
}
