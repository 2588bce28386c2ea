//! Stored rules in memory. They are only ever seen as the store held them at one moment.

use std::any::Any;
use std::mem;

use serde_json::value::RawValue;

use super::{Change, Full, Page, StoredRules};
use crate::base::text::Quoted;

/// Makes an empty index of the model's records.
pub(super) type RulesFactory = Box<dyn Fn() -> Option<Box<dyn StoredRules>>>;

pub(super) struct RuleCopy {
    factory: RulesFactory,
    current: Option<Box<dyn StoredRules>>,
    /// A new copy, which replaces `current` when its last page has come.
    next: Option<Box<dyn StoredRules>>,
    /// Changes to `current` whose last page is still to come. Some of them alone could widen access.
    staged: Vec<Change>,
    /// As the last complete page said.
    pub full: Full,
    /// Counts the complete pages, which alone change `current`.
    pub version: u64,
}

impl RuleCopy {
    pub fn new(factory: RulesFactory) -> Self {
        Self { factory, current: None, next: None, staged: Vec::new(), full: Full::default(), version: 0 }
    }

    /// `None` until a first copy is complete.
    pub fn rules<T: StoredRules>(&self) -> Option<&T> {
        (self.current.as_deref()? as &dyn Any).downcast_ref()
    }

    pub fn is_complete(&self) -> bool {
        self.current.is_some()
    }

    /// Takes the page after the last one, or a fresh one. `report` hears of records that the model cannot read.
    pub fn take(&mut self, page: Page, report: &mut dyn FnMut(String)) {
        if page.fresh {
            (self.next, self.staged) = ((self.factory)(), Vec::new());
        }
        match &mut self.next {
            Some(next) => apply(&mut **next, page.changes, report),
            None => self.staged.extend(page.changes),
        }
        if page.complete {
            (self.full, self.version) = (page.full, self.version + 1);
            self.current = self.next.take().or(self.current.take());
            if let Some(current) = &mut self.current {
                apply(&mut **current, mem::take(&mut self.staged), report);
            }
        }
    }
}

fn apply(rules: &mut dyn StoredRules, changes: Vec<Change>, report: &mut dyn FnMut(String)) {
    for (key, value) in changes {
        if let Err(cause) = rules.apply(&key, value.as_deref().map(RawValue::get)) {
            report(format!("the record {} grants nothing: {cause}", Quoted(&key)));
        }
    }
}
