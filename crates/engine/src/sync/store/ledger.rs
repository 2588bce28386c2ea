//! The open intents, and the rules by which they are admitted and settled. The server applies them under its lock.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Act, Effect, Intent, IntentItem, RecordError, StoredRules, Write};
use crate::base::{Denial, Quoted, Reason, Time};

/// How long an open intent keeps other callers from its ids.
const HOLD_SECONDS: f64 = 10.0;

/// How long a service may take to act on a request whose response is lost. The first look-up after this is the last.
const OPEN_SECONDS: f64 = 60.0;

const ACCOUNT_LIMIT: Usage = Usage { count: 1000, bytes: 16 << 20 };
const TOTAL_LIMIT: Usage = Usage { count: 10_000, bytes: 128 << 20 };

/// The intents that no response and no look-up has settled yet.
#[derive(Default)]
pub struct Ledger {
    /// By id, each with the size of its record.
    open: HashMap<String, (Rc<Record>, u64)>,
    /// By realm and id.
    by_resource: HashMap<(String, String), Vec<Rc<Record>>>,
}

/// What a response or a look-up comes to.
#[derive(Default)]
pub struct Settlement<'a> {
    /// The items for which the model's rules are to change.
    pub done: Vec<&'a IntentItem>,
    /// The ids that are given up, since any of several callers may have created them.
    pub contested: Vec<&'a str>,
    /// The changes to the ledger's records.
    pub writes: Vec<Write>,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
enum Versioned {
    V1(Record),
}

#[derive(Deserialize, Serialize)]
struct Record {
    intent: Intent,
    /// The room that its rules will take in the store.
    reserved_bytes: u64,
}

struct Usage {
    count: usize,
    bytes: u64,
}

impl Ledger {
    /// What follows a collection's name in that of its intents. No `store.name` has a dot.
    pub const SUFFIX: &str = ".intents";

    /// In no order.
    pub fn intents(&self) -> impl Iterator<Item = &Intent> {
        self.records().map(|record| &record.intent)
    }

    /// What is left of the intent with this id, while it is open.
    pub fn get(&self, id: &str) -> Option<&Intent> {
        self.open.get(id).map(|(record, _)| &record.intent)
    }

    /// The room that the rules of open intents will take: of those of `account`, and of all.
    pub fn reserved_bytes(&self, account: &str) -> (u64, u64) {
        let own = self.records().filter(|record| record.intent.account == account);
        (own.map(|record| record.reserved_bytes).sum(), self.records().map(|record| record.reserved_bytes).sum())
    }

    /// Refuses `new` where too many are open, or where another request may be at work on one of its ids.
    pub fn admit(&self, new: &Intent, now: Time) -> Result<(), Denial> {
        for (limit, whose, account) in
            [(ACCOUNT_LIMIT, "of the caller's ", Some(&new.account)), (TOTAL_LIMIT, "", None)]
        {
            let counted = self.open.values().filter(|(it, _)| account.is_none_or(|name| it.intent.account == *name));
            let (count, bytes) = counted.fold((0, 0), |(count, bytes), (_, size)| (count + 1, bytes + size));
            if count >= limit.count || bytes >= limit.bytes {
                let cause = format!("too many {whose}creations and erasures are under way; try again");
                return Err(Reason::Overloaded.because(cause));
            }
        }
        let is_alike = |a: &Intent, b: &Intent| a.act == b.act && (a.act == Act::Erase || a.account == b.account);
        for item in &new.items {
            let others = || self.on_resource(new, item).filter(|other| !is_alike(other, new));
            // A caller cannot make a hold last by sending the request again.
            let is_repeat = |it: &Intent| others().any(|older| is_alike(older, it) && older.opened < it.opened);
            if others().any(|other| age(other, now) < HOLD_SECONDS && !is_repeat(other)) {
                let cause = format!("another request is creating or erasing this; try again: {}", Quoted(&item.id));
                return Err(Reason::Conflict.because(cause));
            }
        }
        Ok(())
    }

