//! The subscriptions that a message from the hub may belong to, and what they may see of each item.

use std::rc::Rc;

use super::mask;
use super::rights::{ReadRights, any_rule};
use super::subscriber::Subscriber;
use super::tracker::{Subscription, SubscriptionId};
use crate::base::json::Owner;
use crate::models::deephub::DeepHubPolicy;
use crate::stream::{Item, ItemAction};

/// The rights of each subscription, without repeats. One subscription is enough, and it needs all of its own rights.
#[derive(Default)]
pub(super) struct Audience(Vec<Vec<Rc<ReadRights>>>);

impl Audience {
    /// With an `id` that subscription decides, and else any to the topic.
    pub fn of(live: &[Subscription<Subscriber>], topic: &str, id: Option<i64>) -> Self {
        // The subscription that an upgrade counts as has no id, so it takes those that no other has.
        let known = |id| live.iter().any(|live| live.id == id).then_some(id);
        let owner = id.map(|id| known(SubscriptionId::HostResponse(id)).unwrap_or(SubscriptionId::OfUpgrade));
        let mut audience: Vec<Vec<_>> = Vec::new();
        for live in live.iter().filter(|live| owner.is_none_or(|id| live.id == id)) {
            let rights = || live.subscribers.iter().map(|subscriber| &subscriber.rights);
            let place = audience.binary_search_by(|other| addresses(other).cmp(rights().map(Rc::as_ptr)));
            if let Some(place) = place.err().filter(|_| *live.topic == *topic) {
                audience.insert(place, rights().cloned().collect());
            }
        }
        Self(audience)
    }

    /// How many different sets of rights there are.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_unlimited(&self) -> bool {
        self.may(|rights| rights.items.is_unlimited())
    }

    pub fn decide(&self, item: &Item<'_>, policy: &DeepHubPolicy) -> ItemAction {
        let admits =
            |rights: &ReadRights| rights.items.admits(item) && (!item.is_lone() || any_rule(&rights.items).is_some());
        if !self.may(admits) {
            return ItemAction::Drop;
        }
        let reads = |rights: &ReadRights, id: Option<&str>| rights.items.judge_id(id).is_ok();
        let may_see = |owner: Owner<'_>, reads: &dyn Fn(&ReadRights, Option<&str>) -> bool| match owner {
            Owner::Id(id) => self.may(|rights| reads(rights, Some(&id)) && admits(rights)),
            Owner::Missing => self.may(|rights| reads(rights, None) && admits(rights)),
            Owner::Ambiguous => false,
        };
        match self.0.iter().flatten().next().map(|rights| &*rights.topic) {
            Some("collision_events") => mask::collision(item, |party| may_see(party, &reads)),
            Some("fence_events" | "fence_events:geojson") => {
                mask::fence_feature(item, |fence| may_see(fence, &|rights, id| rights.reads_fence(policy, id)))
            }
            _ => ItemAction::Keep,
        }
    }

    fn may(&self, allows: impl Fn(&ReadRights) -> bool) -> bool {
        self.0.iter().any(|subscription| subscription.iter().all(|rights| allows(rights)))
    }
}

impl PartialEq for Audience {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.0.iter().zip(&other.0).all(|(one, other)| addresses(one).eq(addresses(other)))
    }
}

fn addresses(rights: &[Rc<ReadRights>]) -> impl Iterator<Item = *const ReadRights> {
    rights.iter().map(Rc::as_ptr)
}
