//! One collection of the store, and the management API's copy of it in memory.

use std::rc::Rc;
use std::sync::Arc;

use postern_engine::tools::{AdminApi, ModelName, Plan, Quoted, StoreConfig, collection};
use postern_engine::{Denial, Response};
use serde_json::value::RawValue;

use super::health::StoreHealth;
use super::log::Log;
use super::quota::{Limits, Quota};
use crate::store::origin::Origin;
use crate::store::{Cursor, Store, StoreError, Transaction};

pub struct RuleRepository {
    store: Store,
    mirror: Mirror,
    health: Arc<StoreHealth>,
}

struct Mirror {
    collection: String,
    api: Rc<dyn AdminApi>,
    quota: Quota,
    cursor: String,
    /// The id of another store, from which a filter has shown that it holds rules.
    missed_origin: Option<String>,
    log: Log,
}

impl RuleRepository {
    pub fn new(
        store: Store,
        api: Rc<dyn AdminApi>,
        model: ModelName,
        settings: &StoreConfig,
        health: Arc<StoreHealth>,
        log: Log,
    ) -> Self {
        let (collection, quota) = (collection(model, settings.name()), Quota::new(Limits::of(settings, &*api)));
        Self {
            store,
            health,
            mirror: Mirror { collection, api, quota, cursor: String::new(), missed_origin: None, log },
        }
    }

    /// The changes after `cursor`, as JSON.
    pub fn page(&mut self, cursor: &str) -> Result<Vec<u8>, StoreError> {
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
        serde_json::to_vec(&self.health.after_read(page)?).map_err(StoreError::other)
    }

    /// Reads what has been written since the last time, by any server.
    pub fn refresh(&mut self) -> Result<(), StoreError> {
        self.health.after_read(self.store.read(|transaction| self.mirror.catch_up(transaction)))
    }

    /// Runs `plan` on the current rules and makes its writes, all under the store's lock.
    pub fn commit(&mut self, plan: impl FnOnce(&Quota) -> Result<Plan, Denial>) -> Result<Response, Denial> {
        let outcome = self.store.write(|transaction| {
            self.mirror.catch_up(transaction)?;
            let plan = plan(&self.mirror.quota);
            plan.iter().try_for_each(|plan| transaction.apply(&self.mirror.collection, &plan.writes))?;
            Ok(plan)
        });
        // A transaction without writes does not show that the store takes them again.
        let wrote_nothing = outcome.as_ref().is_ok_and(|plan| plan.iter().all(|plan| plan.writes.is_empty()));
        let plan = if wrote_nothing { outcome } else { self.health.after_write(outcome) }?;
        plan.map(|plan| plan.response)
    }
}

impl Mirror {
    /// Once one filter has shown that rules are missing, nobody is served: an empty store can allow more than a full one.
    fn check_origin(
        &mut self,
        followed: Option<String>,
        transaction: &mut Transaction<'_>,
    ) -> Result<Origin, StoreError> {
        let origin = transaction.origin()?;
        let is_missed = |id: &String| !origin.is_accepted && *id != origin.id;
        self.missed_origin = self.missed_origin.take().into_iter().chain(followed).find(is_missed);
        if self.missed_origin.is_some() { Err(StoreError::Replaced) } else { Ok(origin) }
    }

    fn catch_up(&mut self, transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
        let origin = self.check_origin(None, transaction)?;
        loop {
            let page = transaction.page(&origin, &self.collection, &self.cursor)?;
            if page.fresh {
                self.api.clear();
                self.quota.clear();
            }
            for (key, value) in &page.changes {
                let value = value.as_deref().map(RawValue::get);
                self.quota.apply(key, value, &*self.api);
                if let Err(cause) = self.api.rules().apply(key, value) {
                    let message = format_args!("the record {} grants nothing: {cause}", Quoted(key));
                    self.log.event("unreadable", message, &[]);
                }
            }
            self.cursor = page.cursor;
            if page.complete {
                return Ok(());
            }
        }
    }
}
