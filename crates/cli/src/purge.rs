//! `postern purge-user`: deletes the entities that a removed user owns, through a gateway with the `stellio` model.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use postern_engine::tools::{Escaped, Quoted, path_segment};
use postern_engine::{Call, Response, Url};
use serde_json::{Value, json};

use crate::console::{self, counted};
use crate::{explain, web};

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

pub fn run(args: &Args) -> Result<bool> {
    let authorization = format!("Bearer {}", explain::read_token(&args.token)?);
    let send = |method, path: &str, body: String| {
        let url = args.gateway.join(&format!("/ngsi-ld/v1/{path}"));
        let call = Call { method, body: body.into(), ..Call::get(url, 60.0, 8 << 20) };
        let mut call = call.header("authorization", &authorization).header("content-type", "application/json");
        args.tenant.iter().for_each(|tenant| call.headers.push("ngsild-tenant", tenant.as_str()));
        let Response { status, body, .. } =
            web::perform(&call).map_err(|error| anyhow!("{}: {error}", args.gateway))?;
        let text = String::from_utf8_lossy(&body);
        ensure!((200..300).contains(&status), "{} responded with {status}: {}", call.url, Quoted(&text));
        Ok(serde_json::from_slice::<Value>(&body).unwrap_or_default())
    };
    // Anyone else would get a part of the list, and take it for the whole.
    send("GET", "auth/subjects/users?limit=1", String::new())?;
    let (mut owned, mut failed) = (BTreeSet::new(), BTreeSet::new());
    let permissions = format!("auth/permissions?assignee={}&action=own&limit={PAGE}", path_segment(&args.subject));
    for offset in (0..).step_by(PAGE) {
        let page = send("GET", &format!("{permissions}&offset={offset}"), String::new())?;
        let page = page.as_array().with_context(|| format!("{} sent no list of permissions", args.gateway))?;
        owned.extend(page.iter().filter_map(|permission| text_at(permission, "/target/id")));
        if page.len() < PAGE {
            break;
        }
    }
    for ids in Vec::from_iter(owned.iter().filter(|_| args.delete)).chunks(PAGE) {
        let outcome = send("POST", "entityOperations/delete", json!(ids).to_string())?;
        let errors = outcome.get("errors").and_then(Value::as_array).into_iter().flatten();
        let is_gone = |error| text_at(error, "/error/type").is_some_and(|kind| kind.ends_with("/ResourceNotFound"));
        failed.extend(errors.filter(|error| !is_gone(error)).filter_map(|error| text_at(error, "/entityId")));
    }
    let line = |id: &String| format!("{}{}\n", Escaped(id), if failed.contains(id) { " was not deleted" } else { "" });
    let lines: String = owned.iter().map(line).collect();
    let count = counted(owned.difference(&failed).count(), "owned id");
    let summary = if args.delete {
        format!("deleted {count}")
    } else {
        format!("found {count}; nothing is deleted without --delete")
    };
    console::result(&json!({ "dry_run": !args.delete, "owned": owned, "failed": failed }), lines + &summary)?;
    Ok(failed.is_empty())
}

fn text_at(value: &Value, pointer: &str) -> Option<String> {
    value.pointer(pointer)?.as_str().map(str::to_owned)
}
