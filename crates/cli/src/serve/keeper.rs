//! One collection of the store, and the model's copy of it in memory.

use anyhow::{Context, Result};
use postern_engine::model::ModelName;
use postern_engine::store::{Manager, Page, Write};
use postern_engine::text::Quoted;
use serde_json::value::RawValue;

use super::log::Log;
use crate::store::{Store, Transaction};

pub struct Keeper {
    store: Store,
    mirror: Mirror,
}

struct Mirror {
    model: ModelName,
    collection: String,
    manager: Box<dyn Manager>,
    cursor: String,
    log: Log,
}

impl Keeper {
    pub fn new(store: Store, model: ModelName, collection: String, log: Log) -> Result<Self> {
        Ok(Self { store, mirror: Mirror { model, collection, manager: empty(model)?, cursor: String::new(), log } })
    }

    pub fn page(&mut self, cursor: &str) -> Result<Page> {
        self.store.read(|transaction| transaction.page(&self.mirror.collection, cursor))
    }

    /// Runs `work` on the current rules. If it has writes, it runs again under the lock, and those are made.
    pub fn consult<T>(&mut self, work: impl Fn(&dyn Manager) -> (T, Vec<Write>)) -> Result<T> {
        let mirror = &mut self.mirror;
        self.store.read(|transaction| mirror.catch_up(transaction))?;
        let (result, writes) = work(&*mirror.manager);
        if writes.is_empty() {
            return Ok(result);
        }
        self.store.write(|transaction| {
            let (result, writes) =
                if mirror.catch_up(transaction)? { work(&*mirror.manager) } else { (result, writes) };
            transaction.apply(&mirror.collection, &writes).map(|()| result)
        })
    }
}

impl Mirror {
    /// Returns whether anything has changed.
    fn catch_up(&mut self, transaction: &mut Transaction<'_>) -> Result<bool> {
        let before = self.cursor.clone();
        loop {
            let page = transaction.page(&self.collection, &self.cursor)?;
            if page.fresh {
                self.manager = empty(self.model)?;
            }
            for (key, value) in &page.changes {
                if let Err(cause) = self.manager.apply(key, value.as_deref().map(RawValue::get)) {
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

fn empty(model: ModelName) -> Result<Box<dyn Manager>> {
    model.manager().with_context(|| format!("the model `{model}` stores no rules"))
}
