//! Counts the memory that callers make a worker hold, and finds what is to go when there is too much.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// Entries, such as requests or sockets, add up by holder. So a caller gains nothing by spreading their bytes thin.
#[derive(Default)]
pub struct Budget {
    total: usize,
    entries: BTreeMap<u64, (Rc<str>, usize)>,
    holders: BTreeMap<Rc<str>, Holder>,
    /// Each holder with its sum.
    ranking: BTreeSet<(usize, Rc<str>)>,
}

#[derive(Default)]
struct Holder {
    sum: usize,
    entries: BTreeSet<(usize, Reverse<u64>)>,
}

impl Budget {
    /// Records that the entry `id` now holds `bytes`.
    pub fn set(&mut self, id: u64, holder: &str, bytes: usize) {
        self.release(id);
        if bytes > 0 {
            let name = self.holders.get_key_value(holder).map_or_else(|| holder.into(), |(name, _)| name.clone());
            self.entries.insert(id, (name.clone(), bytes));
            self.total += bytes;
            self.change(name, |holder| {
                holder.sum += bytes;
                holder.entries.insert((bytes, Reverse(id)));
            });
        }
    }

    pub fn release(&mut self, id: u64) {
        if let Some((name, bytes)) = self.entries.remove(&id) {
            self.total -= bytes;
            self.change(name, |holder| {
                holder.sum -= bytes;
                holder.entries.remove(&(bytes, Reverse(id)));
            });
        }
    }

    pub fn total(&self) -> usize {
        self.total
    }

    /// The largest entry of the largest holder. Of equal entries it is the one with the lowest id.
    pub fn largest(&self) -> Option<u64> {
        let (_, name) = self.ranking.last()?;
        self.holders.get(name)?.entries.last().map(|(_, Reverse(id))| *id)
    }

    fn change(&mut self, name: Rc<str>, change: impl FnOnce(&mut Holder)) {
        let holder = self.holders.entry(name.clone()).or_default();
        self.ranking.remove(&(holder.sum, name.clone()));
        change(holder);
        match holder.sum {
            0 => _ = self.holders.remove(&name),
            sum => _ = self.ranking.insert((sum, name)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_small_entries_outweigh_one_large() {
        let mut budget = Budget::default();
        budget.set(1, "honest", 50);
        (2..12).for_each(|id| budget.set(id, "greedy", 10));
        assert_eq!((budget.total(), budget.largest()), (150, Some(2)));
    }

    #[test]
    fn agrees_with_adding_up_anew() {
        let (mut random, mut budget, mut plain) = (fastrand::Rng::with_seed(3), Budget::default(), BTreeMap::new());
        for _ in 0..5000 {
            let (id, holder, bytes) = (random.u64(..20), ["", "a", "b"][random.usize(..3)], random.usize(..4) * 100);
            budget.set(id, holder, bytes);
            plain.insert(id, (holder, bytes));
            plain.retain(|_, (_, bytes)| *bytes > 0);
            let sum = |name| plain.values().filter(|(holder, _)| *holder == name).map(|it| it.1).sum::<usize>();
            let largest =
                plain.iter().max_by_key(|(id, (holder, bytes))| (sum(*holder), *holder, *bytes, Reverse(**id)));
            assert_eq!(budget.largest(), largest.map(|(id, _)| *id));
            assert_eq!(budget.total(), sum("") + sum("a") + sum("b"));
        }
        (0..20).for_each(|id| budget.release(id));
        assert!(budget.holders.is_empty() && budget.ranking.is_empty() && budget.total() == 0);
    }
}
