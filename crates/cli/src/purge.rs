//! `postern purge-user`: deletes the entities that a removed user owns, through a gateway with the `stellio` model.

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use postern_engine::tools::{Escaped, Quoted, path_segment};
use postern_engine::{Call, Response, Url};
use serde::Serialize;
use serde_json::{Value, json};

use crate::console::{Console, counted};
use crate::{Exit, explain, web};

const PAGE: usize = 100;

/// Stellio: list the entities that a removed user owns and, with --delete, delete them
#[derive(clap::Args)]
#[command(after_help = "Example:\n  postern purge-user 5f0c2a1e --gateway https://broker.example --token admin.jwt")]
pub struct Args {
    /// The user's `sub`
    subject: String,
    /// The guarded broker's URL, without /ngsi-ld/v1
    #[arg(long, value_name = "URL")]
    gateway: Url,
    /// A file with the JWT of a stellio-admin; - is standard input
    #[arg(long, value_name = "FILE")]
    token: PathBuf,
    /// [default: the default tenant]
    #[arg(long)]
    tenant: Option<String>,
    /// Delete them. Without this, nothing is changed
    #[arg(long)]
    delete: bool,
}

#[derive(Default, Serialize)]
struct Purge {
    dry_run: bool,
    owned: BTreeSet<String>,
    /// Those that the broker has but did not delete.
    failed: BTreeSet<String>,
}

pub fn run(args: &Args, console: Console) -> Result<Exit> {
    let token = explain::read_token(&args.token)?;
    let send = |method, path: &str, body: String| {
        let mut call = Call {
            method,
            body: body.into(),
            ..Call::get(args.gateway.join(&format!("/ngsi-ld/v1/{path}")), 60.0, 8 << 20)
        };
        call = call.header("authorization", &format!("Bearer {token}")).header("content-type", "application/json");
        args.tenant.iter().for_each(|tenant| call.headers.push("ngsild-tenant", tenant.as_str()));
        let Response { status, body, .. } =
            web::perform(&call).map_err(|error| anyhow!("{}: {error}", args.gateway))?;
        ensure!(
            (200..300).contains(&status),
            "{} answered {status}: {}",
            call.url,
            Quoted(&String::from_utf8_lossy(&body))
        );
        Ok(serde_json::from_slice::<Value>(&body).unwrap_or_default())
    };
    // Anyone else would get a part of the list, and take it for the whole.
    send("GET", "auth/subjects/users?limit=1", String::new())?;
    let mut purge = Purge { dry_run: !args.delete, ..Purge::default() };
    for offset in (0..).step_by(PAGE) {
        let query = format!(
            "auth/permissions?assignee={}&action=own&limit={PAGE}&offset={offset}",
            path_segment(&args.subject)
        );
        let page = send("GET", &query, String::new())?;
        let page = page.as_array().ok_or_else(|| anyhow!("{} sent no list of permissions", args.gateway))?;
        purge
            .owned
            .extend(page.iter().filter_map(|permission| permission.pointer("/target/id")?.as_str()).map(str::to_owned));
        if page.len() < PAGE {
            break;
        }
    }
    for ids in Vec::from_iter(purge.owned.iter().filter(|_| args.delete)).chunks(PAGE) {
        let outcome = send("POST", "entityOperations/delete", json!(ids).to_string())?;
        let is_gone = |error: &&Value| {
            error.pointer("/error/type").and_then(Value::as_str).is_some_and(|kind| kind.ends_with("/ResourceNotFound"))
        };
        let errors =
            outcome.get("errors").and_then(Value::as_array).into_iter().flatten().filter(|error| !is_gone(error));
        purge.failed.extend(errors.filter_map(|error| error.get("entityId")?.as_str()).map(str::to_owned));
    }
    console.result(&purge, &purge)?;
    Ok(purge.failed.is_empty().into())
}

impl fmt::Display for Purge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for id in &self.owned {
            writeln!(f, "{}{}", Escaped(id), if self.failed.contains(id) { " was not deleted" } else { "" })?;
        }
        let count = counted(self.owned.len() - self.owned.intersection(&self.failed).count(), "owned id");
        if self.dry_run {
            write!(f, "found {count}; nothing is deleted without --delete")
        } else {
            write!(f, "deleted {count}")
        }
    }
}
