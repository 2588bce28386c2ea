//! The item filter: a policy decides on each item of a list as it streams by.

use std::borrow::Cow;

use super::walk::{Framing, Walk};
use super::{Item, Shape};
use crate::base::json::{JsonError, OwnerField};

/// Filters an array or a FeatureCollection of any length, holding at most one item.
///
/// Kept items are written byte for byte, and the white space between them is not. Nothing is written before an item
/// is kept or the list ends. A FeatureCollection keeps only `type`, `features` and `crs` (and `@context`, for
/// entities), and one that is left empty inside an array is removed. After a fault, every call returns that fault.
#[derive(Debug)]
pub struct ItemFilter(Walk);

pub trait ItemPolicy {
    fn decide(&mut self, item: &Item<'_>) -> ItemAction;
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub enum ItemAction {
    Keep,
    Drop,
    /// This JSON value takes its place.
    Replace(Vec<u8>),
}

/// Bounds on one item. An item past either is removed unread, and the others stay.
#[derive(Clone, Copy, Debug)]
pub struct ItemLimits {
    pub bytes: usize,
    pub depth: usize,
}

/// What a filter has done with the items so far.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Tally {
    pub kept: u64,
    pub removed: u64,
    /// Those of the kept items that were masked.
    pub replaced: u64,
    /// Those of the removed items that were past a limit.
    pub skipped: u64,
}

impl ItemFilter {
    pub fn new(shape: Shape, field: OwnerField, limits: ItemLimits) -> Self {
        Self(Walk::new(Framing::Document, shape, field, limits))
    }

    /// Reads the next bytes, and appends to `out` what may be passed on.
    pub fn push(&mut self, bytes: &[u8], policy: &mut dyn ItemPolicy, out: &mut Vec<u8>) -> Result<(), JsonError> {
        self.0.push(bytes, policy, out).map(drop)
    }

    /// Checks that the document has ended.
    pub fn finish(&self) -> Result<(), JsonError> {
        self.0.finish()
    }

    pub fn tally(&self) -> Tally {
        self.0.tally()
    }

    /// How many bytes it holds now.
    pub fn held(&self) -> usize {
        self.0.held()
    }
}

impl<F: FnMut(&Item<'_>) -> ItemAction> ItemPolicy for F {
    fn decide(&mut self, item: &Item<'_>) -> ItemAction {
        self(item)
    }
}

impl ItemAction {
    /// What is left of `value`.
    pub(super) fn apply(self, value: &[u8]) -> Option<Cow<'_, [u8]>> {
        match self {
            Self::Keep => Some(Cow::Borrowed(value)),
            Self::Drop => None,
            Self::Replace(masked) => Some(Cow::Owned(masked)),
        }
    }
}

impl From<bool> for ItemAction {
    fn from(is_kept: bool) -> Self {
        if is_kept { Self::Keep } else { Self::Drop }
    }
}
