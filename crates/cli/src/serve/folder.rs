//! Keeps the catalog in step with a folder.
//!
//! It polls, through symbolic links. Change events would miss a swapped link, and do not cross a container's mounts.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result};
use postern_engine::config::Config;
use postern_engine::jose::SigningKey;
use postern_engine::text::digest;

use super::catalog::{Catalog, Entry, Offer};
use super::log::Log;
use crate::policy::Reader;
use crate::{bundle, files, settings};

const INTERVAL: Duration = Duration::from_millis(100);

const EXTENSIONS: [&str; 4] = ["yaml", "yml", "json", "bundle"];

pub struct Folder {
    path: PathBuf,
    settle: Duration,
    reader: Reader,
    config: Config,
    key: Option<SigningKey>,
    catalog: Arc<Catalog>,
    log: Log,
    files: BTreeMap<String, Watched>,
    newest_revision: Option<u64>,
    is_unreadable: bool,
}

#[derive(Default)]
struct Watched {
    /// `None` for a file that is gone.
    stamp: Option<Stamp>,
    /// When to take up the change, unless another follows.
    settles: Option<Instant>,
    /// Of the content on offer.
    digest: Option<String>,
}

/// Differs after any write, rename or change of a link's target.
#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    identity: (u64, u64),
    length: u64,
    changed: (i64, i64),
    modified: Option<std::time::SystemTime>,
}

impl Folder {
    pub fn new(
        path: &Path,
        settle: Duration,
        reader: Reader,
        key: Option<SigningKey>,
        catalog: Arc<Catalog>,
        log: Log,
    ) -> Result<Self> {
        let names = candidates(path).with_context(|| format!("cannot read the folder {}", path.display()))?;
        let files = names.into_iter().map(|name| {
            let stamp = Stamp::of(&path.join(&name));
            let age = stamp.and_then(|stamp| stamp.modified?.elapsed().ok()).unwrap_or_default();
            (name, Watched { stamp, settles: Some(Instant::now() + settle.saturating_sub(age)), digest: None })
        });
        let (files, config, path) = (files.collect(), reader.settings.config(), path.to_owned());
        Ok(Self { path, settle, reader, config, key, catalog, log, files, newest_revision: None, is_unreadable: false })
    }

    /// Takes up the files that are there at the start, but for one that is still being written.
    pub fn load(&mut self) {
        let deadline = Instant::now() + self.settle + INTERVAL;
        self.look();
        while self.files.values().any(|file| file.settles.is_some()) && Instant::now() < deadline {
            self.wait_and_look();
        }
    }

    pub fn wait_and_look(&mut self) {
        thread::sleep(INTERVAL);
        self.look();
    }

    fn look(&mut self) {
        let listed = candidates(&self.path);
        if let (Err(error), false) = (&listed, self.is_unreadable) {
            let message =
                format_args!("cannot read {}, so its policies stay as they are: {error}", self.path.display());
            self.log.event("unreadable", message, &[]);
        }
        self.is_unreadable = listed.is_err();
        let Ok(mut names) = listed else { return };
        names.extend(self.files.keys().cloned());
        for name in names {
            let stamp = Stamp::of(&self.path.join(&name));
            let file = self.files.entry(name.clone()).or_default();
            if file.stamp != stamp {
                (file.stamp, file.settles) = (stamp, Some(Instant::now() + self.settle));
            } else if file.settles.take_if(|settles| *settles <= Instant::now()).is_some() {
                self.take_up(&name, stamp);
            }
        }
        self.files.retain(|_, file| file.stamp.is_some() || file.settles.is_some());
    }

    fn take_up(&mut self, name: &str, stamp: Option<Stamp>) {
        let path = self.path.join(name);
        let content = stamp.map(|_| files::read(&path));
        // It changed while it was read. The next look sees that too.
        if Stamp::of(&path) != stamp {
            return;
        }
        let digest = content.as_ref().and_then(|content| content.as_deref().ok()).map(digest);
        if digest.is_some() && self.files.get(name).is_some_and(|file| file.digest == digest) {
            return self.catalog.entries().entry(name.to_owned()).or_default().is_refused = false;
        }
        let file = ("file", name.into());
        let digest = match content.map_or(Ok(None), |content| self.offer(&path, content?)) {
            Ok(Some(offer)) => {
                let (model, revision) = (offer.model, offer.revision);
                self.catalog.entries().insert(name.to_owned(), Entry { offer: Some(offer), is_refused: false });
                let fields = [file, ("model", model.as_str().into()), ("revision", revision.into())];
                self.log.event("serving", format_args!("serving /{name}: {model}, revision {revision}"), &fields);
                digest
            }
            Ok(None) => {
                if self.catalog.entries().remove(name).is_some() {
                    self.log.event("removed", format_args!("no longer serving /{name}"), &[file]);
                }
                None
            }
            Err(cause) => return self.refuse(name, &cause),
        };
        self.files.entry(name.to_owned()).or_default().digest = digest;
    }

    fn refuse(&self, name: &str, cause: &anyhow::Error) {
        let kept = {
            let mut entries = self.catalog.entries();
            let entry = entries.entry(name.to_owned()).or_default();
            entry.is_refused = true;
            entry.offer.as_ref().map(|offer| format!(", and revision {} stays", offer.revision))
        };
        let message = format_args!("/{name} is refused{}: {cause:#}", kept.unwrap_or_default());
        self.log.event("refused", message, &[("file", name.into())]);
    }

    /// `None` for a file that is not meant as a policy.
    fn offer(&mut self, path: &Path, bytes: Vec<u8>) -> Result<Option<Offer>> {
        let file = self.reader.open(path, &bytes)?;
        if let Err(faults) = file.compile(&self.config) {
            return if settings::configurations_in(&file.document).is_empty() { Err(faults.into()) } else { Ok(None) };
        }
        // A bundle may bear the signature of a key that this server should never hold.
        if let (Some(revision), None) = (file.revision, &self.key) {
            return Ok(Some(Offer::new(file.model, revision, bytes)));
        }
        let revision = bundle::revision_after(self.newest_revision);
        self.newest_revision = Some(revision);
        let name = path.file_name().and_then(|name| name.to_str()).map(postern_engine::bundle::name_of);
        let bundle = bundle::pack(&file, name, revision, self.key.as_ref(), &self.config)?;
        Ok(Some(Offer::new(file.model, revision, bundle.into())))
    }
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
        let (identity, changed) = ((file.dev(), file.ino()), (file.ctime(), file.ctime_nsec()));
        Some(Self { identity, length: file.len(), changed, modified: file.modified().ok() })
    }
}

/// Leaves out hidden files, editors' drafts and backups, and tests.
fn candidates(folder: &Path) -> io::Result<BTreeSet<String>> {
    let mut names = BTreeSet::new();
    for entry in fs::read_dir(folder)? {
        names.extend(entry?.file_name().into_string().ok().filter(|name| {
            let (_, extension) = name.rsplit_once('.').unwrap_or_default();
            EXTENSIONS.contains(&&*extension.to_lowercase())
                && !name.starts_with('.')
                && !files::is_test(Path::new(name))
        }));
    }
    Ok(names)
}
