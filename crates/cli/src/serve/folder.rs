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
use postern_engine::tools::digest;

use super::catalog::Catalog;
use super::log::Log;
use super::publisher::Publisher;
use crate::files;

const INTERVAL: Duration = Duration::from_millis(100);

const EXTENSIONS: [&str; 4] = ["yaml", "yml", "json", "bundle"];

pub struct Folder {
    path: PathBuf,
    settle: Duration,
    publisher: Publisher,
    catalog: Arc<Catalog>,
    log: Log,
    files: BTreeMap<String, Watched>,
    is_unreadable: bool,
}

#[derive(Default)]
struct Watched {
    /// `None` for a file that is gone.
    stamp: Option<Stamp>,
    /// When to apply the change, unless another follows.
    settles: Option<Instant>,
    /// Of the content that is served.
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
        mut publisher: Publisher,
        catalog: Arc<Catalog>,
        log: Log,
    ) -> Result<Self> {
        let names = candidates(path).with_context(|| format!("cannot read the folder {}", path.display()))?;
        publisher.saved_names().iter().filter(|name| !names.contains(*name)).for_each(|gone| publisher.withdraw(gone));
        let files = names.into_iter().map(|name| {
            let stamp = Stamp::of(&path.join(&name));
            let age = stamp.and_then(|stamp| stamp.modified?.elapsed().ok()).unwrap_or_default();
            (name, Watched { stamp, settles: Some(Instant::now() + settle.saturating_sub(age)), digest: None })
        });
        Ok(Self {
            path: path.to_owned(),
            settle,
            publisher,
            catalog,
            log,
            files: files.collect(),
            is_unreadable: false,
        })
    }

    /// Loads the files that are there at the start, but for one that is still being written.
    pub fn load(&mut self) {
        let deadline = Instant::now() + self.settle + INTERVAL;
        self.poll();
        while self.files.values().any(|file| file.settles.is_some()) && Instant::now() < deadline {
            self.wait_and_poll();
        }
    }

    pub fn wait_and_poll(&mut self) {
        thread::sleep(INTERVAL);
        self.poll();
    }

    fn poll(&mut self) {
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
                self.apply_change(&name, stamp);
            }
        }
        self.files.retain(|_, file| file.stamp.is_some() || file.settles.is_some());
    }

    fn apply_change(&mut self, name: &str, stamp: Option<Stamp>) {
        let path = self.path.join(name);
        let content = stamp.map(|_| files::read(&path));
        // It changed while it was read. The next poll sees that too.
        if Stamp::of(&path) != stamp {
            return;
        }
        let digest = content.as_ref().and_then(|content| content.as_deref().ok()).map(digest);
        if digest.is_some() && self.files.get(name).is_some_and(|file| file.digest == digest) {
            return self.catalog.entries().entry(name.to_owned()).or_default().is_refused = false;
        }
        let file = ("file", name.into());
        let previous = self.served_revision(name);
        let digest = match content.map_or(Ok(None), |content| self.publisher.publish(name, content?, previous)) {
            Ok(Some(entry)) => {
                let version = entry.served.as_ref().map(|served| (served.model, served.revision));
                self.catalog.entries().insert(name.to_owned(), entry);
                if let Some((model, revision)) = version {
                    let fields = [file, ("model", model.as_str().into()), ("revision", revision.into())];
                    self.log.event("serving", format_args!("serving /{name}: {model}, revision {revision}"), &fields);
                }
                digest
            }
            Ok(None) => {
                self.publisher.withdraw(name);
                if self.catalog.entries().remove(name).is_some() {
                    self.log.event("removed", format_args!("no longer serving /{name}"), &[file]);
                }
                None
            }
            Err(cause) => return self.refuse(name, &cause),
        };
        self.files.entry(name.to_owned()).or_default().digest = digest;
    }

    fn refuse(&mut self, name: &str, cause: &anyhow::Error) {
        let restored = self.served_revision(name).is_none().then(|| self.publisher.restore(name)).flatten();
        {
            let mut entries = self.catalog.entries();
            let entry = entries.entry(name.to_owned()).or_default();
            entry.is_refused = true;
            if restored.is_some() {
                (entry.served, entry.is_saved) = (restored, true);
            }
        }
        let kept = self.served_revision(name).map(|revision| format!(", and revision {revision} stays"));
        let message = format_args!("/{name} is refused{}: {cause:#}", kept.unwrap_or_default());
        self.log.event("refused", message, &[("file", name.into())]);
    }

    fn served_revision(&self, name: &str) -> Option<u64> {
        Some(self.catalog.entries().get(name)?.served.as_ref()?.revision)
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
