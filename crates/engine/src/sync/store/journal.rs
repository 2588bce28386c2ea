//! The pages fetched since the last fresh copy began, kept where all workers see them.
//!
//! A writer claims a page's number by compare-and-swap on the head, and then fills the page's slot.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::Page;
use crate::base::{Platform, Version};
use crate::sync::SharedValue;

/// What a slot costs the host, beyond its bytes.
const SLOT_WEIGHT: u64 = 256;

/// Changes may weigh this much more than the copy that they follow, before a fresh copy takes their place.
const SLACK: u64 = 4 << 20;

#[derive(Clone, Default, Deserialize, Serialize)]
pub(super) struct Head {
    /// Tells this copy's pages from those of earlier ones in the same slots.
    pub copy: u64,
    pub pages: u64,
    /// Empty where the next page must be a fresh one.
    pub cursor: String,
    pub sequence: u64,
    pub complete: bool,
    weight: u64,
    /// The weight when the copy was first complete.
    first_weight: Option<u64>,
    #[serde(skip)]
    version: Option<Version>,
}

impl Head {
    pub fn is_overgrown(&self) -> bool {
        self.first_weight.is_some_and(|first| self.weight > 2 * first + SLACK)
    }
}

pub(super) struct Journal {
    key: String,
    pub head: SharedValue<Head>,
    platform: Rc<dyn Platform>,
}

impl Journal {
    /// The journal that all configurations with this source share. Only [`SharedValue::create`] makes its head.
    pub fn at(source: &str, platform: &Rc<dyn Platform>) -> Self {
        let key = format!("postern.{source}.journal");
        Self { head: SharedValue::at(key.clone(), platform), key, platform: platform.clone() }
    }

    /// Drops every page, so that the next fetch takes a fresh copy.
    pub fn clear(&self) {
        let head = self.head();
        if head.pages > 0 && self.swap(&Head { copy: head.copy + 1, version: head.version, ..Head::default() }) {
            (0..head.pages).for_each(|number| self.vacate(head.copy, number));
        }
    }

    pub fn head(&self) -> Head {
        let (head, version) = self.head.load();
        Head { version, ..head }
    }

    /// Adds `page`, whose text is `bytes`, unless another has been added since the head was `seen`.
    pub fn append(&self, seen: &Head, page: &Page, bytes: &[u8]) -> bool {
        let mut head = seen.clone();
        if page.fresh {
            // By the clock, so that a head which the host has evicted does not start at a number in use.
            let copy = ((self.platform.now().0 * 1e3) as u64).max(seen.copy.saturating_add(1));
            head = Head { copy, version: seen.version, ..Head::default() };
        }
        let number = head.pages;
        (head.pages, head.cursor, head.sequence) = (number + 1, page.cursor.clone(), page.sequence);
        (head.complete, head.weight) = (page.complete, head.weight + bytes.len() as u64 + SLOT_WEIGHT);
        head.first_weight = head.first_weight.or(page.complete.then_some(head.weight));
        if !self.swap(&head) {
            return false;
        }
        self.platform.shared_data().write(&self.slot(number), &[bytes, &head.copy.to_le_bytes()].concat());
        if page.fresh {
            (1..seen.pages).for_each(|number| self.vacate(seen.copy, number));
        }
        true
    }

    /// `None` for a page that is claimed but not yet written, or that the host has evicted.
    pub fn page(&self, copy: u64, number: u64) -> Option<Page> {
        let (bytes, _) = self.platform.shared_data().read(&self.slot(number))?;
        serde_json::from_slice(bytes.strip_suffix(&copy.to_le_bytes())?).ok()
    }

    pub fn ask_for_fresh_copy(&self, seen: &Head) {
        self.swap(&Head { cursor: String::new(), ..seen.clone() });
    }

    fn swap(&self, head: &Head) -> bool {
        self.head.store(head, head.version)
    }

    /// Hosts cannot remove an entry.
    fn vacate(&self, copy: u64, number: u64) {
        let (shared_data, slot) = (self.platform.shared_data(), self.slot(number));
        if let Some((_, version)) = shared_data.read(&slot).filter(|(bytes, _)| bytes.ends_with(&copy.to_le_bytes())) {
            shared_data.replace(&slot, b"-", Some(version));
        }
    }

    fn slot(&self, number: u64) -> String {
        format!("{}.{number}", self.key)
    }
}
