//! `postern explain`: one request's verdict, and the way to it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use postern_engine::tools::{Limits, decode_token};
use postern_engine::{Response, Side};
use serde_json::{Map, Value};

use crate::document::Document;
use crate::simulator::{self, Scenario, Simulator};
use crate::store::export::Export;
use crate::{console, files, policy};

/// Show the verdict on one request, and the way to it
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  postern explain permissions.yaml --claims anna.json GET /v2/providers/p1
  echo "$TOKEN" | postern explain envoy.yaml --token - PUT /v2/trackables/t1 --body '{"id":"t1"}'
  postern explain permissions.yaml --claims anna.json GET /v2/providers --answer '["p1","p2"]'
  postern explain permissions.yaml --claims anna.json GET /v2/ws/socket \
    --message '{"event":"subscribe","topic":"location_updates"}'

Exit status: 0 for allow, 1 for deny, 2 for a wrong call or an invalid file."#)]
pub struct Args {
    /// A policy, a bundle, a configuration with an inline policy, or for ishare a file of evidence
    file: PathBuf,
    method: String,
    /// The path and query as the client sends them, or the whole URL
    path: String,
    /// The caller's claims; - is standard input. With neither this nor --token, the caller has no token
    #[arg(long, value_name = "JSON_FILE", conflicts_with = "token")]
    claims: Option<PathBuf>,
    /// A file with the caller's JWT; - is standard input. Its signature is not checked
    #[arg(long, value_name = "FILE")]
    token: Option<PathBuf>,
    /// A request header; may be repeated
    #[arg(long = "header", short = 'H', value_name = "NAME: VALUE")]
    headers: Vec<String>,
    /// The request's body, or @FILE
    #[arg(long, value_name = "TEXT")]
    body: Option<String>,
    /// Judge this message of the client's, or @FILE, on a WebSocket at PATH
    #[arg(long, value_name = "TEXT", conflicts_with_all = ["body", "response"])]
    message: Option<String>,
    /// The stored rules, from `postern serve export`
    #[arg(long, value_name = "FILE")]
    stored: Option<PathBuf>,
    /// The body of the service's 200 response, or @FILE, to see which items the client gets of it
    #[arg(long = "answer", value_name = "TEXT")]
    response: Option<String>,
    /// A list of responses to the filter's own calls, as `calls` in a test file
    #[arg(long, value_name = "FILE")]
    calls: Option<PathBuf>,
    #[command(flatten)]
    policy: policy::Options,
}

pub fn run(args: &Args) -> Result<bool> {
    let file = args.policy.reader()?.load(&args.file)?;
    let mut simulator = Simulator::new(file, args.stored.as_deref().map(Export::read).transpose()?)?;
    let explanation = simulator.run(&scenario(args, &simulator.file.config.limits)?)?;
    console::result(&explanation, &explanation)?;
    Ok(explanation.verdict.allowed)
}

fn scenario(args: &Args, limits: &Limits) -> Result<Scenario> {
    let headers = args.headers.iter().map(|line| line.split_once(':').map(|(name, value)| (name.trim(), value.trim())));
    let headers = headers.collect::<Option<Vec<_>>>().context("write a header as `Name: value`")?;
    let calls = args.calls.as_deref().map(|path| anyhow::Ok(Document::read(path)?.parse()?.0));
    Ok(Scenario {
        request: simulator::request(&args.method, &args.path, &headers)?,
        body: text_or_file(&args.body)?,
        messages: text_or_file(&args.message)?.map(|message| vec![(Side::Request, message)]),
        response: text_or_file(&args.response)?.map(|body| Response::new(200, "application/json", body)),
        chunks: None,
        calls: calls.transpose()?.unwrap_or_default(),
        claims: match &args.token {
            Some(path) => Some(token_claims(path, limits)?),
            None => args.claims.as_deref().map_or(Ok(None), read_claims)?,
        },
    })
}

fn token_claims(path: &Path, limits: &Limits) -> Result<Map<String, Value>> {
    let token = read_token(path)?;
    let decoded = decode_token(token.as_bytes(), limits);
    Ok(decoded.map_err(|denial| anyhow!("{}: {}", path.display(), denial.message))?.1)
}

/// `null` stands for no token.
fn read_claims(path: &Path) -> Result<Option<Map<String, Value>>> {
    let file = Document::read(path)?;
    if file.text.trim() == "null" {
        return Ok(None);
    }
    match file.parse()?.0 {
        Value::Object(claims) => Ok(Some(claims)),
        Value::String(text) if text.contains("eyJ") => bail!("{} seems to hold a token; give it as --token", file.name),
        _ => bail!("{} must hold an object of claims", file.name),
    }
}

/// Reads a file that holds a token and nothing else.
pub fn read_token(path: &Path) -> Result<String> {
    // Otherwise the error for a missing file would print the token.
    let is_a_token = path.to_string_lossy().contains("eyJ") && !path.exists();
    ensure!(!is_a_token, "--token takes a file, or - for standard input, to keep tokens out of the shell's history");
    let file = Document::read(path)?;
    let token = file.text.trim();
    let is_alone = !token.is_empty() && token.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._~+/=".contains(&it));
    let help = "`jq -r .access_token` takes it from a token response";
    ensure!(is_alone, "{} must hold the token alone, without `Bearer` or quotes; {help}", file.name);
    Ok(token.to_owned())
}

fn text_or_file(argument: &Option<String>) -> Result<Option<Vec<u8>>> {
    let read = |text: &str| text.strip_prefix('@').map_or_else(|| Ok(text.into()), |path| files::read(Path::new(path)));
    argument.as_deref().map(read).transpose()
}
