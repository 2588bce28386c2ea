//! Watches a folder, and tells the publisher of each change once it has settled.
//!
//! It polls, through symbolic links. Change events would miss a swapped link, and do not cross a container's mounts.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result};

use super::publisher::Publisher;
use crate::console::log;
use crate::files;

const INTERVAL: Duration = Duration::from_millis(100);

const EXTENSIONS: [&str; 4] = ["yaml", "yml", "json", "bundle"];

pub struct Folder {
    path: PathBuf,
    settle: Duration,
    publisher: Publisher,
    files: BTreeMap<String, Watched>,
    is_unreadable: bool,
}

#[derive(Default)]
struct Watched {
    /// `None` for a file that is gone.
    stamp: Option<Stamp>,
    /// When to apply the change, unless another follows.
    settles: Option<Instant>,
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
    pub fn new(path: &Path, settle: Duration, mut publisher: Publisher) -> Result<Self> {
        let names = candidates(path).with_context(|| format!("cannot read the folder {}", path.display()))?;
        publisher.withdraw_all_but(&names);
        let files = names.into_iter().map(|name| {
            let stamp = Stamp::of(&path.join(&name));
            let age = stamp.and_then(|stamp| stamp.modified?.elapsed().ok()).unwrap_or_default();
            (name, Watched { stamp, settles: Some(Instant::now() + settle.saturating_sub(age)) })
        });
        Ok(Self { path: path.to_owned(), settle, publisher, files: files.collect(), is_unreadable: false })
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
        self.publisher.sign_again();
        let listed = candidates(&self.path);
        if let (Err(error), false) = (&listed, self.is_unreadable) {
            let path = self.path.display();
            log("unreadable", format_args!("cannot read {path}, so its policies stay as they are: {error}"), &[]);
        }
        self.is_unreadable = listed.is_err();
        let Ok(mut names) = listed else { return };
        names.extend(self.files.keys().cloned());
        for name in names {
            let path = self.path.join(&name);
            let (stamp, file) = (Stamp::of(&path), self.files.entry(name.clone()).or_default());
            if file.stamp != stamp {
                (file.stamp, file.settles) = (stamp, Some(Instant::now() + self.settle));
            } else if file.settles.take_if(|settles| *settles <= Instant::now()).is_some() {
                match stamp.map(|_| files::read(&path)) {
                    // It changed while it was read. The next poll sees that too.
                    _ if Stamp::of(&path) != stamp => {}
                    Some(content) => self.publisher.update(&name, &path, content),
                    None => self.publisher.withdraw(&name),
                }
            }
        }
        self.files.retain(|_, file| file.stamp.is_some() || file.settles.is_some());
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
            let is_left_out = name.starts_with('.') || files::is_test(Path::new(name));
            EXTENSIONS.contains(&&*extension.to_lowercase()) && !is_left_out
        }));
    }
    Ok(names)
}
