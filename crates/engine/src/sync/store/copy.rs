//! Stored rules in memory. They are only ever seen as the store held them at one moment.

use std::mem;

use serde_json::value::RawValue;

use super::{Change, Page, StoredRules};
use crate::base::Quoted;

#[derive(Default)]
pub struct RuleCopy<R> {
    /// `None` until a first copy is complete.
    pub(super) current: Option<R>,
    /// A new copy, which replaces `current` when its last page has come.
    next: Option<R>,
    /// Changes to `current` whose last page is still to come. Some of them alone could widen access.
    staged: Vec<Change>,
    status: CopyStatus,
}

#[derive(Default)]
pub struct CopyStatus {
    pub is_complete: bool,
    /// Counts the complete pages, which alone change the rules.
    pub version: u64,
}

/// A [`RuleCopy`] of any model's records.
pub trait DynCopy {
    fn status(&self) -> &CopyStatus;

    /// Takes the page after the last one, or a fresh one. `report` hears of records that the model cannot read.
    fn take(&mut self, page: Page, report: &mut dyn FnMut(String));
}

impl<R: StoredRules + Default> DynCopy for RuleCopy<R> {
    fn status(&self) -> &CopyStatus {
        &self.status
    }

    fn take(&mut self, page: Page, report: &mut dyn FnMut(String)) {
        if page.fresh {
            (self.next, self.staged) = (Some(R::default()), Vec::new());
        }
        match &mut self.next {
            Some(next) => apply(next, page.changes, report),
            None => self.staged.extend(page.changes),
        }
        if page.complete {
            self.current = self.next.take().or(self.current.take());
            if let Some(current) = &mut self.current {
                apply(current, mem::take(&mut self.staged), report);
            }
            self.status = CopyStatus { is_complete: self.current.is_some(), version: self.status.version + 1 };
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
