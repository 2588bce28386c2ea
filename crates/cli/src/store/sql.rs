//! The little that the store asks of a database, so that one set of statements serves both.

use std::fmt;

use anyhow::Result;

pub trait Sql {
    fn begin(&mut self, access: Access) -> Result<()>;

    /// Parameters are `$1`, `$2` and so on. A query selects one number and then up to two texts.
    fn run(&mut self, statement: &'static str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>>;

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

/// Marks an error that more room would mend.
#[derive(Debug)]
pub struct Full;

impl Row {
    pub fn into_text(self) -> Option<String> {
        let [first, _] = self.texts;
        first
    }
}

impl fmt::Display for Full {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the disk is full")
    }
}
