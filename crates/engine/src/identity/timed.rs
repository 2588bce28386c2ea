//! What was fetched or verified, kept until a time of its own and within a bound in bytes.

use std::cell::RefCell;
use std::hash::{DefaultHasher, Hasher};

use super::TokenCache;
use crate::Time;

pub struct TimedCache<T>(RefCell<TokenCache<(T, Time, Time)>>);

impl<T: Clone> TimedCache<T> {
    pub fn new(max_bytes: usize) -> Self {
        Self(RefCell::new(TokenCache::new(max_bytes)))
    }

    /// `key` is a token, or comes from [`cache_key`].
    pub fn get(&self, key: &[u8], now: Time) -> Option<T> {
        let (value, since, until) = self.0.borrow_mut().get(key)?;
        // A clock that was set back must not lengthen an entry's life.
        (since - now < 1.0 && now < until).then_some(value)
    }

    /// `bytes` is the memory that `value` holds on to.
    pub fn insert(&self, key: &[u8], value: T, bytes: usize, now: Time, until: Time) {
        self.0.borrow_mut().insert(key, (value, now, until), bytes);
    }
}

/// One key for these parts, which ends in something as telling as a token's signature.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_holds_for_its_own_key_and_time() {
        let cache = TimedCache::new(10_000);
        cache.insert(&cache_key(["a", "b"]), 1, 0, Time(100.0), Time(130.0));
        let get = |parts: [&str; 2], now| cache.get(&cache_key(parts), Time(now));
        assert_eq!([get(["a", "b"], 129.0), get(["a", "b"], 130.0), get(["a", "b"], 50.0)], [Some(1), None, None]);
        assert_eq!(get(["ab", ""], 100.0), None);
    }
}
