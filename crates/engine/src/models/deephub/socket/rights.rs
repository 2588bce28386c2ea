//! What a caller may do on one topic. Messages and subscriptions with equal rights share one copy, and so cost once.

use std::rc::Rc;

use crate::identity::Caller;
use crate::models::deephub::entitlements::Entitlements;
use crate::models::deephub::{DeepHubPolicy, PathRule, Verb};

pub(super) struct ReadRights {
    pub topic: Rc<str>,
    pub items: Entitlements,
    version: &'static str,
    /// Whose token they were worked out from.
    caller: Option<Rc<Caller>>,
}

/// The rights that a socket's tokens have under one policy.
#[derive(Default)]
pub(super) struct RightsTable {
    /// Sorted by topic. Each has the token that last asked for it, which spares the next comparison.
    entries: Vec<(Rc<ReadRights>, Option<Rc<Caller>>)>,
    /// Those of the latest publish.
    publishing: Option<Box<PublishRights>>,
}

struct PublishRights {
    topic: Box<str>,
    items: Entitlements,
    caller: Option<Rc<Caller>>,
}

impl ReadRights {
    /// Whether the caller may read the fence itself, or its events whoever causes them.
    pub fn reads_fence(&self, policy: &DeepHubPolicy, id: Option<&str>) -> bool {
        self.items.judge_id(id).is_ok()
            || id.is_some_and(|id| policy.may_read(self.caller.as_ref(), &[self.version, "fences", id]))
    }
}

impl RightsTable {
    pub fn get(
        &mut self,
        policy: &DeepHubPolicy,
        version: &'static str,
        topic: &str,
        caller: Option<&Rc<Caller>>,
    ) -> Rc<ReadRights> {
        let start = self.entries.partition_point(|(rights, _)| *rights.topic < *topic);
        let mut of_topic = self.entries.iter_mut().skip(start).take_while(|(rights, _)| *rights.topic == *topic);
        if let Some((rights, latest)) = of_topic.find(|(_, latest)| is_alike(latest.as_ref(), caller)) {
            *latest = caller.cloned();
            return rights.clone();
        }
        let rights = Rc::new(ReadRights {
            topic: topic.into(),
            items: Entitlements::on_topic(policy, caller, &[Verb::Read], version, topic),
            version,
            caller: caller.cloned(),
        });
        self.entries.reserve_exact(1);
        self.entries.insert(start, (rights.clone(), caller.cloned()));
        rights
    }

    /// Also says whether they had to be worked out, in place of the latest.
    pub fn for_publishing(
        &mut self,
        policy: &DeepHubPolicy,
        version: &str,
        topic: &str,
        caller: Option<&Rc<Caller>>,
    ) -> (Entitlements, bool) {
        let latest = self.publishing.as_deref();
        if let Some(latest) = latest.filter(|it| *it.topic == *topic && is_alike(it.caller.as_ref(), caller)) {
            return (latest.items.clone(), false);
        }
        let items = Entitlements::on_topic(policy, caller, &[Verb::Create, Verb::Update], version, topic);
        self.publishing =
            Some(Box::new(PublishRights { topic: topic.into(), items: items.clone(), caller: caller.cloned() }));
        (items, true)
    }

    /// Forgets what no subscription uses.
    pub fn prune(&mut self) {
        self.entries.retain(|(rights, _)| Rc::strong_count(rights) > 1);
    }

    pub fn callers(&self) -> impl Iterator<Item = &Rc<Caller>> {
        let reading = self.entries.iter().flat_map(|(rights, latest)| rights.caller.iter().chain(latest));
        reading.chain(self.publishing.iter().flat_map(|rights| &rights.caller))
    }

    /// Without the tokens.
    pub fn weight(&self) -> usize {
        let weight = |rights: &ReadRights| size_of::<ReadRights>() + rights.topic.len() + rights.items.weight();
        let publishing = self.publishing.iter().map(|rights| rights.topic.len() + rights.items.weight());
        self.entries.iter().map(|(rights, _)| weight(rights)).chain(publishing).sum()
    }
}

/// A rule with `_ANY`, whatever holes it has. A payload that is no list of items needs one.
pub(super) fn any_rule(rights: &Entitlements) -> Option<PathRule<'_>> {
    rights.unlimited(|_| true)
}

fn is_alike(one: Option<&Rc<Caller>>, other: Option<&Rc<Caller>>) -> bool {
    match (one, other) {
        (Some(one), Some(other)) => Rc::ptr_eq(one, other) || one.has_same_rights(other),
        _ => one.is_none() && other.is_none(),
    }
}

#[cfg(test)]
mod tests {
    use std::any::Any;

    use serde_json::json;

    use super::*;
    use crate::models::deephub::socket::audience::Audience;
    use crate::models::deephub::socket::subscriber::{Asked, Subscriber};
    use crate::models::deephub::socket::tracker::SubscriptionTracker;
    use crate::testing::Rig;

    #[test]
    fn a_thousand_subscriptions_with_two_sets_of_rights_are_two_to_ask() {
        let (rig, mut table, mut tracker) = (Rig::new(json!({})), RightsTable::default(), SubscriptionTracker::new());
        let in_force = rig.authorizer.policy().unwrap();
        let policy = (&*in_force.policy as &dyn Any).downcast_ref().unwrap();
        for number in 0..1000 {
            let claims = json!({"jti": number, "realm_access": {"roles": [(["a", "b"][number % 2])]}});
            let caller = Some(Rc::new(rig.authorizer.verifier.presume(claims.as_object().unwrap().clone()).0));
            let rights = table.get(policy, "v2", "fence_events", caller.as_ref());
            let asked = Asked::ByMessage(Rc::default());
            tracker.grant(rights.topic.clone(), Subscriber { caller, rights, asked, is_renewed: false });
        }
        let audience = |topic| Audience::of(tracker.subscriptions(), topic, None).len();
        assert_eq!([audience("fence_events"), audience("location_updates")], [2, 0]);
    }
}
