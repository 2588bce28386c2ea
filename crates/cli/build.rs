//! Puts the filter module where `src/module.rs` embeds it from.
//!
//! Only a release build, which is what `cargo install` makes, compiles the module. Other builds stay quick, and get
//! an empty file.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::{Command, exit};
use std::{env, fs, io};

const TARGET: &str = "wasm32-unknown-unknown";

/// Where `make dist` puts the module in a package, which has no filter source to build it from.
const PACKAGED: &str = "postern.wasm";

const WORKSPACE: &str = "../..";

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() {
    if let Err(error) = embed() {
        eprintln!("postern carries its filter module, and cannot get it: {error}");
        exit(1);
    }
}

fn embed() -> Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    let module = match env::var("PROFILE")?.as_str() {
        // In a checkout, such a file is a leftover of `make dist`, and may be older than the source.
        _ if Path::new(PACKAGED).is_file() && !has_source() => read(Path::new(PACKAGED))?,
        "release" => release_module(&out)?,
        _ => Vec::new(),
    };
    Ok(fs::write(out.join("postern.wasm"), module)?)
}

fn has_source() -> bool {
    Path::new(WORKSPACE).join("crates/engine").is_dir()
}

fn release_module(out: &Path) -> Result<Vec<u8>> {
    println!("cargo::rerun-if-env-changed=POSTERN_MODULE");
    match env::var_os("POSTERN_MODULE") {
        Some(built) => read(Path::new(&built)),
        None if has_source() => build(out),
        None => Err("this package lacks it. Use one from `make dist`, or name a module in POSTERN_MODULE".into()),
    }
}

fn read(module: &Path) -> Result<Vec<u8>> {
    println!("cargo::rerun-if-changed={}", module.display());
    fs::read(module).map_err(|error| format!("{}: {error}", module.display()).into())
}

fn build(out: &Path) -> Result<Vec<u8>> {
    for source in ["Cargo.toml", "Cargo.lock", "src", "crates/engine"] {
        println!("cargo::rerun-if-changed={WORKSPACE}/{source}");
    }
    // Cargo locks a target directory by profile, so this build can share one with the build that waits for it.
    let shared = env::var_os("CARGO_TARGET_DIR").map(PathBuf::from).filter(|path| path.is_absolute());
    let target_dir = shared.unwrap_or_else(|| out.join("target"));
    let status = Command::new(env::var_os("CARGO").ok_or("CARGO is not set")?)
        .args(["build", "--locked", "--package", "postern-filter", "--profile", "wasm", "--target", TARGET])
        .arg("--target-dir")
        .arg(&target_dir)
        .current_dir(WORKSPACE)
        // These are meant for the native build.
        .env_remove("CARGO_ENCODED_RUSTFLAGS")
        .env_remove("RUSTFLAGS")
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .stdout(io::stderr())
        .status()?;
    if !status.success() {
        return Err(format!("its build failed. If Rust lacks the target, run `rustup target add {TARGET}`").into());
    }
    Ok(fs::read(target_dir.join(TARGET).join("wasm/postern_filter.wasm"))?)
}
