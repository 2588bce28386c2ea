//! Filters a service's list by owner.

use super::item::Items;
use super::walk::{Pass, Walk};
use super::{Item, JsonFault, Owner, OwnerField};

/// Filters an array or a FeatureCollection as a stream of any length, holding at most one item.
///
/// Kept items are written byte for byte, and the white space between them is not. Nothing is written before an item
/// is kept or the list ends. A FeatureCollection keeps only `type`, `features` and `crs`, and one that is left empty
/// inside an array is removed. After a fault, every call returns that fault.
#[derive(Debug)]
pub struct ListFilter {
    field: OwnerField,
    walk: Walk,
}

/// How many items a filter has kept and removed.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Tally {
    pub kept: u64,
    pub removed: u64,
}

impl ListFilter {
    /// A filter for lists of id strings, objects, Features (owner in `properties`) and FeatureCollections.
    pub fn new(owner_field: &str, item_bytes: usize, depth: usize) -> Self {
        Self { field: OwnerField::named(owner_field), walk: Walk::new(Items::Mixed, item_bytes, depth) }
    }

    /// A filter for lists of objects that all have their owner at the top, Features included, as NGSI-LD entities
    /// do. Strings are removed, no item is taken for a collection, and a FeatureCollection keeps its `@context` too.
    pub fn flat(owner_field: &str, item_bytes: usize, depth: usize) -> Self {
        Self { field: OwnerField::named(owner_field), walk: Walk::new(Items::Flat, item_bytes, depth) }
    }

    /// Reads the next bytes and appends to `out` what may be passed on. `keep` is asked once for each item that has
    /// one string owner; other items are removed.
    pub fn push(
        &mut self,
        bytes: &[u8],
        keep: &mut dyn FnMut(&str) -> bool,
        out: &mut Vec<u8>,
    ) -> Result<(), JsonFault> {
        let keep = &mut |item: &Item<'_>| matches!(item.owner(), Owner::Id(id) if keep(&id));
        self.walk.push(bytes, &mut Pass { field: &self.field, keep, out })
    }

    /// Checks that the document has ended.
    pub fn finish(&mut self) -> Result<(), JsonFault> {
        self.walk.finish()
    }

    pub fn removed(&self) -> u64 {
        self.walk.tally().removed
    }
}

/// Filters a list that is in memory, as [`ListFilter::new`] does, but shows `keep` every item.
pub fn filter_whole(
    list: &[u8],
    field: &OwnerField,
    depth: usize,
    keep: &mut dyn FnMut(&Item<'_>) -> bool,
    out: &mut Vec<u8>,
) -> Result<Tally, JsonFault> {
    let mut walk = Walk::new(Items::Mixed, list.len(), depth);
    walk.push(list, &mut Pass { field, keep, out })?;
    walk.finish()?;
    Ok(walk.tally())
}
