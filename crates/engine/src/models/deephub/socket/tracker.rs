//! Pairs the hub's responses with the client's requests, to know whose each subscription is.
//!
//! `subscribed` names only a topic, and `error` names nothing. So after an error that could have had several causes,
//! the next `subscribed` may belong to any of several requests, and the subscription gets all of them as its subscribers.

use std::sync::Arc;

use crate::authz::socket::Turn;
use crate::base::Time;

/// How long a message may still get a response.
const RESPONSE_SECONDS: f64 = 30.0;
/// A subscription with more possible subscribers than this gets no rights.
const MAX_SUBSCRIBERS: usize = 8;
/// The one code of the hub's that speaks of a publish rather than a request.
const BAD_PAYLOAD: i64 = 10005;

/// `A` is who asked for a subscription.
pub struct SubscriptionTracker<A> {
    live: Vec<Subscription<A>>,
    /// Oldest first.
    open: Vec<Request<A>>,
    /// At most so many of `open` still lack a response.
    outstanding: usize,
    /// The latest message whose only response would be an error, while one may still come.
    unacknowledged: Option<(Turn, Time)>,
}

pub struct Subscription<A> {
    pub id: SubscriptionId,
    pub topic: Arc<str>,
    /// More than one where the pairing is in doubt. Never none.
    pub subscribers: Vec<A>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum SubscriptionId {
    Assigned(i64),
    /// The hub's `subscribed` had none.
    Missing,
    OfUpgrade,
}

struct Request<A> {
    turn: Turn,
    deadline: Time,
    /// Unset for an unsubscribe.
    subscribe: Option<(Arc<str>, A)>,
    /// It may have had its response already.
    in_doubt: bool,
    /// Later refusals wait for its response. This is a guess where `in_doubt` is set, and gives no rights.
    awaited: bool,
}

impl<A: Clone + PartialEq> SubscriptionTracker<A> {
    pub fn new() -> Self {
        Self { live: Vec::with_capacity(1), open: Vec::new(), outstanding: 0, unacknowledged: None }
    }

    pub fn subscriptions(&self) -> &[Subscription<A>] {
        &self.live
    }

    /// Every subscriber that has a subscription or may yet get one.
    pub fn subscribers(&mut self) -> impl Iterator<Item = &mut A> {
        let open = self.open.iter_mut().filter_map(|request| request.subscribe.as_mut());
        self.live.iter_mut().flat_map(|live| &mut live.subscribers).chain(open.map(|(_, subscriber)| subscriber))
    }

    /// The memory that it takes, without what the subscribers point to.
    pub fn weight(&self) -> usize {
        self.live.capacity() * size_of::<Subscription<A>>() + self.open.capacity() * size_of::<Request<A>>()
    }

    /// How many subscriptions and pending requests there are.
    pub fn entries(&self) -> usize {
        self.live.len() + self.open.len()
    }

    pub fn oldest_awaited(&self) -> Option<Turn> {
        self.open.iter().find(|request| request.awaited).map(|request| request.turn)
    }

    /// Adds a subscription that needs no response.
    pub fn add_upgrade(&mut self, topic: Arc<str>, subscriber: A) {
        self.live.push(Subscription { id: SubscriptionId::OfUpgrade, topic, subscribers: vec![subscriber] });
    }

    /// Notes a subscribe, or with `None` an unsubscribe.
    pub fn note_request(&mut self, turn: Turn, subscribe: Option<(Arc<str>, A)>, now: Time) {
        self.open.push(Request { turn, deadline: now + RESPONSE_SECONDS, subscribe, in_doubt: false, awaited: true });
        self.outstanding += 1;
    }

    /// Notes a message that gets a response only if it fails.
    pub fn note_unacknowledged(&mut self, turn: Turn, now: Time) {
        self.unacknowledged = Some((turn, now + RESPONSE_SECONDS));
    }

