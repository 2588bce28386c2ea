//! Pairs the hub's answers with the client's requests, to know whose each subscription is.
//!
//! `subscribed` names only a topic, and `error` names nothing. So after an error that could have had several causes,
//! the next `subscribed` may answer any of several requests, and the subscription gets all of them as its askers.

use std::rc::Rc;

use crate::Time;
use crate::socket::Turn;

/// How long a message may still be answered.
const ANSWER_SECONDS: f64 = 30.0;
/// A subscription with more possible askers than this gets no rights.
const MOST_ASKERS: usize = 8;
/// The one code of the hub's that speaks of a publish rather than a request.
const BAD_PAYLOAD: i64 = 10005;

/// `A` is who asked for a subscription.
pub struct Ledger<A> {
    live: Vec<Subscription<A>>,
    /// Oldest first.
    open: Vec<Request<A>>,
    /// At most so many of `open` are unanswered.
    owed: usize,
    /// The latest message that only an error would answer, while one still may.
    told: Option<(Turn, Time)>,
}

pub struct Subscription<A> {
    pub id: SubscriptionId,
    pub topic: Rc<str>,
    /// More than one where the pairing is in doubt. Never none.
    pub askers: Vec<A>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum SubscriptionId {
    Given(i64),
    /// The hub's `subscribed` had none.
    Missing,
    OfUpgrade,
}

struct Request<A> {
    turn: Turn,
    deadline: Time,
    /// Unset for an unsubscribe.
    subscribe: Option<(Rc<str>, A)>,
    /// It may have been answered already.
    in_doubt: bool,
    /// Later refusals wait for its answer. This is a guess where `in_doubt` is set, and gives no rights.
    awaited: bool,
}

impl<A: Clone + PartialEq> Ledger<A> {
    pub fn new() -> Self {
        Self { live: Vec::new(), open: Vec::new(), owed: 0, told: None }
    }

    pub fn subscriptions(&self) -> &[Subscription<A>] {
        &self.live
    }

    /// Every asker that has a subscription or may yet get one.
    pub fn askers(&mut self) -> impl Iterator<Item = &mut A> {
        let open = self.open.iter_mut().filter_map(|request| request.subscribe.as_mut());
        self.live.iter_mut().flat_map(|live| &mut live.askers).chain(open.map(|(_, asker)| asker))
    }

    /// The memory that it takes, without what the askers point to.
    pub fn weight(&self) -> usize {
        self.live.capacity() * size_of::<Subscription<A>>() + self.open.capacity() * size_of::<Request<A>>()
    }

    /// How many subscriptions and unanswered requests there are.
    pub fn entries(&self) -> usize {
        self.live.len() + self.open.len()
    }

    pub fn oldest_awaited(&self) -> Option<Turn> {
        self.open.iter().find(|request| request.awaited).map(|request| request.turn)
    }

    /// Adds a subscription that needs no answer.
    pub fn grant(&mut self, topic: Rc<str>, asker: A) {
        self.live.push(Subscription { id: SubscriptionId::OfUpgrade, topic, askers: vec![asker] });
    }

    /// Notes a subscribe, or with `None` an unsubscribe.
    pub fn ask(&mut self, turn: Turn, subscribe: Option<(Rc<str>, A)>, now: Time) {
        self.open.push(Request { turn, deadline: now + ANSWER_SECONDS, subscribe, in_doubt: false, awaited: true });
        self.owed += 1;
    }

    /// Notes a message that is answered only if it fails.
    pub fn tell(&mut self, turn: Turn, now: Time) {
        self.told = Some((turn, now + ANSWER_SECONDS));
    }

    /// Reads a `subscribed`, and returns the turn that it answers.
    pub fn subscribed(&mut self, topic: &str, id: Option<i64>) -> Option<Turn> {
        // Whoever had this id before has it no longer, even if nobody gets it now.
        id.into_iter().for_each(|id| self.end(SubscriptionId::Given(id)));
        let is_for_topic = |request: &Request<A>| request.subscribe.as_ref().is_some_and(|(it, _)| **it == *topic);
        let oldest = self.open.iter().position(is_for_topic)?;
        let mut askers: Vec<A> = Vec::new();
        let mut awaited = None;
        for request in self.open.iter_mut().filter(|request| is_for_topic(request)) {
            let is_new = |asker: &&A| askers.len() <= MOST_ASKERS && !askers.contains(*asker);
            let asker = request.subscribe.as_ref().map(|(_, asker)| asker).filter(is_new).cloned();
            askers.extend(asker);
            if awaited.is_none() && std::mem::take(&mut request.awaited) {
                awaited = Some(request.turn);
            }
            // Nothing after a request that is surely unanswered can be meant.
            if !std::mem::replace(&mut request.in_doubt, true) {
                break;
            }
        }
        let Request { turn, subscribe, .. } = self.answer(oldest);
        if let (Some((topic, _)), ..=MOST_ASKERS) = (subscribe, askers.len()) {
            askers.shrink_to_fit();
            let id = id.map_or(SubscriptionId::Missing, SubscriptionId::Given);
            self.live.push(Subscription { id, topic, askers });
        }
        awaited.or(Some(turn))
    }

    /// Reads an `unsubscribed`, and returns the turn that it answers.
    pub fn unsubscribed(&mut self, id: Option<i64>) -> Option<Turn> {
        self.end(id.map_or(SubscriptionId::Missing, SubscriptionId::Given));
        let oldest = self.open.iter().position(|request| request.subscribe.is_none())?;
        Some(self.answer(oldest).turn)
    }

