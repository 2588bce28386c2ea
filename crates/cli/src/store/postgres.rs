//! A store in PostgreSQL, which several servers may share.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::Duration;

use anyhow::{Context, Result};
use postgres::config::SslMode;
use postgres::error::SqlState;
use postgres::types::ToSql;
use postgres::{Client, Config, NoTls, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::sql::{Access, Full, Parameter, Row, Sql};
use crate::web;

const PATIENCE: Duration = Duration::from_secs(5);

/// A stalled replica must not hold the lock for long, and a commit must not be acknowledged before it is on disk.
const SESSION: &str = "SET statement_timeout = '10s'; SET idle_in_transaction_session_timeout = '30s'; \
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// The lock's number is `postern` in ASCII.
const BEGIN_WRITING: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(31647739056321134)";

pub struct Postgres {
    client: Client,
    prepared: HashMap<&'static str, Statement>,
}

impl Postgres {
    pub fn connect(url: &str) -> Result<Self> {
        // Here `require` checks the certificate and its name.
        let mut config: Config = url.replace("sslmode=verify-full", "sslmode=require").parse()?;
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(PATIENCE);
        }
        config.tcp_user_timeout(PATIENCE).keepalives_idle(PATIENCE).keepalives_interval(PATIENCE);
        let mut client = match config.connect(MakeRustlsConnect::new(web::tls_settings()?)) {
            Err(error) if config.get_ssl_mode() == SslMode::Prefer && error.to_string().contains("TLS") => {
                config.connect(NoTls)?
            }
            connected => connected?,
        };
        client.batch_execute(SESSION)?;
        Ok(Self { client, prepared: HashMap::new() })
    }
}

impl Sql for Postgres {
    fn begin(&mut self, access: Access) -> Result<()> {
        Ok(self.client.batch_execute(match access {
            Access::Read => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
            Access::Write => BEGIN_WRITING,
        })?)
    }

    fn run(&mut self, statement: &'static str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>> {
        let prepared = match self.prepared.entry(statement) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(self.client.prepare(statement)?),
        };
        let values = parameters.iter().map(|parameter| match parameter {
            Parameter::Number(number) => number as &(dyn ToSql + Sync),
            Parameter::Text(text) => text,
        });
        let rows = match self.client.query(&*prepared, &values.collect::<Vec<_>>()) {
            Err(error) if error.code() == Some(&SqlState::DISK_FULL) => Err(error).context(Full),
            rows => Ok(rows?),
        };
        let read = |row: postgres::Row| {
            let text = |column| if column < row.len() { row.try_get(column) } else { Ok(None) };
            Ok(Row { number: row.try_get(0)?, texts: [text(1)?, text(2)?] })
        };
        rows?.into_iter().map(read).collect()
    }

    fn has_table(&mut self, name: &str) -> Result<bool> {
        let query = "SELECT 1::BIGINT FROM pg_tables WHERE schemaname = current_schema() AND tablename = $1::TEXT";
        Ok(!self.run(query, &[Parameter::Text(Some(name))])?.is_empty())
    }
}
