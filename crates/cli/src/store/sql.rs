//! The little that the store asks of a database, so that one set of statements serves both.

use anyhow::Result;

use super::StoreError;

pub trait Sql {
    fn begin(&mut self, access: Access) -> Result<()>;

    /// Parameters are `$1`, `$2` and so on.
    fn run(&mut self, statement: &'static str, parameters: &[&dyn Parameter]) -> Result<Vec<Row>, StoreError>;

    fn has_table(&mut self, name: &str) -> Result<bool>;
}

#[derive(Clone, Copy)]
pub enum Access {
    Read,
    Write,
}

/// A value that both drivers can send.
pub trait Parameter: rusqlite::ToSql + tokio_postgres::types::ToSql + Sync {}

impl<T: rusqlite::ToSql + tokio_postgres::types::ToSql + Sync> Parameter for T {}

/// A query selects one number and then up to two texts.
pub type Row = (i64, Option<String>, Option<String>);
