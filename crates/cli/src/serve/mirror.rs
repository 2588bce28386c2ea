//! The management API's copy in memory of one collection of the store.

use std::rc::Rc;

use postern_engine::tools::{AdminApi, Page, Quoted, StoreConfig};
use serde_json::value::RawValue;

use super::quota::Quota;
use crate::console::log;
use crate::store::{Cursor, Origin, StoreError, Transaction};

pub struct Mirror {
    pub collection: String,
    api: Rc<dyn AdminApi>,
    pub quota: Quota,
    cursor: String,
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
        Self { collection, quota, api, cursor: String::new(), expected_origin, origin: None, missed_origin: None }
    }

    /// The changes after a filter's `cursor`.
    pub fn page(&mut self, cursor: &str, transaction: &mut Transaction) -> Result<Page, StoreError> {
        let followed = Cursor::parse(cursor).filter(|cursor| cursor.anchor > 0).map(|cursor| cursor.origin);
        let origin = self.check_origin(followed, transaction)?;
        let mut page = transaction.page(&origin, &self.collection, cursor)?;
        if page.complete {
            if page.cursor != self.cursor {
                self.catch_up(transaction)?;
            }
            page.full = self.quota.full();
        }
        Ok(page)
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
        loop {
            let page = transaction.page(&origin, &self.collection, &self.cursor)?;
            if page.fresh {
                self.api.clear();
                self.quota.clear();
            }
            for (key, value) in &page.changes {
                let value = value.as_deref().map(RawValue::get);
                self.quota.apply(key, value);
                if let Err(cause) = self.api.rules().apply(key, value) {
                    log("unreadable", format_args!("the record {} grants nothing: {cause}", Quoted(key)), &[]);
                }
            }
            self.cursor = page.cursor;
            if page.complete {
                return Ok(());
            }
        }
    }
}
