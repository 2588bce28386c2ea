//! Lets a socket's messages and subscriptions with equal entitlements share one copy, so that they cost once.

use std::rc::Rc;

use crate::identity::Caller;
use crate::rules::{Entitlements, Evaluator, Verb};

/// The entitlements that a socket's tokens have under one policy.
#[derive(Default)]
pub(super) struct EntitlementCache {
    /// Sorted by topic. Each has the token that last asked for it, which spares the next comparison.
    reading: Vec<(Rc<Entitlements>, Option<Rc<Caller>>)>,
    /// Those of the latest publish.
    pub publishing: Option<Rc<Entitlements>>,
}

impl EntitlementCache {
    pub fn for_reading(&mut self, evaluator: Evaluator<'_>, version: &'static str, topic: &str) -> Rc<Entitlements> {
        let caller = evaluator.caller;
        let start = self.reading.partition_point(|(known, _)| *known.topic < *topic);
        let mut of_topic = self.reading.iter_mut().skip(start).take_while(|(known, _)| *known.topic == *topic);
        if let Some((known, latest)) = of_topic.find(|(_, latest)| is_alike(latest.as_ref(), caller)) {
            *latest = caller.cloned();
            return known.clone();
        }
        let new = Rc::new(Entitlements::on_topic(evaluator, &[Verb::Read], version, topic));
        self.reading.reserve_exact(1);
        self.reading.insert(start, (new.clone(), caller.cloned()));
        new
    }

    /// Those of the latest publish, if they are this one's too.
    pub fn for_publishing(&self, topic: &str, caller: Option<&Rc<Caller>>) -> Option<Rc<Entitlements>> {
        self.publishing.as_ref().filter(|it| *it.topic == *topic && is_alike(it.caller.as_ref(), caller)).cloned()
    }

    /// Forgets what no subscription uses.
    pub fn prune(&mut self) {
        self.reading.retain(|(known, _)| Rc::strong_count(known) > 1);
    }

    pub fn callers(&self) -> impl Iterator<Item = &Rc<Caller>> {
        let reading = self.reading.iter().flat_map(|(known, latest)| known.caller.iter().chain(latest));
        reading.chain(self.publishing.iter().flat_map(|known| &known.caller))
    }

    /// Without the tokens.
    pub fn weight(&self) -> usize {
        self.reading.iter().map(|(known, _)| known).chain(&self.publishing).map(|known| known.weight()).sum()
    }
}

fn is_alike(one: Option<&Rc<Caller>>, other: Option<&Rc<Caller>>) -> bool {
    match (one, other) {
        (Some(one), Some(other)) => Rc::ptr_eq(one, other) || one.has_same_rights(other),
        _ => one.is_none() && other.is_none(),
    }
}

#[cfg(test)]
mod tests {

    use serde_json::json;

    use super::*;
    use crate::models::deephub::socket::recipients::Recipients;
    use crate::models::deephub::socket::subscriber::{Origin, Subscriber};
    use crate::models::deephub::socket::tracker::SubscriptionTracker;
    use crate::testing::Fixture;

    #[test]
    fn a_thousand_subscriptions_with_two_sets_of_rights_are_two_to_ask() {
        let (fixture, mut cache, mut tracker) =
            (Fixture::new(json!({})), EntitlementCache::default(), SubscriptionTracker::new());
        let tools = fixture.authorizer.config.compile(Default::default(), "guest: { '/*': [READ_ANY] }").unwrap().0;
        let policy = &tools.rule_set().unwrap();
        for number in 0..1000 {
            let claims = json!({"jti": number, "realm_access": {"roles": [(["a", "b"][number % 2])]}});
            let caller = Some(Rc::new(fixture.authorizer.presume(claims.as_object().unwrap().clone()).0));
            let entitlements = cache.for_reading(Evaluator::new(policy, caller.as_ref()), "v2", "fence_events");
            let origin = Origin::Message(Rc::default());
            tracker.add_upgrade(entitlements.topic.clone(), Subscriber::new(caller.as_ref(), entitlements, origin));
        }
        let recipients = |topic| Recipients::of(tracker.subscriptions(), topic, None).len();
        assert_eq!([recipients("fence_events"), recipients("location_updates")], [2, 0]);
    }
}