    /// Reads a `subscribed`, and returns the turn that it responds to.
    pub fn subscribed(&mut self, topic: &str, id: Option<i64>) -> Option<Turn> {
        // Whoever had this id before has it no longer, even if nobody gets it now.
        id.into_iter().for_each(|id| self.end(SubscriptionId::Assigned(id)));
        let is_for_topic = |request: &Request<A>| request.subscribe.as_ref().is_some_and(|(it, _)| **it == *topic);
        let oldest = self.open.iter().position(is_for_topic)?;
        let mut subscribers: Vec<A> = Vec::new();
        let mut awaited = None;
        for request in self.open.iter_mut().filter(|request| is_for_topic(request)) {
            let is_new = |subscriber: &&A| subscribers.len() <= MAX_SUBSCRIBERS && !subscribers.contains(*subscriber);
            let subscriber = request.subscribe.as_ref().map(|(_, subscriber)| subscriber).filter(is_new).cloned();
            subscribers.extend(subscriber);
            if awaited.is_none() && std::mem::take(&mut request.awaited) {
                awaited = Some(request.turn);
            }
            // Nothing after a request that is surely pending can be meant.
            if !std::mem::replace(&mut request.in_doubt, true) {
                break;
            }
        }
        let Request { turn, subscribe, .. } = self.complete(oldest);
        if let (Some((topic, _)), ..=MAX_SUBSCRIBERS) = (subscribe, subscribers.len()) {
            subscribers.shrink_to_fit();
            let id = id.map_or(SubscriptionId::Missing, SubscriptionId::Assigned);
            self.live.push(Subscription { id, topic, subscribers });
        }
        awaited.or(Some(turn))
    }

    /// Reads an `unsubscribed`, and returns the turn that it responds to.
    pub fn unsubscribed(&mut self, id: Option<i64>) -> Option<Turn> {
        self.end(id.map_or(SubscriptionId::Missing, SubscriptionId::Assigned));
        let oldest = self.open.iter().position(|request| request.subscribe.is_none())?;
        Some(self.complete(oldest).turn)
    }

    /// Reads an `error`, and returns the turn that it most likely responds to.
    pub fn failed(&mut self, code: Option<i64>) -> Option<Turn> {
        let is_for_a_request = self.unacknowledged.is_none();
        self.open.iter_mut().for_each(|request| request.in_doubt = true);
        let is_likely = is_for_a_request || code != Some(BAD_PAYLOAD);
        let likely = self.open.iter_mut().find(|request| is_likely && request.awaited).map(|request| {
            request.awaited = false;
            request.turn
        });
        if is_for_a_request {
            self.count_response();
        }
        likely
    }

    /// Gives up on what has had no response for too long. Returns whether there was any.
    pub fn expire(&mut self, now: Time) -> bool {
        self.unacknowledged.take_if(|(_, deadline)| *deadline <= now);
        let is_overdue = self.open.first().is_some_and(|oldest| oldest.deadline <= now);
        if is_overdue {
            self.open.retain(|request| request.deadline > now);
            self.outstanding = self.outstanding.min(self.open.len());
        }
        is_overdue
    }

    fn end(&mut self, id: SubscriptionId) {
        self.live.retain(|live| live.id != id);
    }

    fn complete(&mut self, index: usize) -> Request<A> {
        let request = self.open.remove(index);
        self.unacknowledged.take_if(|(unacknowledged, _)| *unacknowledged < request.turn);
        self.count_response();
        request
    }

