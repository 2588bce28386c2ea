//! `postern bundle` and `postern public-key`.

use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, ensure};
use clap::builder::{NonEmptyStringValueParser, RangedI64ValueParser};
use postern_engine::Time;
use postern_engine::tools::{Bundle, Diagnostic, Place, Quoted, SigningKey};
use serde_json::json;

use crate::console::{self, printable};
use crate::document::Findings;
use crate::files;
use crate::policy::{self, PolicyFile, Reader};

/// Check a policy and write it as a bundle, with a revision and an optional signature
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  postern bundle permissions.yaml --name permissions --key signing.pem --output permissions.bundle"
)]
pub struct Args {
    /// The policy, or an old bundle to roll back to
    file: PathBuf,
    /// Where to write the bundle. An older one is replaced in one step
    #[arg(long, short, value_name = "OUT")]
    output: PathBuf,
    /// The policy's name, which must be the filter's `policy.name` [default: that of the old bundle, else none]
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    name: Option<String>,
    /// Sign with this RSA, EC or Ed25519 private key
    #[arg(long, value_name = "PEM_FILE")]
    key: Option<PathBuf>,
    /// Give the bundle an end, after which no proxy takes it up. Make it again before then [default: no end]
    #[arg(long, value_name = "SECONDS", value_parser = lifetime())]
    expires_in: Option<u32>,
    #[command(flatten)]
    policy: policy::Options,
}

/// Print the public half of signing keys, as the value of `policy.signing_keys`
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  openssl genpkey -algorithm ed25519 -out signing.pem\n  postern public-key signing.pem"
)]
pub struct PublicKeyArgs {
    /// The private key. Give the old and the new one while you rotate
    #[arg(required = true, value_name = "PEM_FILE")]
    keys: Vec<PathBuf>,
}

pub fn run(args: &Args) -> Result<bool> {
    let (reader, bytes) = (args.policy.reader()?, files::read(&args.file)?);
    let key = args.key.as_deref().map(read_key).transpose()?;
    for input in [Some(&args.file), args.key.as_ref(), args.policy.config.as_ref()].into_iter().flatten() {
        ensure!(!files::is_same(input, &args.output), "the bundle would overwrite {}", input.display());
    }
    let expires = args.expires_in.map(|seconds| Time((now() + seconds.into()).0.ceil()));
    let built = reader.open(&args.file, &bytes).and_then(|mut file| {
        console::findings(&file.compile()?.1);
        (file.name, file.expires) = (args.name.clone().or(file.name), expires);
        let revision = revision_after(file.revision.max(revision_in(&args.output)).unwrap_or(0));
        Ok((pack(&file, revision, key.as_ref())?, file.model, file.name, revision))
    });
    let Ok((bundle, model, name, revision)) = built.map_err(|errors| console::fail(&errors.into())) else {
        return Ok(false);
    };
    files::write(&args.output, bundle.as_bytes())?;
    let output = args.output.display().to_string();
    let signature = key.as_ref().map_or("unsigned".into(), |key| format!("signed with {}", key.algorithm().name()));
    let named = name.as_deref().map(|name| format!(", named {}", Quoted(name))).unwrap_or_default();
    let ending = expires.map(|end| format!(", until {end}")).unwrap_or_default();
    let data = json!({ "expires": expires.map(|end| end.0 as u64), "output": output, "model": model, "name": name, "revision": revision, "signed": key.is_some() });
    console::result(
        &data,
        format!("wrote {}: {model}, revision {revision}, {signature}{named}{ending}", printable(&output)),
    )?;
    Ok(true)
}

pub fn print_public_key(args: &PublicKeyArgs) -> Result<()> {
    let keys = args.keys.iter().map(|path| read_key(path).map(|key| key.public_jwk()));
    let key_set = json!({ "keys": keys.collect::<Result<Vec<_>>>()? });
    console::result(&key_set, &key_set)
}

pub fn read_key(path: &Path) -> Result<SigningKey> {
    let key = SigningKey::from_pem(&String::from_utf8_lossy(&files::read(path)?));
    key.map_err(|cause| anyhow!(cause)).with_context(|| format!("cannot sign with {}", path.display()))
}

/// Reads `--expires-in`.
pub fn lifetime() -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(1..)
}

pub fn now() -> Time {
    SystemTime::now().into()
}

/// The time in milliseconds, or more where the clock is behind the `last` revision.
pub fn revision_after(last: u64) -> u64 {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
    now.max(last.saturating_add(1))
}

/// The bundle of a policy that has passed its check.
pub fn pack(file: &PolicyFile, revision: u64, key: Option<&SigningKey>) -> Result<String, Findings> {
    let (error, limit) = (|message| Diagnostic::error(Place::START, message), file.config.limits.policy_bytes);
    let bundle = Bundle { name: file.name.clone(), ..Bundle::new(file.model, revision, file.document.text.clone()) };
    let bundle = file.expires.into_iter().fold(bundle, Bundle::ending_at);
    let bundle = bundle.encode(key).map_err(|cause| file.document.error(error(cause.to_string())))?;
    if bundle.len() > limit {
        let too_large = error(format!("its bundle has {} bytes, and the filter takes at most {limit}", bundle.len()));
        return Err(file.document.error(too_large.help("raise `limits.policy_bytes`, and give `--config`")));
    }
    Ok(bundle)
}

fn revision_in(path: &Path) -> Option<u64> {
    let bytes = path.is_file().then(|| files::read(path).ok())??;
    Reader::default().open(path, &bytes).ok()?.revision
}
