//! A cache whose entries expire, bounded in bytes.

use std::cell::RefCell;
use std::hash::{DefaultHasher, Hasher};

use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use crate::base::Time;

/// For each entry: its slot in the cache, room for the cache to grow, and the allocator's share.
const ENTRY_OVERHEAD: usize = 320;

pub struct TimedCache<T>(RefCell<Cache<Tail, Entry<T>, ByBytes>>);

/// The end of a token's signature finds its entry, so that a long token is only compared, and never hashed.
type Tail = [u8; 24];

struct Entry<T> {
    key: Box<[u8]>,
    value: T,
    bytes: usize,
    since: Time,
    until: Time,
}

struct ByBytes;

impl<T: Clone> TimedCache<T> {
    pub fn new(max_bytes: usize) -> Self {
        Self(RefCell::new(Cache::with_weighter(max_bytes as u64, ByBytes)))
    }

    /// `key` is a token, or comes from [`cache_key`].
    pub fn get(&self, key: &[u8], now: Time) -> Option<T> {
        let cache = self.0.borrow();
        let entry = cache.get::<Tail>(key.last_chunk()?)?;
        // A clock that was set back must not lengthen an entry's life.
        (entry.since - now < 1.0 && now < entry.until && same_bytes(&entry.key, key)).then(|| entry.value.clone())
    }

    /// `bytes` is the memory that `value` holds on to.
    pub fn insert(&self, key: &[u8], value: T, bytes: usize, now: Time, until: Time) {
        if let Some(tail) = key.last_chunk() {
            self.0.borrow_mut().insert(*tail, Entry { key: key.into(), value, bytes, since: now, until });
        }
    }
}

impl<T> Weighter<Tail, Entry<T>> for ByBytes {
    fn weight(&self, _: &Tail, entry: &Entry<T>) -> u64 {
        (entry.key.len() + entry.bytes + ENTRY_OVERHEAD) as u64
    }
}

/// Joins `parts` into a key. It ends in their hash, because entries are found by the end of their key.
pub fn cache_key<'a>(parts: impl IntoIterator<Item = &'a str>) -> Vec<u8> {
    let mut key = Vec::with_capacity(256);
    for part in parts {
        key.extend_from_slice(part.as_bytes());
        // No UTF-8 text holds this byte.
        key.push(0xff);
    }
    let mut hasher = DefaultHasher::new();
    hasher.write(&key);
    key.extend_from_slice([hasher.finish().to_le_bytes(); 3].as_flattened());
    key
}

/// In wasm, `==` on slices goes byte by byte.
fn same_bytes(left: &[u8], right: &[u8]) -> bool {
    let ((left_words, left_rest), (right_words, right_rest)) = (left.as_chunks(), right.as_chunks());
    let differing =
        |bits, (left, right): (&[u8; 8], &[u8; 8])| bits | (u64::from_ne_bytes(*left) ^ u64::from_ne_bytes(*right));
    left.len() == right.len() && left_rest == right_rest && left_words.iter().zip(right_words).fold(0, differing) == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Time = Time(100.0);
    const LATER: Time = Time(130.0);

    fn token(number: usize) -> Vec<u8> {
        format!("{number:075}").into_bytes()
    }

    #[test]
    fn a_token_that_differs_anywhere_is_another_token() {
        let cache = TimedCache::new(10_000);
        cache.insert(&token(1), "known", 0, NOW, LATER);
        assert_eq!(cache.get(&token(1), NOW), Some("known"));
        for position in 0..token(1).len() {
            let mut forged = token(1);
            forged[position] ^= 2;
            assert_eq!(cache.get(&forged, NOW), None, "{position}");
        }
        assert_eq!(cache.get(&token(1)[8..], NOW), None);
    }

    #[test]
    fn stays_within_its_bound_and_keeps_what_is_in_use() {
        for (max_bytes, value_bytes) in [(10_000, 300), (100_000, 0), (1 << 20, 4000)] {
            let cache = TimedCache::new(max_bytes);
            cache.insert(&token(0), 0, value_bytes, NOW, LATER);
            for number in 1..5000 {
                cache.insert(&token(number), number, value_bytes, NOW, LATER);
                assert_eq!(cache.get(&token(0), NOW), Some(0));
                let inner = cache.0.borrow();
                let used = inner.memory_used().total() + inner.len() * (token(0).len() + value_bytes);
                assert!(used <= max_bytes, "{used} of {max_bytes}");
            }
        }
    }

    #[test]
    fn an_entry_over_the_bound_is_not_kept() {
        for max_bytes in [0, 1, 10_000] {
            let cache = TimedCache::new(max_bytes);
            cache.insert(&token(1), (), 10_000, NOW, LATER);
            assert_eq!(cache.get(&token(1), NOW), None);
        }
    }

    #[test]
    fn an_entry_holds_for_its_own_key_and_time() {
        let cache = TimedCache::new(10_000);
        cache.insert(&cache_key(["a", "b"]), 1, 0, NOW, LATER);
        let get = |parts: [&str; 2], now| cache.get(&cache_key(parts), Time(now));
        assert_eq!([get(["a", "b"], 129.0), get(["a", "b"], 130.0), get(["a", "b"], 50.0)], [Some(1), None, None]);
        assert_eq!(get(["ab", ""], 100.0), None);
    }
}
