//! Stored rules in memory. They are only ever seen as the store held them at one moment.

use std::any::Any;
use std::mem;
use std::rc::Rc;

use serde_json::value::RawValue;

use super::{Change, Full, Page, StoredRules};
use crate::base::text::Quoted;
use crate::models::Model;

pub struct RuleCopy {
    model: Rc<dyn Model>,
    whole: Option<Box<dyn StoredRules>>,
    /// A new copy, which replaces `whole` when its last page has come.
    growing: Option<Box<dyn StoredRules>>,
    /// Changes to `whole` whose last page is still to come. Some of them alone could widen access.
    staged: Vec<Change>,
    /// As the last complete page said.
    pub full: Full,
}

impl RuleCopy {
    pub fn new(model: Rc<dyn Model>) -> Self {
        Self { model, whole: None, growing: None, staged: Vec::new(), full: Full::default() }
    }

    /// `None` until a first copy is complete.
    pub fn rules<T: StoredRules>(&self) -> Option<&T> {
        (self.whole.as_deref()? as &dyn Any).downcast_ref()
    }

    pub fn is_whole(&self) -> bool {
        self.whole.is_some()
    }

    /// Takes the page after the last one, or a fresh one. `report` hears of records that the model cannot read.
    pub fn take(&mut self, page: Page, report: &mut dyn FnMut(String)) {
        if page.fresh {
            (self.growing, self.staged) = (self.model.stored_rules(), Vec::new());
        }
        match &mut self.growing {
            Some(growing) => apply(&mut **growing, page.changes, report),
            None => self.staged.extend(page.changes),
        }
        if page.complete {
            self.full = page.full;
            self.whole = self.growing.take().or(self.whole.take());
            if let Some(whole) = &mut self.whole {
                apply(&mut **whole, mem::take(&mut self.staged), report);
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
