//! Keeps what all of a worker's sockets hold under one limit. Memory that runs out is a trap.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::rc::{Rc, Weak};

use super::Slot;
use crate::authz::Environment;
use crate::base::{Budget, CleanPath};
use crate::identity::Caller;

/// Of discarded tokens. Freeing this much takes a few milliseconds.
const BYTES_FREED_EACH_TICK: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Memory {
    all: Budget,
    /// The sockets on which nothing has been authorized. They are in `all` too.
    unauthorized: Budget,
    sockets: BTreeMap<u64, Weak<Slot>>,
    last_id: u64,
    /// Each held token by its address: its weight, and how many sockets hold it.
    callers: BTreeMap<*const Caller, (usize, usize)>,
    /// A token counts for each socket that holds it, and takes memory once. This is the difference.
    counted_twice: usize,
    /// Tokens that no socket holds any longer, with their weights. A thousand large ones are millions of small
    /// allocations, and freeing those at once would stall the worker.
    discarded: Vec<(usize, Rc<Caller>)>,
}

/// What a socket keeps from one message to the next.
#[derive(Default)]
pub struct Holdings {
    /// Without the tokens.
    pub bytes: usize,
    /// Repeats cost nothing.
    pub callers: Vec<Rc<Caller>>,
}

/// One socket's part of the [`Memory`].
pub(super) struct Account {
    env: Rc<Environment>,
    id: u64,
    /// The first caller who was allowed anything, or `None` until there is one.
    holder: Option<Box<str>>,
    callers: Box<[Rc<Caller>]>,
    holdings_bytes: usize,
    charged: usize,
}

impl Account {
    pub(super) fn open(env: &Rc<Environment>, socket: Weak<Slot>) -> Self {
        let memory = &mut *env.open_sockets.memory.borrow_mut();
        memory.last_id += 1;
        memory.sockets.insert(memory.last_id, socket);
        let (id, callers) = (memory.last_id, Box::default());
        Self { env: env.clone(), id, holder: None, callers, holdings_bytes: 0, charged: 0 }
    }

    pub(super) fn is_authorized(&self) -> bool {
        self.holder.is_some()
    }

    /// From now on the socket counts as `caller`'s, or as a guest's, unless it is somebody's already.
    pub(super) fn authorize(&mut self, caller: Option<&Rc<Caller>>) {
        if !self.is_authorized() {
            self.holder = Some(caller.map_or_else(|| "guest".into(), |caller| caller.account().into()));
            self.record();
        }
    }

    pub(super) fn hold(&mut self, Holdings { bytes, mut callers }: Holdings) {
        callers.sort_unstable_by_key(Rc::as_ptr);
        callers.dedup_by_key(|caller| Rc::as_ptr(caller));
        let memory = &mut *self.env.open_sockets.memory.borrow_mut();
        self.holdings_bytes = bytes + callers.iter().map(|caller| memory.retain(caller)).sum::<usize>();
        std::mem::replace(&mut self.callers, callers.into()).iter().for_each(|caller| memory.release(caller));
    }

    /// Counts the holdings and `passing` bytes more. Returns whether that is more than before.
    pub(super) fn charge(&mut self, passing: usize) -> bool {
        let before = std::mem::replace(&mut self.charged, self.holdings_bytes + passing);
        if before != self.charged {
            self.record();
        }
        self.charged > before
    }

    fn record(&self) {
        let memory = &mut *self.env.open_sockets.memory.borrow_mut();
        memory.all.set(self.id, self.holder.as_deref().unwrap_or_default(), self.charged);
        memory.unauthorized.set(self.id, "", if self.is_authorized() { 0 } else { self.charged });
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        let memory = &mut *self.env.open_sockets.memory.borrow_mut();
        memory.all.release(self.id);
        memory.unauthorized.release(self.id);
        memory.sockets.remove(&self.id);
        self.callers.iter().for_each(|caller| memory.release(caller));
    }
}

pub fn path_weight(path: &CleanPath) -> usize {
    path.segments().iter().map(|segment| 32 + segment.len()).sum()
}

/// Frees what the largest holders' sockets hold, until the rest fits. Each learns of it when it is next called.
pub(super) fn make_room(env: &Environment) {
    let next = || env.open_sockets.memory.borrow().next_to_go(env.limits.socket_memory_bytes);
    while next().and_then(|socket| socket.try_borrow_mut().ok()?.take()).is_some() {}
}

impl Memory {
    pub(super) fn tick(&mut self) {
        self.free(BYTES_FREED_EACH_TICK);
    }

    fn next_to_go(&self, limit: usize) -> Option<Rc<Slot>> {
        let id = if self.unauthorized.total() > limit / 2 {
            self.unauthorized.largest()
        } else {
            (self.all.total().saturating_sub(self.counted_twice) > limit).then(|| self.all.largest())?
        };
        self.sockets.get(&id?)?.upgrade()
    }

    /// Returns the token's weight.
    fn retain(&mut self, caller: &Rc<Caller>) -> usize {
        let (weight, sockets) = self.callers.entry(Rc::as_ptr(caller)).or_insert_with(|| (caller.weight(), 0));
        self.counted_twice += if *sockets > 0 { *weight } else { 0 };
        *sockets += 1;
        let (weight, is_new) = (*weight, *sockets == 1);
        // So the discarded ones cannot pile up beside the new.
        self.free(if is_new { weight } else { 0 });
        weight
    }

    fn free(&mut self, mut bytes: usize) {
        while let Some((weight, _)) = self.discarded.pop_if(|_| bytes > 0) {
            bytes = bytes.saturating_sub(weight);
        }
    }

    fn release(&mut self, caller: &Rc<Caller>) {
        let Entry::Occupied(mut entry) = self.callers.entry(Rc::as_ptr(caller)) else { return };
        match entry.get_mut() {
            (_, ..=1) => self.discarded.push((entry.remove().0, caller.clone())),
            (weight, sockets) => {
                *sockets -= 1;
                self.counted_twice -= *weight;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Map, json};

    use super::*;
    use crate::identity::ClaimRules;
    use crate::testing::Fixture;

    #[test]
    fn a_closed_sockets_tokens_are_freed_a_part_at_a_time() {
        let fixture = Fixture::new(json!({}));
        let claims = || Map::from_iter([("padding".into(), "x".repeat(1 << 20).into())]);
        let token = |_| Rc::new(Caller::presumed(claims(), &ClaimRules::default()));
        let callers: Vec<_> = (0..20).map(token).collect();
        let watched: Vec<_> = callers.iter().map(Rc::downgrade).collect();
        let alive = || watched.iter().filter(|caller| caller.strong_count() > 0).count();
        Account::open(&fixture.authorizer.env, Weak::new()).hold(Holdings { bytes: 0, callers });
        assert_eq!(alive(), 20);
        let mut next = Account::open(&fixture.authorizer.env, Weak::new());
        next.hold(Holdings { bytes: 0, callers: (0..2).map(token).collect() });
        assert_eq!(alive(), 18);
        let after_a_tick = |_| {
            fixture.authorizer.tick();
            alive()
        };
        assert_eq!([(); 3].map(after_a_tick), [10, 2, 0]);
    }
}
