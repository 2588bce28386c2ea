//! Filters a service's list by owner.

use super::{Item, ItemAction, ItemFilter, ItemLimits, JsonFault, Owner, OwnerField, Shape, Tally};

#[derive(Debug)]
pub struct ListFilter(ItemFilter);

impl ListFilter {
    pub fn flat(owner_field: &str, bytes: usize, depth: usize) -> Self {
        Self(ItemFilter::new(Shape::Entities, OwnerField::named(owner_field), ItemLimits { bytes, depth }))
    }

    pub fn push(
        &mut self,
        bytes: &[u8],
        keep: &mut dyn FnMut(&str) -> bool,
        out: &mut Vec<u8>,
    ) -> Result<(), JsonFault> {
        let policy = &mut |item: &Item<'_>| ItemAction::from(matches!(item.owner(), Owner::Id(id) if keep(&id)));
        self.0.push(bytes, policy, out)
    }

    pub fn finish(&mut self) -> Result<(), JsonFault> {
        self.0.finish()
    }

    pub fn removed(&self) -> u64 {
        self.0.tally().removed
    }
}

pub fn filter_whole(
    list: &[u8],
    field: &OwnerField,
    depth: usize,
    keep: &mut dyn FnMut(&Item<'_>) -> bool,
    out: &mut Vec<u8>,
) -> Result<Tally, JsonFault> {
    let mut filter = ItemFilter::new(Shape::GeoJsonOrPlain, field.clone(), ItemLimits { bytes: list.len(), depth });
    filter.push(list, &mut |item: &Item<'_>| ItemAction::from(keep(item)), out)?;
    filter.finish().map(|()| filter.tally())
}
