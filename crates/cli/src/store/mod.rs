//! The database of `postern serve`: records under keys, and the numbered changes that filters follow.

pub mod commands;
mod cursor;
pub mod export;
mod postgres;
mod schema;
mod sql;
mod sqlite;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, bail};
pub use cursor::Cursor;
use postern_engine::tools::{Escaped, PAGE_BYTES, Page, Write};
use serde_json::value::RawValue;
use sql::{Access, Sql};
use uuid::Uuid;

/// The SQLite file that is used where no other database is named.
pub const DEFAULT_FILE: &str = "postern.db";

/// The most changes in one page.
const PAGE_ROWS: i64 = 4000;

/// A reader that is further behind takes a fresh copy.
const REMEMBERED_CHANGES: i64 = 100_000;

const NEXT_SIZES: &str = "SELECT CAST(octet_length(key) + COALESCE(octet_length(value), 0) AS BIGINT) \
    FROM postern_records \
    WHERE collection = $1 AND sequence > $2 AND (value IS NOT NULL OR sequence > $3) ORDER BY sequence LIMIT $4";

const NEXT_CHANGES: &str = "SELECT sequence, key, value FROM postern_records \
    WHERE collection = $1 AND sequence > $2 AND (value IS NOT NULL OR sequence > $3) ORDER BY sequence LIMIT $4";

pub struct Store {
    location: String,
    /// `None` after a failure, until the next transaction connects again.
    connection: Option<Box<dyn Sql>>,
}

/// Is rolled back if it is dropped, since its connection is.
pub struct Transaction(Box<dyn Sql>);

/// Tells a store from one that was made in its place, which would take every rule from the filters that followed it.
#[derive(Clone)]
pub struct Origin {
    /// Random, and the same in every backup.
    pub id: String,
    /// The operator has said that this store replaces any other.
    pub is_accepted: bool,
}

