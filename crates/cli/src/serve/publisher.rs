//! Puts policy files into the catalog, as bundles whose revision is never below an earlier one.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result};
use postern_engine::tools::{SigningKey, digest, name_of};
use postern_engine::{Config, Time};

use super::catalog::{Catalog, Entry, ServedBundle};
use super::state::{Saved, State};
use crate::console::log;
use crate::policy::{PolicyFile, Reader};
use crate::{bundle, configuration};

/// A bundle is signed this often within its lifetime, which by default is every hour.
const SIGNINGS_PER_LIFETIME: f64 = 72.0;

/// How `serve --key` signs.
pub struct Signer {
    pub key: SigningKey,
    /// The seconds from a signature to its bundle's end.
    pub lifetime: f64,
}

/// What it takes to sign a served bundle again.
struct Signed {
    file: PolicyFile,
    revision: u64,
    at: Time,
}

pub struct Publisher {
    reader: Reader,
    signer: Option<Signer>,
    /// By file name.
    signed: BTreeMap<String, Signed>,
    state: State,
    catalog: Catalog,
    newest_revision: u64,
    /// Is logged only once.
    state_failure: Option<String>,
}

impl Publisher {
    pub fn new(config: Config, signer: Option<Signer>, state: State, catalog: Catalog) -> Self {
        let revisions = state.names().into_iter().filter_map(|name| Some(state.read(&name).ok()?.revision));
        let reader = Reader { model: None, config: Some(config.into()) };
        let newest_revision = revisions.max().unwrap_or(0);
        Self { reader, signer, signed: BTreeMap::new(), newest_revision, state, catalog, state_failure: None }
    }

    /// Moves each bundle's end on where that is due, by the wall clock, which alone counts a machine's sleep.
    pub fn sign_again(&mut self) {
        let Some(interval) = self.signer.as_ref().map(|it| (it.lifetime / SIGNINGS_PER_LIFETIME).max(0.5)) else {
            return;
        };
        let due: Vec<_> =
            self.signed.extract_if(.., |_, signed| (bundle::now() - signed.at).abs() >= interval).collect();
        for (name, Signed { file, revision, .. }) in due {
            match self.sign(&name, &file, revision) {
                Ok(served) => _ = self.catalog.lock().entry(name).and_modify(|entry| entry.served = Some(served)),
                Err(cause) => log(
                    "refused",
                    format_args!("/{name} cannot be signed again: {cause:#}"),
                    &[("file", name.clone().into())],
                ),
            }
        }
    }

    /// Serves a file's new content, or else its last good version.
    pub fn update(&mut self, name: &str, path: &Path, content: Result<Vec<u8>>) {
        let mut entry = self.catalog.lock().get(name).cloned().unwrap_or_default();
        let Err(cause) = content.and_then(|bytes| self.publish(name, path, bytes, &entry)) else { return };
        if entry.served.is_none() {
            entry.served = self.restore(name, path);
            entry.is_saved = entry.served.is_some();
        }
        let kept = entry.served.as_ref().map(|served| format!(", and revision {} stays", served.revision));
        self.catalog.lock().insert(name.to_owned(), Entry { is_refused: true, ..entry });
        let message = format_args!("/{name} is refused{}: {cause:#}", kept.unwrap_or_default());
        log("refused", message, &[("file", name.into())]);
    }

    /// Keeps only the revision, so that a faulty new file of this name does not bring the old policy back.
    pub fn withdraw(&mut self, name: &str) {
        if let Ok(Saved { revision, file: Some(_) }) = self.state.read(name) {
            self.note(self.state.lock().and_then(|_lock| self.state.write(name, &Saved { revision, file: None })));
        }
        self.signed.remove(name);
        if self.catalog.lock().remove(name).is_some() {
            log("removed", format_args!("no longer serving /{name}"), &[("file", name.into())]);
        }
    }

    /// Withdraws what an earlier run has served and is gone since.
    pub fn withdraw_all_but(&mut self, names: &BTreeSet<String>) {
        self.state.names().iter().filter(|name| !names.contains(*name)).for_each(|gone| self.withdraw(gone));
    }

