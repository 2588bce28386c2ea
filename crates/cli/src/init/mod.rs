//! `postern init`: a whole Envoy configuration, with the module beside it.

mod envoy;
mod hub;
mod kong;
mod plan;

use std::fs;
use std::net::SocketAddr;
use std::path::{self, PathBuf};

use anyhow::{Context, Result, ensure};
use kong::{KEY_FILE, KEY_VARIABLE};
use plan::{Note, Plan};
use postern_engine::Url;
use postern_engine::tools::ModelName;
use serde_json::json;

use crate::console::{self, printable, shell_word};
use crate::document::Document;
use crate::{configuration, files, module};

/// Write a working Envoy configuration, and put the filter beside it
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  postern init --upstream http://127.0.0.1:8081 --policy permissions.yaml --hub-config hub_config.yaml
  postern init --upstream http://api:8080 --policy permissions.yaml --issuer https://id.example/realms/a --audience api
  postern init --kong kong.yml --trusted-registry https://ar.example")]
pub struct Args {
    /// The service to guard
    #[arg(long, value_name = "URL", required_unless_present = "kong")]
    upstream: Option<Url>,
    /// The policy. It is checked, and written into the configuration
    #[arg(long, value_name = "FILE", required_unless_present_any = ["kong", "policy_url"])]
    policy: Option<PathBuf>,
    /// Poll the policy from here instead, so that edits take effect without a restart
    #[arg(long, value_name = "URL")]
    policy_url: Option<Url>,
    /// With --policy-url: how often [default: 5]
    #[arg(long, value_name = "SECONDS", requires = "policy_url")]
    poll_seconds: Option<u32>,
    /// [default: the one that the policy names, else deephub]
    #[arg(long, value_name = "M")]
    model: Option<ModelName>,
    /// The `iss` of the tokens. Its keys are found by discovery
    #[arg(long, value_name = "URL")]
    issuer: Option<String>,
    /// What a token's `aud` must name (with orchestra: its `azp`); may be repeated
    #[arg(long = "audience", value_name = "NAME")]
    audiences: Vec<String>,
    /// The issuer's key set, where that is on another host or there is no discovery
    #[arg(long, value_name = "URL")]
    jwks_url: Option<Url>,
    /// Carry over the settings of a DeepHub
    #[arg(long, value_name = "FILE", conflicts_with = "kong")]
    hub_config: Option<PathBuf>,
    /// Convert a Kong declarative file that uses the plugin ngsi-ishare-policies
    #[arg(long, value_name = "FILE", conflicts_with_all = ["policy", "policy_url", "issuer"])]
    kong: Option<PathBuf>,
    /// With --kong: the service to convert, where the plugin guards several
    #[arg(long, value_name = "NAME", requires = "kong")]
    service: Option<String>,
    /// With --kong: a registry that tokens may name; may be repeated
    #[arg(long = "trusted-registry", value_name = "ORIGIN", requires = "kong")]
    trusted_registries: Vec<Url>,
    /// With --kong: a path that receives notifications; may be repeated
    #[arg(long = "notification-path", value_name = "PATH", requires = "kong")]
    notification_paths: Vec<String>,
    /// With webtsm and stellio: where `postern serve` will listen
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:8181")]
    store_url: Url,
    /// With webtsm and stellio: only the policy file, and no management API
    #[arg(long, conflicts_with = "store_url")]
    no_store: bool,
    #[arg(long, value_name = "ADDRESS", default_value = "0.0.0.0:8080")]
    listen: SocketAddr,
    /// Serve TLS with this certificate chain
    #[arg(long, value_name = "PEM_FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    #[arg(long, value_name = "PEM_FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// TLS ends in front of Envoy, so believe x-forwarded-proto
    #[arg(long, conflicts_with = "tls_cert")]
    behind_tls_proxy: bool,
    /// The authorities for every https URL [default: the system's]
    #[arg(long, value_name = "PEM_FILE")]
    ca: Option<PathBuf>,
    /// An origin whose pages may call the service, or *; may be repeated
    #[arg(long = "cors-origin", value_name = "ORIGIN")]
    cors_origins: Vec<String>,
    /// Take this off each path, for the policy and for the service
    #[arg(long, value_name = "PATH", conflicts_with = "kong")]
    strip_prefix: Option<String>,
    /// Only log what would be refused
    #[arg(long)]
    audit: bool,
    /// Serve Envoy's admin pages, with the metrics, on this loopback port
    #[arg(long, value_name = "PORT")]
    admin_port: Option<u16>,
    /// The folder to write to
    #[arg(long, short, value_name = "FOLDER", default_value = ".")]
    output: PathBuf,
    /// Replace files that are there
    #[arg(long)]
    force: bool,
}

pub fn run(args: &mut Args) -> Result<()> {
    let (plan, folder) = (Plan::of(args)?, path::absolute(&args.output)?);
    let envoy = envoy::render(&plan, args, &folder.join("postern.wasm"))?;
    configuration::read(&Document::new("the new envoy.yaml", envoy.clone()))?;
    let module = module::bytes()?;
    let mut written = vec![("envoy.yaml", envoy.as_bytes(), plan.has_store), ("postern.wasm", &module, false)];
    written.extend(plan.private_key.as_ref().map(|key| (KEY_FILE, key.as_bytes(), true)));
    for (name, bytes, _) in &written {
        let path = args.output.join(name);
        let is_free = fs::symlink_metadata(&path).is_err() || fs::read(&path).is_ok_and(|there| there == *bytes);
        ensure!(is_free || args.force, "{} exists, so nothing was written; --force replaces it", path.display());
    }
    fs::create_dir_all(&folder).with_context(|| format!("cannot make the folder {}", args.output.display()))?;
    for (name, bytes, is_secret) in &written {
        (if *is_secret { files::write_secret } else { files::write })(&folder.join(name), bytes)?;
    }
    let word = |name: &str| shell_word(&args.output.join(name));
    let mut next = Vec::from_iter(plan.has_store.then(|| {
        let listen = format!("127.0.0.1:{}", args.store_url.port);
        format!("postern serve {} --config {} --listen {listen} &", word(""), word("envoy.yaml"))
    }));
    next.extend(plan.private_key.as_ref().map(|_| format!("export {KEY_VARIABLE}=\"$(cat {})\"", word(KEY_FILE))));
    next.push(format!("envoy -c {}", word("envoy.yaml")));
    let files: Vec<_> = written.iter().map(|(name, ..)| args.output.join(name).display().to_string()).collect();
    let line = |Note { key, done, needs_decision }: &Note| {
        format!("{}{key}: {}\n", if *needs_decision { "TO DECIDE " } else { "" }, printable(done))
    };
    let notes: String = plan.notes.iter().map(line).collect();
    let text = format!("{notes}wrote {}\nnow run:\n  {}", printable(&files.join(", ")), next.join("\n  "));
    console::result(&json!({ "files": files, "notes": plan.notes, "next": next }), text)
}