impl Origin {
    /// Whether this store may serve those who expect the one with this id.
    pub fn stands_for(&self, id: &str) -> bool {
        self.is_accepted || self.id == id
    }
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the disk is full: {0:#}")]
    Full(anyhow::Error),
    /// The store is not the one that the configuration belongs to, or that the filters have followed.
    #[error("the rules were in another database: restore that, or run `postern serve import` or `accept`")]
    Replaced,
    #[error(transparent)]
    Other(#[from] anyhow::Error),
}

pub type Result<T> = std::result::Result<T, StoreError>;

impl StoreError {
    pub fn other(error: impl Into<anyhow::Error>) -> Self {
        Self::Other(error.into())
    }
}

impl Store {
    /// Migrates an older store. With `creates`, it makes one where there is none. Returns whether it did.
    pub fn open(location: &str, creates: bool) -> anyhow::Result<(Self, bool)> {
        if !is_url(location) && location.contains("password=") {
            bail!("the store looks like PostgreSQL's keywords; give it as a postgres:// URL");
        }
        let opened = connect(location, creates).and_then(|mut sql| Ok((schema::migrate(&mut *sql, creates)?, sql)));
        let (is_new, sql) = opened.with_context(|| format!("cannot open {}", describe(location)))?;
        Ok((Self { location: location.to_owned(), connection: Some(sql) }, is_new))
    }

    /// Sees the store as it was at one moment.
    pub fn read<T>(&mut self, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        self.transact(Access::Read, work)
    }

    /// Keeps all other writers out, in any replica. When this returns `Ok`, the writes are on disk.
    pub fn write<T>(&mut self, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        self.transact(Access::Write, work)
    }

    fn transact<T>(&mut self, access: Access, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        let mut sql = match self.connection.take().and_then(|mut known| known.begin(access).ok().map(|()| known)) {
            Some(known) => known,
            None => connect(&self.location, false).and_then(|mut new| new.begin(access).map(|()| new))?,
        };
        // Another replica may have migrated the store since it was opened.
        schema::check_current(&mut *sql)?;
        let mut transaction = Transaction(sql);
        let result = work(&mut transaction)?;
        transaction.0.run("COMMIT", &[])?;
        self.connection = Some(transaction.0);
        Ok(result)
    }
}

impl Transaction {
    pub fn origin(&mut self) -> Result<Origin> {
        let row = self.0.run("SELECT is_accepted, id FROM postern_origin", &[])?.pop();
        let (is_accepted, id, _) = row.context("its id is missing")?;
        Ok(Origin { is_accepted: is_accepted != 0, id: id.unwrap_or_default() })
    }

    fn accept(&mut self) -> Result<()> {
        self.0.run("UPDATE postern_origin SET is_accepted = 1", &[]).map(drop)
    }

    /// The changes after `cursor`, or the start of a fresh copy where that is empty or not of this store.
    pub fn page(&mut self, origin: &Origin, collection: &str, cursor: &str) -> Result<Page> {
        let (head, stamp) = self.head(collection)?;
        // The removals that a reader lacks may have been forgotten.
        let is_recent = |cursor: &Cursor| cursor.position.max(cursor.floor) >= head - REMEMBERED_CHANGES;
        let known = match Cursor::parse(cursor).filter(is_recent) {
            Some(cursor) if self.stamp_at(collection, cursor.anchor)?.as_ref() == Some(&cursor.stamp) => Some(cursor),
            _ => None,
        };
        let (mut position, floor) = known.as_ref().map_or((0, head), |cursor| (cursor.position, cursor.floor));
        let mut next = |query, count: i64| self.0.run(query, &[&collection, &position, &floor, &count]);
        // Sizes come first, so that no value is read that the page has no room for.
        let (sizes, mut bytes) = (next(NEXT_SIZES, PAGE_ROWS)?, 0);
        let fits = |(size, ..): &&sql::Row| {
            bytes += size;
            bytes - size < PAGE_BYTES as i64
        };
        let count = sizes.iter().take_while(fits).count() as i64;
        let rows = if count > 0 { next(NEXT_CHANGES, count)? } else { Vec::new() };
        let mut changes = Vec::new();
        for (sequence, key, value) in rows {
            // A damaged value goes out as a record that no model can read, and so grants nothing.
            let value = value.map(|text| RawValue::from_string(text).or_else(|_| RawValue::from_string("0".into())));
            changes.push((key.unwrap_or_default(), value.transpose().map_err(StoreError::other)?));
            position = sequence;
        }
        let complete = changes.len() == sizes.len() && count < PAGE_ROWS;
        let (position, floor) = if complete { (head, 0) } else { (position, floor) };
        let cursor = Cursor { position, floor, anchor: head, stamp, origin: origin.id.clone() }.to_string();
        Ok(Page { fresh: known.is_none(), complete, sequence: head as u64, cursor, changes })
    }

    pub fn apply(&mut self, collection: &str, writes: &[Write]) -> Result<()> {
        const SET: &str = "INSERT INTO postern_records (collection, key, value, sequence) VALUES ($1, $2, $3, $4) \
                           ON CONFLICT (collection, key) DO UPDATE SET value = $3, sequence = $4";
        const SET_ONCE: &str = "INSERT INTO postern_records (collection, key, value, sequence) VALUES ($1, $2, $3, $4) \
                                ON CONFLICT (collection, key) DO NOTHING";
        const ADD_COMMIT: &str = "INSERT INTO postern_commits (collection, sequence, stamp) VALUES ($1, $2, $3)";
        const FORGET_COMMITS: &str = "DELETE FROM postern_commits WHERE collection = $1 AND sequence < $2";
        const FORGET_REMOVALS: &str =
            "DELETE FROM postern_records WHERE collection = $1 AND sequence >= $2 AND sequence < $3 AND value IS NULL";
        if writes.is_empty() {
            return Ok(());
        }
        let (mut sequence, _) = self.head(collection)?;
        for write in writes {
            let (statement, key, value) = match write {
                Write::Set(key, value) => (SET, key, Some(value.to_string())),
                Write::SetOnce(key, value) => (SET_ONCE, key, Some(value.to_string())),
                Write::Remove(key) => (SET, key, None),
            };
            sequence += 1;
            self.0.run(statement, &[&collection, key, &value, &sequence])?;
        }
        let (stamp, forgotten) = (Uuid::new_v4().simple().to_string(), sequence - REMEMBERED_CHANGES);
        self.0.run(ADD_COMMIT, &[&collection, &sequence, &stamp])?;
        self.0.run(FORGET_COMMITS, &[&collection, &forgotten])?;
        self.0.run(FORGET_REMOVALS, &[&collection, &(forgotten - writes.len() as i64), &forgotten])?;
        Ok(())
    }

    /// Each record's key and value.
    fn records(&mut self, collection: &str) -> Result<BTreeMap<String, String>> {
        let query = "SELECT sequence, key, value FROM postern_records WHERE collection = $1 AND value IS NOT NULL";
        let rows = self.0.run(query, &[&collection])?;
        Ok(rows.into_iter().filter_map(|(_, key, value)| key.zip(value)).collect())
    }

    fn collections(&mut self) -> Result<Vec<String>> {
        let rows = self.0.run("SELECT MAX(sequence), collection FROM postern_commits GROUP BY collection", &[])?;
        Ok(rows.into_iter().filter_map(|(_, name, _)| name).collect())
    }

    /// The number and stamp of the latest change.
    fn head(&mut self, collection: &str) -> Result<(i64, String)> {
        let latest = "SELECT sequence, stamp FROM postern_commits WHERE collection = $1 ORDER BY sequence DESC LIMIT 1";
        let (sequence, stamp, _) = self.0.run(latest, &[&collection])?.pop().unwrap_or_default();
        Ok((sequence, stamp.unwrap_or_default()))
    }

    fn stamp_at(&mut self, collection: &str, sequence: i64) -> Result<Option<String>> {
        if sequence == 0 {
            return Ok(Some(String::new()));
        }
        let query = "SELECT sequence, stamp FROM postern_commits WHERE collection = $1 AND sequence = $2";
        Ok(self.0.run(query, &[&collection, &sequence])?.pop().and_then(|(_, stamp, _)| stamp))
    }
}

/// For messages, so without a URL's password.
pub fn describe(location: &str) -> String {
    if is_url(location) { "the PostgreSQL store".into() } else { format!("the store {}", Escaped(location)) }
}

fn connect(location: &str, creates: bool) -> anyhow::Result<Box<dyn Sql>> {
    Ok(match is_url(location) {
        true => Box::new(postgres::Postgres::connect(location)?),
        false => Box::new(sqlite::Sqlite::open(Path::new(location), creates)?),
    })
}

pub fn is_url(location: &str) -> bool {
    location.contains("://")
}
