//! The tables, their version, and the way from each version to the next.

use anyhow::{Result, ensure};
use uuid::Uuid;

use super::sql::{Access, Sql};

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
    for (migration, version) in MIGRATIONS.iter().zip(1_i64..).skip(found) {
        migration.iter().try_for_each(|statement| sql.run(statement, &[]).map(drop))?;
        sql.run("UPDATE postern_schema SET version = $1", &[&version])?;
    }
    if found == 0 {
        let id = Uuid::new_v4().simple().to_string();
        sql.run("INSERT INTO postern_origin (is_accepted, id) VALUES (0, $1)", &[&id])?;
    }
    sql.run("COMMIT", &[])?;
    Ok(found == 0)
}

pub fn check_current(sql: &mut dyn Sql) -> Result<()> {
    let is_current = version(sql)? == MIGRATIONS.len();
    ensure!(is_current, "the store is of an older version; start the server again to migrate it");
    Ok(())
}

fn version(sql: &mut dyn Sql) -> Result<usize> {
    let (row, newest) = (sql.run("SELECT version FROM postern_schema", &[])?.pop(), MIGRATIONS.len());
    let found = row.and_then(|(version, ..)| usize::try_from(version).ok()).unwrap_or(0);
    ensure!(found > 0, "its version is unreadable");
    ensure!(found <= newest, "it has version {found}, from a newer release; this one reads up to {newest}");
    Ok(found)
}