    fn publish(&mut self, name: &str, path: &Path, bytes: Vec<u8>, entry: &Entry) -> Result<()> {
        let file_digest = digest(&bytes);
        if file_digest == entry.file_digest {
            self.catalog.lock().insert(name.to_owned(), Entry { is_refused: false, ..entry.clone() });
            return Ok(());
        }
        let Some(file) = self.check(name, path, &bytes)? else {
            self.withdraw(name);
            return Ok(());
        };
        let (lock, saved) = (self.state.lock(), self.state.read(name));
        let last = saved.as_ref().cloned().unwrap_or_default();
        let previous = entry.served.as_ref().map(|served| served.revision);
        // A file keeps its revision, over a restart and among servers that share their state.
        let is_unchanged = lock.is_ok() && last.file.as_ref() == Some(&bytes) && Some(last.revision) >= previous;
        self.newest_revision = self.newest_revision.max(last.revision).max(file.revision.unwrap_or(0));
        let revision = if is_unchanged { last.revision } else { bundle::revision_after(self.newest_revision) };
        self.newest_revision = self.newest_revision.max(revision);
        let served = self.pack(name, &file, &bytes, revision)?;
        let new = Saved { revision, file: Some(bytes) };
        let is_saved = self.note(lock.and_then(|_lock| saved.and_then(|_| self.state.write(name, &new)))).is_some();
        let ServedBundle { model, revision, .. } = served;
        let entry = Entry { served: Some(served), is_refused: false, is_saved, file_digest };
        self.catalog.lock().insert(name.to_owned(), entry);
        let fields = [("file", name.into()), ("model", model.as_str().into()), ("revision", revision.into())];
        log("serving", format_args!("serving /{name}: {model}, revision {revision}"), &fields);
        Ok(())
    }

    /// The last good version from an earlier run, if it still passes the check.
    fn restore(&mut self, name: &str, path: &Path) -> Option<ServedBundle> {
        let Saved { revision, file: Some(bytes) } = self.note(self.state.read(name))? else { return None };
        let file = self.check(name, path, &bytes).ok()??;
        self.pack(name, &file, &bytes, revision).ok()
    }

    /// `None` for a configuration, which is not meant as a policy.
    fn check(&self, name: &str, path: &Path, bytes: &[u8]) -> Result<Option<PolicyFile>> {
        let file = PolicyFile { name: Some(name_of(name).to_owned()), ..self.reader.open(path, bytes)? };
        match file.compile() {
            Ok(_) => Ok(Some(file)),
            Err(errors) if configuration::all_in(&file.document).is_empty() => Err(errors.into()),
            Err(_) => Ok(None),
        }
    }

    fn pack(&mut self, name: &str, file: &PolicyFile, bytes: &[u8], revision: u64) -> Result<ServedBundle> {
        match (file.revision, &self.signer) {
            // A bundle may bear the signature of a key that this server should never hold.
            (Some(own), None) => Ok(ServedBundle::new(file.model, own, bytes.to_vec())),
            (None, None) => Ok(ServedBundle::new(file.model, revision, bundle::pack(file, revision, None)?.into())),
            (_, Some(_)) => self.sign(name, file, revision),
        }
    }

    /// A bundle in the folder that ends sooner keeps its own end.
    fn sign(&mut self, name: &str, file: &PolicyFile, revision: u64) -> Result<ServedBundle> {
        let (Signer { key, lifetime }, at) = (self.signer.as_ref().context("there is no key")?, bundle::now());
        let expires = Some(file.expires.filter(|own| *own - at < *lifetime).unwrap_or(at + *lifetime));
        let bundle = bundle::pack(&PolicyFile { expires, ..file.clone() }, revision, Some(key))?;
        self.signed.insert(name.to_owned(), Signed { file: file.clone(), revision, at });
        Ok(ServedBundle::new(file.model, revision, bundle.into()))
    }

    /// Policies are served all the same, since a withdrawn right must reach the filters.
    fn note<T>(&mut self, outcome: Result<T>) -> Option<T> {
        let cause = outcome.as_ref().err().map(|error| format!("{error:#}"));
        if let Some(cause) = cause.filter(|cause| self.state_failure.as_ref() != Some(cause)) {
            let loss = "a restart will lose the last good policy and its revision";
            log("state_failed", format_args!("{loss}: {cause}; `--state` names the folder for them"), &[]);
            self.state_failure = Some(cause);
        }
        outcome.ok()
    }
}
