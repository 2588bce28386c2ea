//! The filter module that this program carries.

use std::{env, fs};

use anyhow::{Context, Result};

/// Empty in a debug build; see `build.rs`.
const EMBEDDED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/postern.wasm"));

/// The module. A debug build reads the file in `POSTERN_WASM`, or else the `postern.wasm` beside the program.
pub fn bytes() -> Result<Vec<u8>> {
    if let [_, ..] = EMBEDDED {
        return Ok(EMBEDDED.into());
    }
    let path = match env::var_os("POSTERN_WASM") {
        Some(path) => path.into(),
        None => env::current_exe()?.with_file_name("postern.wasm"),
    };
    let why = || format!("a debug build has no module inside it, and {} cannot be read", path.display());
    fs::read(&path).with_context(why)
}
