//! The tables, their version, and the way from each version to the next.

use anyhow::{Result, bail, ensure};

use super::origin;
use super::sql::{Access, Parameter, Sql};

/// Entry N leads from version N to N + 1. A released entry never changes.
const MIGRATIONS: &[&[&str]] = &[&[
    "CREATE TABLE postern_schema (version BIGINT NOT NULL)",
    "INSERT INTO postern_schema (version) VALUES (0)",
    "CREATE TABLE postern_origin (is_accepted BIGINT NOT NULL, id TEXT NOT NULL)",
    // A removed record keeps its key, with a null value, so that filters learn of the removal.
    "CREATE TABLE postern_records (
        collection TEXT NOT NULL, key TEXT NOT NULL, value TEXT, sequence BIGINT NOT NULL, PRIMARY KEY (collection, key)
    )",
    "CREATE UNIQUE INDEX postern_records_by_sequence ON postern_records (collection, sequence)",
    "CREATE TABLE postern_commits (
        collection TEXT NOT NULL, sequence BIGINT NOT NULL, stamp TEXT NOT NULL, PRIMARY KEY (collection, sequence)
    )",
]];

/// Brings the store up to date in one transaction. Returns whether there was none before.
pub fn migrate(sql: &mut dyn Sql, creates: bool) -> Result<bool> {
    sql.begin(Access::Write)?;
    let found = if sql.has_table("postern_schema")? { version(sql)? } else { 0 };
    ensure!(found > 0 || creates, "it holds no Postern store");
    for (migration, version) in MIGRATIONS.iter().zip(1..).skip(found) {
        migration.iter().try_for_each(|statement| sql.run(statement, &[]).map(drop))?;
        sql.run("UPDATE postern_schema SET version = $1", &[Parameter::Number(version)])?;
    }
    if found == 0 {
        origin::create(sql)?;
    }
    sql.run("COMMIT", &[])?;
    Ok(found == 0)
}

pub fn check_current(sql: &mut dyn Sql) -> Result<()> {
    ensure!(
        version(sql)? == MIGRATIONS.len(),
        "the store is of an older version; start the server again to migrate it"
    );
    Ok(())
}

fn version(sql: &mut dyn Sql) -> Result<usize> {
    let newest = MIGRATIONS.len();
    match sql.run("SELECT version FROM postern_schema", &[])?.first().and_then(|row| row.number.try_into().ok()) {
        Some(found) if found > newest => {
            bail!("it has version {found}, from a newer release; this one reads up to {newest}")
        }
        Some(found @ 1..) => Ok(found),
        _ => bail!("its version is unreadable"),
    }
}
