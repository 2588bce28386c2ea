//! Which store a configuration belongs to, so that one made in its place is never taken for it.
//!
//! Where the configuration has no `store.id`, the id of the first store that it ran with is kept in a file.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use postern_engine::tools::digest;
use serde::{Deserialize, Serialize};

use super::state::State;
use crate::console::log;
use crate::files;
use crate::store::{Store, Transaction, describe};

/// The newest format that this release reads, and the one that it writes.
const FORMAT: u64 = 1;

const ENDING: &str = "store-id";

#[derive(Deserialize, Serialize)]
struct Kept {
    postern_store_id: u64,
    #[serde(default)]
    id: String,
}

/// Opens or makes the store at `location`, and returns the id that it must have: `given`, or the one kept for `config`.
pub fn expected(given: Option<String>, location: &str, config: &Path, state: &State) -> Result<String> {
    let (mut store, is_new) = Store::open(location, true)?;
    let found = if is_new { "a new, empty store" } else { "an existing store" };
    log("store", format_args!("opened {}: {found}", describe(location)), &[("new", is_new.into())]);
    if let Some(id) = given {
        return Ok(id);
    }
    let in_state = file_in(state, config);
    if let Some(id) = kept_beside(config).transpose().or_else(|| read(in_state.as_ref()?).transpose()) {
        return id;
    }
    let id = store.read(Transaction::origin)?.id;
    let bytes = serde_json::to_vec(&Kept { postern_store_id: FORMAT, id: id.clone() })?;
    let is_beside = file_beside(config).is_some_and(|file| files::write(&file, &bytes).is_ok());
    // In a container, a state folder that was named is more likely to last than the configuration's.
    let in_state = in_state.filter(|_| state.is_given || !is_beside);
    let in_state = in_state.filter(|file| state.lock().and_then(|_lock| files::write(file, &bytes)).is_ok());
    let (config, advice) = (config.display(), format!("add `id: \"{id}\"` under `store`"));
    match in_state {
        _ if is_beside => {}
        Some(file) => {
            let file = file.display();
            log("warning", format_args!("the store's id is kept in {file}; unless that lasts, {advice}"), &[]);
        }
        None => bail!("the store's id cannot be kept beside {config} or in the state folder; {advice}"),
    }
    Ok(id)
}

/// The id that a server has kept beside the configuration.
pub fn kept_beside(config: &Path) -> Result<Option<String>> {
    file_beside(config).map_or(Ok(None), |file| read(&file))
}

/// Links are not followed, since a deployment may swap one. Standard input and a pipe have no folder.
fn file_beside(config: &Path) -> Option<PathBuf> {
    (config.is_file() && !config.starts_with("/dev/stdin")).then(|| config.with_added_extension(ENDING))
}

fn file_in(state: &State, config: &Path) -> Option<PathBuf> {
    let name = digest(path::absolute(config).ok()?.as_os_str().as_bytes());
    Some(state.folder().ok()?.join(name.get(..16)?).with_extension(ENDING))
}

/// A file that cannot be read must not count as none, or any store would do.
fn read(file: &Path) -> Result<Option<String>> {
    let parse = || {
        let Kept { postern_store_id: format, id } =
            serde_json::from_slice(&fs::read(file)?).context("it is damaged")?;
        ensure!(format == FORMAT, "it has format {format}, and this release reads up to {FORMAT}");
        Ok(id)
    };
    let context = || format!("cannot read the store's id from {}", file.display());
    fs::symlink_metadata(file).is_ok().then(|| parse().with_context(context)).transpose()
}
