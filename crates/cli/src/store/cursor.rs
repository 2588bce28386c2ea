//! Where a reader stands in a collection's changes.

use std::fmt;

pub struct Cursor {
    /// The last change that the reader has.
    pub position: i64,
    /// During a fresh copy: removals up to here are of records that the reader never had.
    pub floor: i64,
    /// The latest change when the cursor was made, and its random stamp. A restored store knows no such pair.
    pub anchor: i64,
    pub stamp: String,
    /// The id of the store.
    pub origin: String,
}

impl Cursor {
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.splitn(5, '.');
        let mut number = || parts.next()?.parse().ok();
        let (position, floor, anchor) = (number()?, number()?, number()?);
        Some(Self { position, floor, anchor, stamp: parts.next()?.to_owned(), origin: parts.next()?.to_owned() })
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}.{}.{}", self.position, self.floor, self.anchor, self.stamp, self.origin)
    }
}
