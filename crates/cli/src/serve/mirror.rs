//! The management API's copy in memory of one collection of the store, and of its open intents.

use std::rc::Rc;

use postern_engine::tools::{AdminApi, Ledger, Page, Quoted, StoreConfig, StoredRules};
use serde_json::value::RawValue;

use super::quota::Quota;
use crate::console::log;
use crate::store::{Cursor, Origin, StoreError, Transaction};

pub struct Mirror {
    pub collection: String,
    api: Rc<dyn AdminApi>,
    pub quota: Quota,
    cursor: String,
    pub ledger: Ledger,
    ledger_cursor: String,
    /// The id of the store that the configuration belongs to.
    expected_origin: Option<String>,
    /// The store as it was last read.
    pub origin: Option<Origin>,
    /// The id of another store, from which a filter has shown that it holds rules.
    missed_origin: Option<String>,
}

impl Mirror {
    pub fn new(collection: String, api: Rc<dyn AdminApi>, settings: StoreConfig) -> Self {
        let (expected_origin, quota) = (settings.id.clone(), Quota::new(settings, api.clone()));
        let (cursor, ledger, ledger_cursor) = Default::default();
        Self {
            ledger,
            ledger_cursor,
            collection,
            quota,
            api,
            cursor,
            expected_origin,
            origin: None,
            missed_origin: None,
        }
    }

    /// The changes after a filter's `cursor`.
    pub fn page(&mut self, cursor: &str, transaction: &mut Transaction) -> Result<Page, StoreError> {
        let followed = Cursor::parse(cursor).filter(|cursor| cursor.anchor > 0).map(|cursor| cursor.origin);
        let origin = self.check_origin(followed, transaction)?;
        transaction.page(&origin, &self.collection, cursor)
    }

    pub fn ledger_collection(&self) -> String {
        self.collection.clone() + Ledger::SUFFIX
    }

    /// Once it is known that rules are missing, nobody is served: an empty store can allow more than a full one.
    fn check_origin(&mut self, followed: Option<String>, transaction: &mut Transaction) -> Result<Origin, StoreError> {
        let origin = transaction.origin()?;
        let is_missed = |id: &String| !origin.stands_for(id);
        self.missed_origin = self.missed_origin.take().into_iter().chain(followed).find(is_missed);
        self.origin = Some(origin.clone());
        let is_replaced = self.missed_origin.is_some() || self.expected_origin.as_ref().is_some_and(is_missed);
        if is_replaced { Err(StoreError::Replaced) } else { Ok(origin) }
    }

    /// Reads what has been written since the last time, by any server.
    pub fn catch_up(&mut self, transaction: &mut Transaction) -> Result<(), StoreError> {
        let origin = self.check_origin(None, transaction)?;
        follow(transaction, &origin, &self.collection, &mut self.cursor, |page| {
            if page.fresh {
                self.api.clear();
                self.quota.clear();
            }
            records(page).for_each(|(key, value)| self.quota.apply(key, value));
            apply(page, &mut *self.api.rules());
        })?;
        follow(transaction, &origin, &self.ledger_collection(), &mut self.ledger_cursor, |page| {
            if page.fresh {
                self.ledger = Ledger::default();
            }
            apply(page, &mut self.ledger);
        })
    }
}

/// Shows `take` each page after `cursor`.
fn follow(
    transaction: &mut Transaction,
    origin: &Origin,
    collection: &str,
    cursor: &mut String,
    mut take: impl FnMut(&Page),
) -> Result<(), StoreError> {
    loop {
        let page = transaction.page(origin, collection, cursor)?;
        take(&page);
        *cursor = page.cursor;
        if page.complete {
            return Ok(());
        }
    }
}

fn records(page: &Page) -> impl Iterator<Item = (&str, Option<&str>)> {
    page.changes.iter().map(|(key, value)| (key.as_str(), value.as_deref().map(RawValue::get)))
}

fn apply(page: &Page, rules: &mut dyn StoredRules) {
    for (key, value) in records(page) {
        if let Err(cause) = rules.apply(key, value) {
            log("unreadable", format_args!("the record {} grants nothing: {cause}", Quoted(key)), &[]);
        }
    }
}