    /// Reads an `error`, and returns the turn that it most likely answers.
    pub fn failed(&mut self, code: Option<i64>) -> Option<Turn> {
        let answers_a_request = self.told.is_none();
        self.open.iter_mut().for_each(|request| request.in_doubt = true);
        let is_likely = answers_a_request || code != Some(BAD_PAYLOAD);
        let likely = self.open.iter_mut().find(|request| is_likely && request.awaited).map(|request| {
            request.awaited = false;
            request.turn
        });
        if answers_a_request {
            self.settle_one();
        }
        likely
    }

    /// Gives up on what has gone unanswered for too long. Returns whether there was any.
    pub fn expire(&mut self, now: Time) -> bool {
        self.told.take_if(|(_, deadline)| *deadline <= now);
        let is_overdue = self.open.first().is_some_and(|oldest| oldest.deadline <= now);
        if is_overdue {
            self.open.retain(|request| request.deadline > now);
            self.owed = self.owed.min(self.open.len());
        }
        is_overdue
    }

    fn end(&mut self, id: SubscriptionId) {
        self.live.retain(|live| live.id != id);
    }

    fn answer(&mut self, index: usize) -> Request<A> {
        let request = self.open.remove(index);
        self.told.take_if(|(told, _)| *told < request.turn);
        self.settle_one();
        request
    }

    fn settle_one(&mut self) {
        self.owed = self.owed.saturating_sub(1);
        if self.owed == 0 {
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
        let mut ledger = asked(&["a"]);
        assert_eq!(ledger.failed(None), Some(1));
        ledger.ask(2, Some(("a".into(), 2)), NOW);
        assert_eq!(ledger.subscribed("a", Some(7)), Some(2));
        assert_eq!(askers(&ledger, 7), [2]);
    }

    #[test]
    fn after_an_error_with_two_possible_causes_both_are_askers_and_the_doubt_ends() {
        let mut ledger = asked(&["a", "a"]);
        ledger.failed(Some(10002));
        assert_eq!(ledger.subscribed("a", Some(7)), Some(2));
        ledger.ask(3, Some(("a".into(), 3)), NOW);
        ledger.subscribed("a", Some(8));
        assert_eq!((askers(&ledger, 7), askers(&ledger, 8)), (vec![1, 2], vec![3]));
    }

    #[test]
    fn an_error_that_a_publish_may_have_caused_cancels_nothing() {
        let mut ledger = asked(&["a"]);
        ledger.tell(2, NOW);
        assert_eq!((ledger.failed(Some(10005)), ledger.oldest_awaited()), (None, Some(1)));
        ledger.ask(3, Some(("a".into(), 3)), NOW);
        ledger.subscribed("a", Some(7));
        ledger.subscribed("a", Some(8));
        assert_eq!((askers(&ledger, 7), askers(&ledger, 8)), (vec![1, 3], vec![3]));
    }

    #[test]
    fn an_answer_to_nothing_or_after_the_time_limit_grants_nothing() {
        let mut ledger = asked(&["a", "a"]);
        ledger.subscribed("a", Some(7));
        assert_eq!(ledger.subscribed("b", Some(7)), None);
        ledger.expire(NOW + ANSWER_SECONDS);
        assert_eq!((ledger.subscribed("a", Some(8)), ledger.entries()), (None, 0));
    }

    /// A hub answers in order, fails at random, and lags behind the client by any amount.
    #[test]
    fn the_true_asker_is_always_among_a_subscriptions_askers() {
        let (mut granted, mut lost) = (0, 0);
        for seed in 0..3_000 {
            let (mut rng, mut ledger) = (Rng::with_seed(seed), Ledger::new());
            let mut sent = std::collections::VecDeque::new();
            for turn in 1..40 {
                let kind = ["a", "a", "b", "unsubscribe", "publish"][rng.usize(..5)];
                match kind {
                    "publish" => ledger.tell(turn, NOW),
                    "unsubscribe" => ledger.ask(turn, None, NOW),
                    topic => ledger.ask(turn, Some((topic.into(), turn)), NOW),
                }
                sent.push_back((turn, kind));
                while let Some((turn, kind)) = sent.pop_front_if(|_| rng.bool()) {
                    match kind {
                        _ if rng.u8(..4) == 0 => drop(ledger.failed(Some(rng.i64(10000..10006)))),
                        "publish" => {}
                        "unsubscribe" => drop(ledger.unsubscribed(Some(-1))),
                        topic => {
                            ledger.subscribed(topic, Some(turn as i64));
                            let askers = askers(&ledger, turn as i64);
                            assert!(askers.contains(&turn) || askers.is_empty(), "seed {seed}, turn {turn}");
                            *if askers.is_empty() { &mut lost } else { &mut granted } += 1;
                        }
                    }
                }
            }
        }
        assert!(lost * 20 < granted, "{lost} of {granted}");
    }

    fn asked(topics: &[&str]) -> Ledger<Turn> {
        let mut ledger = Ledger::new();
        for (turn, topic) in (1..).zip(topics) {
            ledger.ask(turn, Some(((*topic).into(), turn)), NOW);
        }
        ledger
    }

    fn askers(ledger: &Ledger<Turn>, id: i64) -> Vec<Turn> {
        ledger
            .subscriptions()
            .iter()
            .filter(|live| live.id == SubscriptionId::Given(id))
            .flat_map(|live| live.askers.clone())
            .collect()
    }
}
