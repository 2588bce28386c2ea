//! One collection of the store, and the model's copy of it in memory.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use postern_engine::base::text::Quoted;
use postern_engine::models::ModelName;
use postern_engine::sync::store::{AdminApi, Page, Write};
use serde_json::value::RawValue;

use super::health::StoreHealth;
use super::log::Log;
use super::quota::{Limits, Quota};
use crate::store::origin::{Origin, Replaced};
use crate::store::{Cursor, Store, Transaction};

pub struct RuleRepository {
    store: Store,
    mirror: Mirror,
    health: Arc<StoreHealth>,
}

struct Mirror {
    model: ModelName,
    collection: String,
    manager: Box<dyn AdminApi>,
    quota: Quota,
    cursor: String,
    /// The id of another store, from which a filter has shown that it holds rules.
    missed_origin: Option<String>,
    log: Log,
}

impl RuleRepository {
    pub fn new(
        store: Store,
        model: ModelName,
        collection: String,
        limits: Limits,
        health: Arc<StoreHealth>,
        log: Log,
    ) -> Result<Self> {
        Ok(Self {
            store,
            health,
            mirror: Mirror {
                model,
                collection,
                manager: empty(model)?,
                quota: Quota::new(limits),
                cursor: String::new(),
                missed_origin: None,
                log,
            },
        })
    }

    pub fn page(&mut self, cursor: &str) -> Result<Page> {
        let followed = Cursor::parse(cursor).filter(|cursor| cursor.anchor > 0).map(|cursor| cursor.origin);
        let page = self.store.read(|transaction| {
            let origin = self.mirror.check_origin(followed, transaction)?;
            let mut page = transaction.page(&origin, &self.mirror.collection, cursor)?;
            if page.complete {
                if page.cursor != self.mirror.cursor {
                    self.mirror.catch_up(transaction)?;
                }
                page.full = self.mirror.quota.full();
            }
            Ok(page)
        });
        self.health.after_read(page)
    }

    /// Takes up what other servers have written, and so finds out whether the store answers.
    pub fn refresh(&mut self) -> Result<()> {
        self.health.after_read(self.store.read(|transaction| self.mirror.catch_up(transaction).map(drop)))
    }

    /// Runs `work` on the current rules. If it has writes, it runs again under the lock, and those are made.
    pub fn consult<T>(&mut self, work: impl Fn(&dyn AdminApi, &Quota) -> (T, Vec<Write>)) -> Result<T> {
        self.refresh()?;
        let mirror = &mut self.mirror;
        let (result, writes) = work(&*mirror.manager, &mirror.quota);
        if writes.is_empty() {
            return Ok(result);
        }
        self.health.after_write(self.store.write(|transaction| {
            let (result, writes) =
                if mirror.catch_up(transaction)? { work(&*mirror.manager, &mirror.quota) } else { (result, writes) };
            transaction.apply(&mirror.collection, &writes).map(|()| result)
        }))
    }
}

impl Mirror {
    /// Once one filter has shown that rules are missing, nobody is served: an empty store can allow more than a full one.
    fn check_origin(&mut self, followed: Option<String>, transaction: &mut Transaction<'_>) -> Result<Origin> {
        let origin = transaction.origin()?;
        let is_missed = |id: &String| !origin.is_accepted && *id != origin.id;
        self.missed_origin = self.missed_origin.take().into_iter().chain(followed).find(is_missed);
        ensure!(self.missed_origin.is_none(), Replaced);
        Ok(origin)
    }

    /// Returns whether anything has changed.
    fn catch_up(&mut self, transaction: &mut Transaction<'_>) -> Result<bool> {
        let origin = self.check_origin(None, transaction)?;
        let before = self.cursor.clone();
        loop {
            let page = transaction.page(&origin, &self.collection, &self.cursor)?;
            if page.fresh {
                self.manager = empty(self.model)?;
                self.quota.clear();
            }
            for (key, value) in &page.changes {
                let value = value.as_deref().map(RawValue::get);
                self.quota.apply(key, value, &*self.manager);
                if let Err(cause) = self.manager.apply(key, value) {
                    self.log.event(
                        "unreadable",
                        format_args!("the record {} grants nothing: {cause}", Quoted(key)),
                        &[],
                    );
                }
            }
            self.cursor = page.cursor;
            if page.complete {
                return Ok(self.cursor != before);
            }
        }
    }
}

fn empty(model: ModelName) -> Result<Box<dyn AdminApi>> {
    model.manager().with_context(|| format!("the model `{model}` stores no rules"))
}
