//! The `postern` command. Each subcommand is a module with its `Args` and a `run`.

mod bundle;
mod check;
mod console;
mod diff;
mod document;
mod explain;
mod files;
mod init;

mod module;
mod policy;
mod proxy;
mod purge;
mod schema;
mod serve;
mod settings;
mod simulator;
mod store;
mod test;
mod web;

use std::env;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use console::Console;

/// Tools for the policies and the configuration of the Postern filter.
#[derive(Parser)]
#[command(name = "postern", version, after_help = AFTER_HELP)]
struct Call {
    #[command(subcommand)]
    command: Command,
    /// Print the result as JSON
    #[arg(long, global = true, display_order = 900)]
    json: bool,
}

const AFTER_HELP: &str = "\
Example:
  postern check permissions.yaml

Exit status: 0 for yes, 1 for no, 2 for a wrong call or an unreadable file.";

#[derive(Subcommand)]
enum Command {
    Init(Box<init::Args>),
    Check(check::Args),
    Explain(explain::Args),
    Test(test::Args),
    Diff(diff::Args),
    Schema(schema::Args),
    Bundle(bundle::Args),
    PublicKey(bundle::PublicKeyArgs),
    Serve(serve::Args),
    PurgeUser(purge::Args),
}

/// The exit status of a command that ran to its end.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Exit {
    Yes = 0,
    No = 1,
}

impl From<bool> for Exit {
    fn from(yes: bool) -> Self {
        if yes { Self::Yes } else { Self::No }
    }
}

fn main() -> ExitCode {
    let call = Call::try_parse().unwrap_or_else(|error| {
        // clap repeats a wrong argument as it is, and that may be a file's name.
        let escaped = env::args_os().map(|argument| console::printable(&argument.to_string_lossy()));
        Call::try_parse_from(escaped).err().unwrap_or(error).exit()
    });
    let console = Console { json: call.json };
    match run(call.command, console) {
        Ok(exit) => ExitCode::from(exit as u8),
        Err(error) => {
            console.fail(&error);
            ExitCode::from(2)
        }
    }
}

fn run(command: Command, console: Console) -> Result<Exit> {
    match command {
        Command::Init(args) => init::run(&args, console),
        Command::Diff(args) => diff::run(&args, console),
        Command::Schema(args) => schema::run(&args, console),
        Command::Check(args) => check::run(&args, console),
        Command::Explain(args) => explain::run(&args, console),
        Command::Test(args) => test::run(&args, console),
        Command::Bundle(args) => bundle::run(&args, console),
        Command::PublicKey(args) => bundle::print_public_key(&args, console),
        Command::Serve(args) => serve::run(&args, console),
        Command::PurgeUser(args) => purge::run(&args, console),
    }
}
