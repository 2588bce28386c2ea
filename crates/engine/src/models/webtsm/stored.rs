//! The entries that the management API has made. A record's key is `<repository in lower case>/<ID>`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::entry::{Entry, Triple};
use crate::sync::store::StoredRules;

/// The server's copy, by repository and then by ID. An unreadable record is `None`.
#[derive(Default)]
pub struct StoredEntries(BTreeMap<String, BTreeMap<String, Option<Record>>>);

#[derive(Deserialize, Serialize)]
pub(super) struct Record {
    /// As it was first spelt.
    pub repository: String,
    pub entry: Entry,
    /// Who wrote it, unless that is its `Owner`. A caller can name any `Owner`, so the author's quota is charged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub author: Option<Triple>,
}

impl Record {
    pub fn read(id: &str, text: &str) -> Result<Self, String> {
        let record = serde_json::from_str::<Self>(text).ok().filter(|it| it.entry.id == id && !it.entry.has_blank());
        record.ok_or_else(|| "it is no WebTSM entry".into())
    }
}

impl StoredEntries {
    /// `repository` is in lower case.
    pub(super) fn of(&self, repository: &str) -> impl Iterator<Item = &Record> + use<'_> {
        self.0.get(repository).into_iter().flat_map(BTreeMap::values).flatten()
    }

    pub(super) fn repositories(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }
}

impl StoredRules for StoredEntries {
    fn apply(&mut self, key: &str, value: Option<&str>) -> Result<(), String> {
        let (repository, id) = split_key(key)?;
        let records = self.0.entry(repository.clone()).or_default();
        let Some(value) = value else {
            records.remove(id);
            if records.is_empty() {
                self.0.remove(&repository);
            }
            return Ok(());
        };
        let record = Record::read(id, value);
        let outcome = record.as_ref().map(drop).map_err(String::clone);
        records.insert(id.to_owned(), record.ok());
        outcome
    }
}

/// The repository in lower case, and the ID.
pub(super) fn split_key(key: &str) -> Result<(String, &str), String> {
    let (repository, id) = key.rsplit_once('/').ok_or("its key names no repository")?;
    Ok((repository.to_ascii_lowercase(), id))
}
