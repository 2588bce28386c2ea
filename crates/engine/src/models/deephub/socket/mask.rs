//! Takes out of an event what tells of a resource that the reader may not see.
//!
//! Each mask names the members that stay, so that one which a hub adds gives nothing away.

use crate::base::Owner;
use crate::base::json::Node;
use crate::stream::{Item, ItemAction};

/// Leaves only the `id` of each party that is not `visible`, and nothing from which its place follows.
pub(super) fn collision(item: &Item<'_>, visible: impl Fn(Owner<'_>) -> bool) -> ItemAction {
    let is_visible = |party: Node<'_>| visible(party.member("id").id());
    let parties = item.whole().member("collisions");
    if parties.elements().all(is_visible) && (parties.is_array() || visible(Owner::Missing)) {
        return ItemAction::Keep;
    }
    let mask_party = |party: Node<'_>| match is_visible(party) {
        true => ItemAction::Keep,
        false => ItemAction::Mask(party.map_members(|name, _| (name == "id").into())),
    };
    ItemAction::Mask(item.whole().map_members(|name, value| match name {
        "id" | "collision_type" | "collision_time" | "start_time" | "end_time" => ItemAction::Keep,
        "collisions" => ItemAction::Mask(value.map_elements(mask_party)),
        _ => ItemAction::Drop,
    }))
}

/// Leaves a Feature without geometry, unless its fence is `visible`.
pub(super) fn fence_feature(item: &Item<'_>, visible: impl Fn(Owner<'_>) -> bool) -> ItemAction {
    if !item.is_feature() || visible(item.fields().member("fence_id").id()) {
        return ItemAction::Keep;
    }
    ItemAction::Mask(item.whole().map_members(|name, _| match name {
        "type" | "id" | "properties" => ItemAction::Keep,
        // RFC 7946 wants the member in every Feature.
        "geometry" => ItemAction::Mask(b"null".into()),
        _ => ItemAction::Drop,
    }))
}
