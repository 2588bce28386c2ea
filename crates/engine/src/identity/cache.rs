//! What is known of tokens already seen, within a bound in bytes.

use std::collections::HashMap;
use std::mem;

/// A map's slot and the allocator's share, for each entry.
const ENTRY_OVERHEAD: usize = 128;

/// Two generations: when the young one is full, the old one goes, but for what was used meanwhile.
pub struct TokenCache<T> {
    young: HashMap<Tail, Entry<T>>,
    old: HashMap<Tail, Entry<T>>,
    young_bytes: usize,
    generation_bytes: usize,
}

/// The end of a token's signature finds its entry, so that a long token is only compared, and never hashed.
type Tail = [u8; 24];

struct Entry<T> {
    token: Box<[u8]>,
    value: T,
    bytes: usize,
}

impl<T: Clone> TokenCache<T> {
    pub fn new(max_bytes: usize) -> Self {
        Self { young: HashMap::new(), old: HashMap::new(), young_bytes: 0, generation_bytes: max_bytes / 2 }
    }

    pub fn get(&mut self, token: &[u8]) -> Option<T> {
        let tail = token.last_chunk()?;
        let is_it = |entry: &&Entry<T>| same_bytes(&entry.token, token);
        if let Some(entry) = self.young.get(tail).filter(is_it) {
            return Some(entry.value.clone());
        }
        let value = self.old.get(tail).filter(is_it)?.value.clone();
        let entry = self.old.remove(tail)?;
        self.admit(*tail, entry);
        Some(value)
    }

    /// `value_bytes` is the memory that `value` holds on to.
    pub fn insert(&mut self, token: &[u8], value: T, value_bytes: usize) {
        let bytes = token.len() + value_bytes + ENTRY_OVERHEAD;
        if let Some(tail) = token.last_chunk().filter(|_| bytes <= self.generation_bytes) {
            self.admit(*tail, Entry { token: token.into(), value, bytes });
        }
    }

    fn admit(&mut self, tail: Tail, entry: Entry<T>) {
        if self.young_bytes + entry.bytes > self.generation_bytes {
            mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
            self.young_bytes = 0;
        }
        self.young_bytes += entry.bytes;
        self.young.insert(tail, entry);
    }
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

    fn token(number: usize) -> Vec<u8> {
        format!("{number:075}").into_bytes()
    }

    #[test]
    fn a_token_that_differs_anywhere_is_another_token() {
        let mut cache = TokenCache::new(10_000);
        cache.insert(&token(1), "known", 0);
        assert_eq!(cache.get(&token(1)), Some("known"));
        for position in 0..token(1).len() {
            let mut forged = token(1);
            forged[position] ^= 2;
            assert_eq!(cache.get(&forged), None, "{position}");
        }
        assert_eq!(cache.get(&token(1)[8..]), None);
    }

    #[test]
    fn stays_within_its_bound_and_keeps_what_is_in_use() {
        let mut cache = TokenCache::new(10_000);
        cache.insert(&token(0), 0, 300);
        for number in 1..1000 {
            cache.insert(&token(number), number, 300);
            assert_eq!(cache.get(&token(0)), Some(0));
            assert!(cache.young.values().chain(cache.old.values()).map(|entry| entry.bytes).sum::<usize>() <= 10_000);
        }
        assert_eq!(cache.get(&token(1)), None);
    }
}
