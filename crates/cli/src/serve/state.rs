//! What outlives a restart: each policy's highest revision, and the last version of its file that passed the check.
//!
//! `<file name>.state` holds a line of JSON, and then that version byte for byte.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{self, Path, PathBuf};
use std::{env, io};

use anyhow::{Context, Result, ensure};
use postern_engine::tools::digest;
use serde::{Deserialize, Serialize};

use crate::files;

/// The newest format that this release reads, and the one that it writes.
const FORMAT: u64 = 1;

const ENDING: &str = ".state";

#[derive(Clone)]
pub struct State {
    /// `None` where there is no home folder.
    path: Option<PathBuf>,
    /// The operator has named the folder.
    pub is_given: bool,
}

#[derive(Clone, Default)]
pub struct Saved {
    pub revision: u64,
    /// `None` for a policy that has been removed.
    pub file: Option<Vec<u8>>,
}

#[derive(Deserialize, Serialize)]
struct Head {
    postern_state: u64,
    #[serde(default)]
    revision: u64,
    #[serde(default)]
    removed: bool,
}

impl State {
    /// The default is not in the policy folder, which is often read-only or replaced as a whole.
    pub fn new(given: Option<&Path>, policies: &Path) -> Self {
        let default = || {
            let base = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|base| base.is_absolute());
            let base = base.or_else(|| Some(env::home_dir()?.join(".local/state")))?;
            // Links are not followed, since a deployment may swap one.
            let policies: PathBuf = path::absolute(policies).ok()?.components().collect();
            Some(base.join("postern").join(digest(policies.as_os_str().as_bytes()).get(..16)?))
        };
        Self { path: given.map(Path::to_owned).or_else(default), is_given: given.is_some() }
    }

    /// Keeps other servers with this state folder waiting, until the result is dropped.
    pub fn lock(&self) -> Result<File> {
        let folder = self.folder()?;
        let lock = || {
            // Whoever can write here can have a policy signed.
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            let file = File::options().append(true).create(true).open(folder.join("lock"))?;
            file.lock().map(|()| file)
        };
        lock().with_context(|| format!("cannot write to {}", folder.display()))
    }

    pub fn names(&self) -> Vec<String> {
        let entries = self.path.iter().flat_map(fs::read_dir).flatten().flatten();
        entries.filter_map(|entry| Some(entry.file_name().to_str()?.strip_suffix(ENDING)?.to_owned())).collect()
    }

    pub fn read(&self, name: &str) -> Result<Saved> {
        let path = self.path_of(name)?;
        let parse = |bytes: io::Result<Vec<u8>>| {
            let bytes = bytes?;
            let mut parts = bytes.splitn(2, |byte| *byte == b'\n');
            let head: Head = serde_json::from_slice(parts.next().unwrap_or_default()).context("it is damaged")?;
            let format = head.postern_state;
            ensure!(format == FORMAT, "it has format {format}, and this release reads up to {FORMAT}");
            Ok(Saved { revision: head.revision, file: parts.next().filter(|_| !head.removed).map(Vec::from) })
        };
        match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Saved::default()),
            bytes => parse(bytes).with_context(|| format!("cannot read {}", path.display())),
        }
    }

    pub fn write(&self, name: &str, saved: &Saved) -> Result<()> {
        let head = Head { postern_state: FORMAT, revision: saved.revision, removed: saved.file.is_none() };
        let bytes = [&*serde_json::to_vec(&head)?, b"\n", saved.file.as_deref().unwrap_or_default()].concat();
        files::write_secret(&self.path_of(name)?, &bytes)
    }

    fn path_of(&self, name: &str) -> Result<PathBuf> {
        Ok(self.folder()?.join(format!("{name}{ENDING}")))
    }

    pub fn folder(&self) -> Result<&Path> {
        self.path.as_deref().context("there is no home folder")
    }
}