    /// The write that stores `intent`, whose rules will take `reserved_bytes`.
    pub fn record(intent: Intent, reserved_bytes: u64) -> Write {
        Write::Set(intent.id.clone(), json!(Versioned::V1(Record { intent, reserved_bytes })))
    }

    /// `answered` has the effects that the service's response tells of. The same may come twice.
    pub fn settle_by_response<'a>(&self, answered: &'a Intent, now: Time) -> Settlement<'a> {
        let has_lapsed = age(answered, now) >= OPEN_SECONDS && !self.open.contains_key(&answered.id);
        self.settle(answered, now, has_lapsed, false)
    }

    /// `observed` has the effects that a look-up found, which began at `asked`.
    pub fn settle_by_look_up<'a>(&self, observed: &'a Intent, asked: Time) -> Settlement<'a> {
        self.settle(observed, asked, false, age(observed, asked) >= OPEN_SECONDS)
    }

    /// `is_late`: a response has come after the last look-up. `is_last`: this is that look-up.
    fn settle<'a>(&self, intent: &'a Intent, now: Time, is_late: bool, is_last: bool) -> Settlement<'a> {
        let (mut settlement, mut closed) = (Settlement::default(), BTreeMap::<&str, HashSet<&str>>::new());
        let creates = intent.act == Act::Create;
        for item in &intent.items {
            let open = || self.on_resource(intent, item);
            let is_open = open().any(|other| other.id == intent.id);
            let has_rival = creates && open().any(|other| other.act == Act::Create && other.account != intent.account);
            // An item that is no longer open could hit what a later request has created.
            let is_done = match item.effect {
                Some(Effect::Done) => is_open || (creates && !has_rival),
                Some(Effect::Observed) => (is_open || (is_late && creates)) && !has_rival,
                Some(Effect::NotDone) | None => false,
            };
            let is_found = matches!(item.effect, Some(Effect::Done | Effect::Observed));
            let is_contested = has_rival && is_found && (is_late || (is_last && is_open));
            // The rival's response may still come, and until then the id must not look unclaimed.
            if is_contested && is_last && open().any(|other| age(other, now) < OPEN_SECONDS) {
                continue;
            }
            if is_done || is_contested {
                for other in open().filter(|other| creates || other.act == Act::Erase) {
                    closed.entry(&other.id).or_default().insert(&item.id);
                }
            }
            if is_done || is_last || item.effect == Some(Effect::NotDone) {
                // An item without an id is closed by whatever the response names.
                closed.entry(&intent.id).or_default().extend([item.id.as_str(), ""]);
            }
            settlement.done.extend(is_done.then_some(item));
            settlement.contested.extend(is_contested.then_some(item.id.as_str()));
        }
        settlement.writes = closed.iter().filter_map(|(id, resources)| self.without(id, resources)).collect();
        settlement
    }

    /// The write that takes `resources` out of an open intent, if it has any of them.
    fn without(&self, id: &str, resources: &HashSet<&str>) -> Option<Write> {
        let Record { intent, reserved_bytes } = &*self.open.get(id)?.0;
        let mut rest = intent.clone();
        rest.items.retain(|item| !resources.contains(item.id.as_str()));
        match rest.items.len() {
            0 => Some(Write::Remove(id.to_owned())),
            left if left == intent.items.len() => None,
            left => Some(Self::record(rest, reserved_bytes / intent.items.len() as u64 * left as u64)),
        }
    }

    fn records(&self) -> impl Iterator<Item = &Record> {
        self.open.values().map(|(record, _)| &**record)
    }

    fn on_resource<'s>(&'s self, intent: &Intent, item: &IntentItem) -> impl Iterator<Item = &'s Intent> + use<'s> {
        let records = self.by_resource.get(&(intent.realm.clone(), item.id.clone()));
        records.into_iter().flatten().map(|record| &record.intent)
    }
}

