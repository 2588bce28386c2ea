//! Tells a store from one that was made in its place, which would take every rule from the filters that followed it.

use anyhow::{Context, Result};
use serde_json::json;
use uuid::Uuid;

use super::sql::{Parameter, Sql};
use super::{Location, Store, StoreError, Transaction, describe};
use crate::Exit;
use crate::console::{Console, printable};

/// Let filters follow this store, although they hold the rules of another. The server may keep running
#[derive(clap::Args)]
#[command(after_help = "Example:\n  postern serve accept --store postern.db")]
pub struct AcceptArgs {
    #[command(flatten)]
    location: Location,
}

pub struct Origin {
    /// Random, and the same in every backup.
    pub id: String,
    /// The operator has said that this store replaces any other.
    pub is_accepted: bool,
}

pub fn accept(args: &AcceptArgs, console: Console) -> Result<Exit> {
    let location = &args.location.store;
    Store::open(location, false)?.0.write(|transaction| transaction.accept())?;
    console
        .result(&json!({ "accepted": true }), format_args!("filters will follow {}", printable(&describe(location))))?;
    Ok(Exit::Yes)
}

pub(super) fn create(sql: &mut dyn Sql) -> Result<(), StoreError> {
    let id = Uuid::new_v4().simple().to_string();
    sql.run("INSERT INTO postern_origin (is_accepted, id) VALUES (0, $1)", &[Parameter::Text(Some(&id))]).map(drop)
}

impl Transaction<'_> {
    pub fn origin(&mut self) -> Result<Origin, StoreError> {
        let row = self.0.run("SELECT is_accepted, id FROM postern_origin", &[])?.pop().context("its id is missing")?;
        Ok(Origin { is_accepted: row.number != 0, id: row.into_text().unwrap_or_default() })
    }

    pub(super) fn accept(&mut self) -> Result<(), StoreError> {
        self.0.run("UPDATE postern_origin SET is_accepted = 1", &[]).map(drop)
    }
}
