//! The subscriptions that a message from the hub may belong to, and what they may see of each item.

use std::rc::Rc;

use super::mask;
use super::subscriber::Subscriber;
use super::tracker::{Subscription, SubscriptionId};
use crate::base::Owner;
use crate::rules::{Entitlements, Evaluator, RuleSet};
use crate::stream::{Item, ItemAction};

/// The entitlements of each subscription, without repeats. One subscription is enough, and all of its own must agree.
pub(super) struct Recipients(Vec<Vec<Rc<Entitlements>>>);

impl Recipients {
    /// With an `id` that subscription decides, and else any to the topic.
    pub fn of(live: &[Subscription<Subscriber>], topic: &str, id: Option<i64>) -> Self {
        // The subscription that an upgrade counts as has no id, so it takes those that no other has.
        let known = |id| live.iter().any(|live| live.id == id).then_some(id);
        let owner = id.map(|id| known(SubscriptionId::Assigned(id)).unwrap_or(SubscriptionId::OfUpgrade));
        let mut recipients: Vec<Vec<_>> = Vec::new();
        for live in live.iter().filter(|live| owner.is_none_or(|id| live.id == id)) {
            let entitlements = || live.subscribers.iter().map(|subscriber| &subscriber.entitlements);
            let place = recipients.binary_search_by(|other| addresses(other).cmp(entitlements().map(Rc::as_ptr)));
            if let Some(place) = place.err().filter(|_| *live.topic == *topic) {
                recipients.insert(place, entitlements().cloned().collect());
            }
        }
        Self(recipients)
    }

    /// How many different sets of entitlements there are.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_unlimited(&self) -> bool {
        self.may(|entitlements| entitlements.is_unlimited())
    }

    pub fn decide(&self, item: &Item<'_>, policy: &RuleSet) -> ItemAction {
        let admits = |entitlements: &Entitlements| {
            entitlements.admits(item) && (!item.is_lone || entitlements.any_rule().is_some())
        };
        if !self.may(admits) {
            return ItemAction::Drop;
        }
        let may_see = |owner: Owner<'_>, reads: &dyn Fn(&Entitlements, Option<&str>) -> bool| match owner {
            Owner::Id(id) => self.may(|entitlements| reads(entitlements, Some(&id)) && admits(entitlements)),
            Owner::Missing => self.may(|entitlements| reads(entitlements, None) && admits(entitlements)),
            Owner::Ambiguous => false,
        };
        match self.0.iter().flatten().next().map(|entitlements| &*entitlements.topic) {
            Some("collision_events") => mask::collision(item, |party| may_see(party, &Entitlements::admits_id)),
            Some("fence_events" | "fence_events:geojson") => mask::fence_feature(item, |fence| {
                may_see(fence, &|entitlements, id| reads_fence(entitlements, policy, id))
            }),
            _ => ItemAction::Keep,
        }
    }

    fn may(&self, allows: impl Fn(&Entitlements) -> bool) -> bool {
        self.0.iter().any(|subscription| subscription.iter().all(|entitlements| allows(entitlements)))
    }
}

impl PartialEq for Recipients {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.0.iter().zip(&other.0).all(|(one, other)| addresses(one).eq(addresses(other)))
    }
}

/// Whether the caller may read the fence itself, or its events whoever causes them.
fn reads_fence(entitlements: &Entitlements, policy: &RuleSet, id: Option<&str>) -> bool {
    let evaluator = Evaluator::new(policy, entitlements.caller.as_ref());
    let may_get =
        |id| evaluator.check_path(&[entitlements.version, "fences", id], "GET").is_ok_and(|it| it.1.is_empty());
    entitlements.admits_id(id) || id.is_some_and(may_get)
}

fn addresses(entitlements: &[Rc<Entitlements>]) -> impl Iterator<Item = *const Entitlements> {
    entitlements.iter().map(Rc::as_ptr)
}