impl StoredRules for Ledger {
    fn apply(&mut self, key: &str, value: Option<&str>) -> Result<(), RecordError> {
        if let Some((old, _)) = self.open.remove(key) {
            for resource in resources(&old.intent) {
                let mut others = self.by_resource.remove(&resource).unwrap_or_default();
                others.retain(|other| !Rc::ptr_eq(other, &old));
                self.by_resource.extend((!others.is_empty()).then_some((resource, others)));
            }
        }
        let Some(value) = value else { return Ok(()) };
        let Versioned::V1(record) = serde_json::from_str(value)?;
        if record.intent.id != key || record.intent.items.is_empty() {
            return Err("it is an intent without items, or under another's key".into());
        }
        let record = Rc::new(record);
        resources(&record.intent)
            .for_each(|resource| self.by_resource.entry(resource).or_default().push(record.clone()));
        self.open.insert(key.to_owned(), (record, value.len() as u64));
        Ok(())
    }
}

fn resources(intent: &Intent) -> impl Iterator<Item = (String, String)> {
    let named = intent.items.iter().filter(|item| !item.id.is_empty());
    named.map(|item| (intent.realm.clone(), item.id.clone()))
}

/// A clock that is set back must not keep an intent open.
fn age(intent: &Intent, now: Time) -> f64 {
    (now - intent.opened).abs()
}

#[cfg(test)]
mod tests {
    use super::Effect::{Done, NotDone, Observed};
    use super::*;

    impl Ledger {
        fn write(&mut self, writes: Vec<Write>) {
            for write in writes {
                match write {
                    Write::Set(key, value) | Write::SetOnce(key, value) => self.apply(&key, Some(&value.to_string())),
                    Write::Remove(key) => self.apply(&key, None),
                }
                .unwrap();
            }
        }

        /// The error is the status.
        fn begin(&mut self, act: Act, account: &str, ids: &[&str], at: f64) -> Result<Intent, u16> {
            let items = ids.iter().map(|id| IntentItem { id: (*id).into(), detail: None, effect: None }).collect();
            let id = format!("{account} {at} {}", self.open.len());
            let intent = Intent { id, opened: Time(at), ..Intent::new(act, account, "realm", items) };
            self.admit(&intent, Time(at)).map_err(|denial| denial.status())?;
            self.write(vec![Self::record(intent.clone(), 100 * ids.len() as u64)]);
            Ok(intent)
        }

        fn create(&mut self, account: &str, at: f64) -> Result<Intent, u16> {
            self.begin(Act::Create, account, &["x"], at)
        }

        /// How many items are done.
        fn respond(&mut self, intent: &Intent, effect: Effect, at: f64) -> usize {
            let answered = with(intent, Some(effect));
            let Settlement { done, writes, .. } = self.settle_by_response(&answered, Time(at));
            self.write(writes);
            done.len()
        }

        /// How many items are done, and how many are given up.
        fn look_up(&mut self, intent: &Intent, is_found: bool, at: f64) -> (usize, usize) {
            let observed = with(intent, is_found.then_some(Observed));
            let Settlement { done, contested, writes } = self.settle_by_look_up(&observed, Time(at));
            self.write(writes);
            (done.len(), contested.len())
        }

        fn is_empty(&self) -> bool {
            self.open.is_empty() && self.by_resource.is_empty()
        }
    }

    fn with(intent: &Intent, effect: Option<Effect>) -> Intent {
        let mut intent = intent.clone();
        intent.items.iter_mut().for_each(|item| item.effect = effect);
        intent
    }

    #[test]
    fn an_id_is_held_for_its_first_caller_who_cannot_renew_the_hold() {
        let mut ledger = Ledger::default();
        ledger.create("eve", 0.0).unwrap();
        ledger.create("eve", 9.0).unwrap();
        assert_eq!(ledger.create("ann", 9.5).err(), Some(409));
        assert_eq!(ledger.begin(Act::Erase, "eve", &["x"], 9.5).err(), Some(409));
        let elsewhere = Intent { realm: "other".into(), account: "ann".into(), ..ledger.create("eve", 9.6).unwrap() };
        assert!(ledger.admit(&elsewhere, Time(9.7)).is_ok());
        ledger.create("ann", 10.0).unwrap();
        assert_eq!(ledger.create("eve", 11.0).err(), Some(409));
    }

