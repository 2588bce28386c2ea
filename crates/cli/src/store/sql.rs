//! The little that the store asks of a database, so that one set of statements serves both.

use anyhow::Result;

use super::StoreError;

pub trait Sql {
    fn begin(&mut self, access: Access) -> Result<()>;

    /// Parameters are `$1`, `$2` and so on. A query selects one number and then up to two texts.
    fn run(&mut self, statement: &'static str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>, StoreError>;

    fn has_table(&mut self, name: &str) -> Result<bool>;
}

#[derive(Clone, Copy)]
pub enum Access {
    Read,
    Write,
}

#[derive(Clone, Copy)]
pub enum Parameter<'a> {
    Number(i64),
    Text(Option<&'a str>),
}

pub struct Row {
    pub number: i64,
    pub texts: [Option<String>; 2],
}

impl Row {
    pub fn into_text(self) -> Option<String> {
        let [first, _] = self.texts;
        first
    }
}
