//! A store in one SQLite file.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rusqlite::{Connection, ErrorCode, OpenFlags, params_from_iter};

use super::StoreError;
use super::sql::{Access, Parameter, Row, Sql};

pub struct Sqlite {
    connection: Connection,
    path: PathBuf,
    identity: (u64, u64),
}

impl Sqlite {
    pub fn open(path: &Path, creates: bool) -> Result<Self> {
        // An absolute path cannot be taken for `:memory:`.
        let path = path::absolute(path)?;
        if creates && !path.exists() {
            OpenOptions::new().append(true).create(true).mode(0o600).open(&path)?;
        }
        let identity = identity(&path)?;
        let connection = Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        connection.busy_timeout(Duration::from_secs(5))?;
        connection.pragma_update(None, "synchronous", "EXTRA")?;
        Ok(Self { connection, path, identity })
    }
}

impl Sql for Sqlite {
    fn begin(&mut self, access: Access) -> Result<()> {
        // Writes to a file that has been removed would succeed, and be lost.
        ensure!(identity(&self.path)? == self.identity, "the file has been replaced");
        let statement = match access {
            Access::Read => "BEGIN",
            Access::Write => "BEGIN IMMEDIATE",
        };
        Ok(self.run(statement, &[]).map(drop)?)
    }

    fn run(&mut self, statement: &'static str, parameters: &[&dyn Parameter]) -> Result<Vec<Row>, StoreError> {
        let rows = self.connection.prepare_cached(&statement.replace('$', "?")).and_then(|mut prepared| {
            let columns = prepared.column_count();
            let read = |row: &rusqlite::Row<'_>| {
                let text = |column| if column < columns { row.get(column) } else { Ok(None) };
                Ok((row.get(0)?, text(1)?, text(2)?))
            };
            prepared.query_map(params_from_iter(parameters), read)?.collect()
        });
        rows.map_err(|error| match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => StoreError::Full(error.into()),
            _ => StoreError::other(error),
        })
    }

    fn has_table(&mut self, name: &str) -> Result<bool> {
        Ok(!self.run("SELECT 1 FROM sqlite_master WHERE name = $1", &[&name])?.is_empty())
    }
}

fn identity(path: &Path) -> Result<(u64, u64)> {
    let file = fs::metadata(path).context("the store's file is missing")?;
    Ok((file.dev(), file.ino()))
}