    #[test]
    fn a_slow_service_is_waited_for_and_a_response_counts_even_after_that() {
        let mut ledger = Ledger::default();
        let slow = ledger.create("ann", 0.0).unwrap();
        assert_eq!([ledger.look_up(&slow, false, 59.0), ledger.look_up(&slow, true, 3600.0)], [(0, 0), (1, 0)]);
        for effect in [Done, Observed] {
            let slower = ledger.create("ann", 0.0).unwrap();
            assert_eq!([ledger.look_up(&slower, false, 60.0), ledger.look_up(&slower, true, 61.0)], [(0, 0); 2]);
            assert!(ledger.is_empty());
            assert_eq!(ledger.respond(&slower, effect, 100.0), 1);
        }
    }

    #[test]
    fn an_intent_that_is_left_open_wins_nothing_that_another_caller_creates() {
        let mut ledger = Ledger::default();
        let (eve, ann) = (ledger.create("eve", 0.0).unwrap(), ledger.create("ann", 20.0).unwrap());
        assert_eq!((ledger.look_up(&eve, true, 21.0), ledger.respond(&eve, Observed, 21.0)), ((0, 0), 0));
        assert_eq!((ledger.respond(&ann, Done, 22.0), ledger.look_up(&eve, true, 23.0)), (1, (0, 0)));
        assert!(ledger.is_empty());

        let (eve, ann) = (ledger.create("eve", 0.0).unwrap(), ledger.create("ann", 59.0).unwrap());
        assert_eq!([ledger.look_up(&eve, true, 60.0), ledger.look_up(&ann, true, 61.0)], [(0, 0); 2]);
        assert_eq!(ledger.create("bob", 61.0).err(), Some(409));
        assert_eq!([ledger.look_up(&eve, true, 119.0), ledger.look_up(&ann, true, 120.0)], [(0, 1), (0, 0)]);
        assert_eq!(ledger.respond(&ann, Done, 121.0), 1);
    }

    /// A client that reads slowly can hold its response back, and meanwhile erase what it has created.
    #[test]
    fn a_response_that_is_held_back_wins_nothing_from_a_later_creator() {
        for at in [20.0, 100.0] {
            let mut ledger = Ledger::default();
            let eve = ledger.create("eve", 0.0).unwrap();
            assert_eq!(ledger.look_up(&eve, true, 1.0), (1, 0));
            let ann = ledger.create("ann", at).unwrap();
            assert_eq!([ledger.respond(&eve, Done, at), ledger.respond(&ann, Done, at)], [0, 1], "{at}");
        }
        // Nor does a later intent win what a very slow request has created.
        let mut ledger = Ledger::default();
        let ann = ledger.create("ann", 0.0).unwrap();
        ledger.look_up(&ann, false, 60.0);
        let eve = ledger.create("eve", 61.0).unwrap();
        assert_eq!((ledger.respond(&ann, Done, 62.0), ledger.look_up(&eve, true, 63.0)), (0, (0, 0)));
    }

    #[test]
    fn the_losers_refusal_leaves_the_id_to_the_winner() {
        let mut ledger = Ledger::default();
        let (ann, eve) = (ledger.create("ann", 0.0).unwrap(), ledger.create("eve", 20.0).unwrap());
        assert_eq!((ledger.respond(&eve, NotDone, 21.0), ledger.look_up(&ann, true, 22.0)), (0, (1, 0)));
        assert!(ledger.is_empty());
    }

    #[test]
    fn an_erasure_never_reaches_a_later_creation() {
        let mut ledger = Ledger::default();
        let erasure = ledger.begin(Act::Erase, "ann", &["x"], 0.0).unwrap();
        assert_eq!(ledger.create("eve", 1.0).err(), Some(409));
        let creation = ledger.create("eve", 10.0).unwrap();
        assert_eq!(ledger.respond(&creation, Done, 11.0), 1);
        assert_eq!((ledger.look_up(&erasure, true, 12.0), ledger.respond(&erasure, Done, 99.0)), ((0, 0), 0));

        let erasure = ledger.begin(Act::Erase, "ann", &["x"], 0.0).unwrap();
        let creation = ledger.create("eve", 10.0).unwrap();
        assert_eq!((ledger.respond(&erasure, Done, 11.0), ledger.look_up(&creation, true, 12.0)), (1, (1, 0)));
    }