    fn count_response(&mut self) {
        self.outstanding = self.outstanding.saturating_sub(1);
        if self.outstanding == 0 {
            self.open = Vec::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    const NOW: Time = Time(0.0);

    #[test]
    fn an_error_with_one_possible_cause_cancels_it() {
        let mut tracker = asked(&["a"]);
        assert_eq!(tracker.failed(None), Some(1));
        tracker.note_request(2, Some(("a".into(), 2)), NOW);
        assert_eq!(tracker.subscribed("a", Some(7)), Some(2));
        assert_eq!(subscribers(&tracker, 7), [2]);
    }

    #[test]
    fn after_an_error_with_two_possible_causes_both_are_subscribers_and_the_doubt_ends() {
        let mut tracker = asked(&["a", "a"]);
        tracker.failed(Some(10002));
        assert_eq!(tracker.subscribed("a", Some(7)), Some(2));
        tracker.note_request(3, Some(("a".into(), 3)), NOW);
        tracker.subscribed("a", Some(8));
        assert_eq!((subscribers(&tracker, 7), subscribers(&tracker, 8)), (vec![1, 2], vec![3]));
    }

    #[test]
    fn an_error_that_a_publish_may_have_caused_cancels_nothing() {
        let mut tracker = asked(&["a"]);
        tracker.note_unacknowledged(2, NOW);
        assert_eq!((tracker.failed(Some(10005)), tracker.oldest_awaited()), (None, Some(1)));
        tracker.note_request(3, Some(("a".into(), 3)), NOW);
        tracker.subscribed("a", Some(7));
        tracker.subscribed("a", Some(8));
        assert_eq!((subscribers(&tracker, 7), subscribers(&tracker, 8)), (vec![1, 3], vec![3]));
    }

    #[test]
    fn a_response_to_nothing_or_after_the_time_limit_gives_nothing() {
        let mut tracker = asked(&["a", "a"]);
        tracker.subscribed("a", Some(7));
        assert_eq!(tracker.subscribed("b", Some(7)), None);
        tracker.expire(NOW + RESPONSE_SECONDS);
        assert_eq!((tracker.subscribed("a", Some(8)), tracker.entries()), (None, 0));
    }

    /// A hub responds in order, fails at random, and lags behind the client by any amount.
    #[test]
    fn the_true_subscriber_is_always_among_a_subscriptions_subscribers() {
        let (mut paired, mut lost) = (0, 0);
        for seed in 0..3_000 {
            let (mut rng, mut tracker) = (Rng::with_seed(seed), SubscriptionTracker::new());
            let mut sent = std::collections::VecDeque::new();
            for turn in 1..40 {
                let kind = ["a", "a", "b", "unsubscribe", "publish"][rng.usize(..5)];
                match kind {
                    "publish" => tracker.note_unacknowledged(turn, NOW),
                    "unsubscribe" => tracker.note_request(turn, None, NOW),
                    topic => tracker.note_request(turn, Some((topic.into(), turn)), NOW),
                }
                sent.push_back((turn, kind));
                while let Some((turn, kind)) = sent.pop_front_if(|_| rng.bool()) {
                    match kind {
                        _ if rng.u8(..4) == 0 => drop(tracker.failed(Some(rng.i64(10000..10006)))),
                        "publish" => {}
                        "unsubscribe" => drop(tracker.unsubscribed(Some(-1))),
                        topic => {
                            tracker.subscribed(topic, Some(turn as i64));
                            let subscribers = subscribers(&tracker, turn as i64);
                            assert!(subscribers.contains(&turn) || subscribers.is_empty(), "seed {seed}, turn {turn}");
                            *if subscribers.is_empty() { &mut lost } else { &mut paired } += 1;
                        }
                    }
                }
            }
        }
        assert!(lost * 20 < paired, "{lost} of {paired}");
    }

    fn asked(topics: &[&str]) -> SubscriptionTracker<Turn> {
        let mut tracker = SubscriptionTracker::new();
        for (turn, topic) in (1..).zip(topics) {
            tracker.note_request(turn, Some(((*topic).into(), turn)), NOW);
        }
        tracker
    }

    fn subscribers(tracker: &SubscriptionTracker<Turn>, id: i64) -> Vec<Turn> {
        tracker
            .subscriptions()
            .iter()
            .filter(|live| live.id == SubscriptionId::Assigned(id))
            .flat_map(|live| live.subscribers.clone())
            .collect()
    }
}
