//! Turns a policy file into a bundle whose revision is never below an earlier one.

use std::path::{Path, PathBuf};

use anyhow::Result;
use postern_engine::Config;
use postern_engine::tools::{SigningKey, name_of};

use super::catalog::{Entry, ServedBundle};
use super::log::Log;
use super::state::{Saved, State};
use crate::policy::{PolicyFile, Reader};
use crate::{bundle, settings};

pub struct Publisher {
    folder: PathBuf,
    reader: Reader,
    config: Config,
    key: Option<SigningKey>,
    state: State,
    log: Log,
    newest_revision: u64,
    /// Is logged only once.
    state_failure: Option<String>,
}

impl Publisher {
    pub fn new(folder: &Path, reader: Reader, key: Option<SigningKey>, state: State, log: Log) -> Self {
        let revisions = state.names().into_iter().filter_map(|name| Some(state.read(&name).ok()?.revision));
        let (newest_revision, config) = (revisions.max().unwrap_or(0), reader.settings.config().clone());
        Self { folder: folder.to_owned(), reader, config, key, state, log, newest_revision, state_failure: None }
    }

    /// The names of the policies that an earlier run has served.
    pub fn saved_names(&self) -> Vec<String> {
        self.state.names()
    }

    /// `None` for a file that is not meant as a policy. `previous` is the revision that this one replaces.
    pub fn publish(&mut self, name: &str, bytes: Vec<u8>, previous: Option<u64>) -> Result<Option<Entry>> {
        let Some(file) = self.check(name, &bytes)? else { return Ok(None) };
        let lock = self.state.lock();
        let saved = self.state.read(name);
        let last = saved.as_ref().cloned().unwrap_or_default();
        // A file keeps its revision, over a restart and among servers that share their state.
        let is_unchanged = lock.is_ok() && last.file.as_ref() == Some(&bytes) && Some(last.revision) >= previous;
        self.newest_revision = self.newest_revision.max(last.revision).max(file.revision.unwrap_or(0));
        let revision = if is_unchanged { last.revision } else { bundle::revision_after(Some(self.newest_revision)) };
        self.newest_revision = self.newest_revision.max(revision);
        let served = self.pack(name, &file, &bytes, revision)?;
        let written =
            lock.and_then(|_lock| saved.and_then(|_| self.state.write(name, &Saved { revision, file: Some(bytes) })));
        Ok(Some(Entry { served: Some(served), is_refused: false, is_saved: self.note(written).is_some() }))
    }

    /// The last good version from an earlier run, if it still passes the check.
    pub fn restore(&mut self, name: &str) -> Option<ServedBundle> {
        let Saved { revision, file: bytes } = self.note(self.state.read(name))?;
        let bytes = bytes?;
        self.pack(name, &self.check(name, &bytes).ok()??, &bytes, revision).ok()
    }

    /// Keeps only the revision, so that a faulty new file of this name does not bring the old policy back.
    pub fn withdraw(&mut self, name: &str) {
        if let Ok(Saved { revision, file: Some(_) }) = self.state.read(name) {
            self.note(self.state.lock().and_then(|_lock| self.state.write(name, &Saved { revision, file: None })));
        }
    }

    fn check(&self, name: &str, bytes: &[u8]) -> Result<Option<PolicyFile>> {
        let file = self.reader.open(&self.folder.join(name), bytes)?;
        match file.compile(&self.config) {
            Ok(_) => Ok(Some(file)),
            Err(errors) if settings::configurations_in(&file.document).is_empty() => Err(errors.into()),
            Err(_) => Ok(None),
        }
    }

    fn pack(&self, name: &str, file: &PolicyFile, bytes: &[u8], revision: u64) -> Result<ServedBundle> {
        // A bundle may bear the signature of a key that this server should never hold.
        if let (Some(own), None) = (file.revision, &self.key) {
            return Ok(ServedBundle::new(file.model, own, bytes.to_vec()));
        }
        let bundle = bundle::pack(file, Some(name_of(name)), revision, self.key.as_ref(), &self.config)?;
        Ok(ServedBundle::new(file.model, revision, bundle.into()))
    }

    /// Policies are served all the same, since a withdrawn right must reach the filters.
    fn note<T>(&mut self, outcome: Result<T>) -> Option<T> {
        let cause = outcome.as_ref().err().map(|error| format!("{error:#}"));
        if let Some(cause) = cause.filter(|cause| self.state_failure.as_ref() != Some(cause)) {
            let loss = "a restart will lose the last good policy and its revision";
            self.log.event("state_failed", format_args!("{loss}: {cause}; `--state` names the folder for them"), &[]);
            self.state_failure = Some(cause);
        }
        outcome.ok()
    }
}
