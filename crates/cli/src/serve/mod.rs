//! `postern serve`: an HTTP server for what proxies poll. Each topic is a module with a router, merged here.

mod budget;
mod catalog;
mod connections;
mod executor;
mod folder;
mod health;
mod log;
mod platform;
mod publisher;
mod quota;
mod repository;
mod service;
mod state;
mod store_routes;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use catalog::Catalog;
use folder::Folder;
use log::Log;
use postern_engine::tools::ModelName;
use publisher::Publisher;
use state::State;
use tokio::signal::unix::{SignalKind, signal};

use crate::console::Console;
use crate::policy::Reader;
use crate::settings::Settings;
use crate::store::{self, origin, transfer};
use crate::{Exit, bundle};

/// Serve each policy in a folder as a bundle, and keep the rules of a management API
#[derive(clap::Args)]
#[command(
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true,
    after_help = "\
Examples:
  postern serve policies --key signing.pem
  postern serve policies --config envoy.yaml --store postern.db"
)]
pub struct Args {
    #[command(subcommand)]
    command: Option<StoreCommand>,
    /// Each .yaml, .yml, .json or .bundle file in it is served at /<file name>
    #[arg(required = true)]
    folder: Option<PathBuf>,
    /// The address and port to listen on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8181")]
    listen: String,
    /// Sign bundles with this RSA, EC or Ed25519 private key
    #[arg(long, value_name = "PEM_FILE")]
    key: Option<PathBuf>,
    /// The model of the files that name none [default: the configuration's, else deephub]
    #[arg(long, value_name = "M")]
    model: Option<ModelName>,
    /// The filter's configuration, or Envoy's with it inside. With `store` in it, the management API is served
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// How long a file must stay unchanged before it is served
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    settle: Duration,
    /// Where each policy's last good version and revision are kept [default: below ~/.local/state/postern]
    #[arg(long, value_name = "DIR", env = "POSTERN_STATE")]
    state: Option<PathBuf>,
    #[command(flatten)]
    location: store::Location,
}

#[derive(clap::Subcommand)]
enum StoreCommand {
    Export(transfer::ExportArgs),
    Import(transfer::ImportArgs),
    Accept(origin::AcceptArgs),
}

pub fn run(args: &Args, console: Console) -> Result<Exit> {
    match &args.command {
        Some(StoreCommand::Export(args)) => transfer::export(args, console),
        Some(StoreCommand::Import(args)) => transfer::import(args, console),
        Some(StoreCommand::Accept(args)) => origin::accept(args, console),
        None => serve_folder(args, args.folder.as_deref().context("name a folder")?, Log(console)),
    }
}

fn serve_folder(args: &Args, folder: &Path, log: Log) -> Result<Exit> {
    let settings = Settings::read(args.config.as_deref())?;
    let mut reader = Reader::new(None, settings.clone());
    reader.default_model = args.model.unwrap_or(reader.default_model);
    let key = args.key.as_deref().map(bundle::read_key).transpose()?;
    let catalog = Arc::new(Catalog::default());
    let publisher = Publisher::new(folder, reader, key, State::new(args.state.as_deref(), folder), log);
    let mut folder = Folder::new(folder, args.settle, publisher, catalog.clone(), log)?;
    let listener = TcpListener::bind(&args.listen).with_context(|| format!("cannot listen on {}", args.listen))?;
    let runtime = tokio::runtime::Runtime::new()?;
    let stop = runtime.block_on(async { stop_signal() })?;
    folder.load();
    let (rules, store) = store_routes::routes(&settings, &args.location.store, catalog.clone(), log)?.unzip();
    let routes =
        rules.unwrap_or_default().merge(health::routes(catalog.clone(), store)).merge(catalog::routes(catalog));
    let address = listener.local_addr()?;
    log.event("listening", format_args!("listening on http://{address}"), &[("address", address.to_string().into())]);
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let server = runtime.spawn(connections::serve(listener, routes, settings.config().limits.token_bytes, stop));
    // Compiled policies cannot change threads, and checking a large one must not hold up a request.
    while !server.is_finished() {
        folder.wait_and_poll();
    }
    runtime.block_on(server)?;
    log.event("stopped", "stopped", &[]);
    Ok(Exit::Yes)
}

fn stop_signal() -> Result<impl Future<Output = ()> + use<>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected seconds, from 0 to 3600")
}