    #[test]
    fn a_batch_is_settled_item_by_item_and_an_id_may_come_with_the_response() {
        let mut ledger = Ledger::default();
        let mut batch = ledger.begin(Act::Create, "ann", &["a", "b", "c"], 0.0).unwrap();
        (batch.items[0].effect, batch.items[1].effect) = (Some(Done), Some(NotDone));
        let Settlement { done, writes, .. } = ledger.settle_by_response(&batch, Time(1.0));
        ledger.write(writes);
        let left: Vec<_> = ledger.intents().flat_map(|intent| &intent.items).map(|item| item.id.as_str()).collect();
        assert_eq!((done.len(), &*done[0].id, left, ledger.reserved_bytes("ann")), (1, "a", vec!["c"], (100, 100)));

        let mut ledger = Ledger::default();
        let [mut ann, eve] = ["ann", "eve"].map(|name| ledger.begin(Act::Create, name, &[""], 0.0).unwrap());
        ann.items[0].id = "chosen".into();
        assert_eq!((ledger.respond(&ann, Done, 1.0), ledger.look_up(&eve, false, 60.0)), (1, (0, 0)));
        assert!(ledger.is_empty());
    }

    #[test]
    fn one_caller_cannot_use_up_the_room_for_open_intents() {
        let mut ledger = Ledger::default();
        let refusal = (0..).map(|number| ledger.begin(Act::Create, "eve", &[&format!("{number}")], 0.0).err());
        assert_eq!(refusal.enumerate().find_map(|(count, status)| Some((count, status?))), Some((1000, 503)));
        ledger.begin(Act::Create, "bob", &[&"x".repeat(16 << 20)], 0.0).unwrap();
        assert_eq!([ledger.create("bob", 0.0).err(), ledger.create("ann", 0.0).err()], [Some(503), None]);
    }

    #[test]
    fn a_record_of_another_version_is_refused() {
        assert!(Ledger::default().apply("a", Some(r#"{"v2":{}}"#)).is_err());
    }

    /// Requests reach the service in any order or never, their responses may be lost, and look-ups come at any time.
    #[test]
    fn only_the_caller_whose_request_created_an_id_ever_gets_it() {
        let mut owned = 0;
        for seed in 0..2000 {
            let (mut random, mut ledger) = (fastrand::Rng::with_seed(seed), Ledger::default());
            let (mut creator, mut sent, mut responses) = (None, Vec::new(), Vec::new());
            for now in (0..100).map(f64::from) {
                let open: Vec<_> = ledger.intents().cloned().collect();
                let winner = match random.u8(..10) {
                    0 if creator.is_none() => {
                        sent.extend(ledger.create(["ann", "bob", "eve"][random.usize(..3)], now).ok());
                        None
                    }
                    1 if !sent.is_empty() => {
                        let intent = sent.swap_remove(random.usize(..sent.len()));
                        if random.bool() && now - intent.opened.0 < OPEN_SECONDS {
                            let effect = if creator.is_none() { Done } else { NotDone };
                            creator.get_or_insert(intent.account.clone());
                            responses.extend(random.bool().then_some((intent, effect)));
                        }
                        None
                    }
                    2 => responses.pop().filter(|(it, effect)| ledger.respond(it, *effect, now) > 0).map(|it| it.0),
                    _ => open.into_iter().find(|intent| ledger.look_up(intent, creator.is_some(), now).0 > 0),
                };
                if let Some(winner) = winner {
                    assert_eq!(Some(&winner.account), creator.as_ref(), "seed {seed}");
                    owned += 1;
                }
            }
        }
        assert!(owned > 1000, "{owned}");
    }
}
