//! The server's copy of the stored entries.

use std::collections::BTreeMap;

use crate::models::webtsm::stored::{Record, split_key};
use crate::sync::{RecordError, StoredRules};

/// By repository and then by ID. An unreadable record is `None`.
#[derive(Default)]
pub(super) struct StoredEntries(BTreeMap<String, BTreeMap<String, Option<Record>>>);

impl StoredEntries {
    /// `repository` is in lower case.
    pub fn of(&self, repository: &str) -> impl Iterator<Item = &Record> + use<'_> {
        self.0.get(repository).into_iter().flat_map(BTreeMap::values).flatten()
    }

    pub fn repositories(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }
}

impl StoredRules for StoredEntries {
    fn apply(&mut self, key: &str, value: Option<&str>) -> Result<(), RecordError> {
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
        let outcome = record.as_ref().map(drop).map_err(|error| RecordError::from(*error));
        records.insert(id.to_owned(), record.ok());
        outcome
    }
}
