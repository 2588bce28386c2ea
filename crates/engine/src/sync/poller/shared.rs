//! A small value in shared memory, changed only by compare-and-swap.

use std::marker::PhantomData;
use std::rc::Rc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::{Platform, Version};

/// Each lost race means that another worker won one, so this is never reached in practice.
const MAX_RACES: usize = 100;

/// It reads as `T::default()` until it is set, and after the host has evicted it.
pub struct SharedValue<T> {
    key: String,
    platform: Rc<dyn Platform>,
    value: PhantomData<T>,
}

impl<T: Default + DeserializeOwned + Serialize> SharedValue<T> {
    pub fn open(key: String, platform: &Rc<dyn Platform>) -> Self {
        let shared = Self::at(key, platform);
        shared.create();
        shared
    }

    /// Creates the entry, if it is missing. Envoy cannot do that atomically, but configures its main thread first.
    pub fn create(&self) {
        if self.version().is_none() {
            self.store(&T::default(), None);
        }
    }

    /// For an entry that someone else has opened, or that is only read.
    pub fn at(key: String, platform: &Rc<dyn Platform>) -> Self {
        Self { key, platform: platform.clone(), value: PhantomData }
    }

    pub fn read(&self) -> T {
        self.load().0
    }

    /// Applies `change` to the current value and stores the result, unless it returns false.
    pub fn update(&self, mut change: impl FnMut(&mut T) -> bool) -> Option<T> {
        for _ in 0..MAX_RACES {
            let (mut value, seen) = self.load();
            if !change(&mut value) {
                return None;
            }
            if self.store(&value, seen) {
                return Some(value);
            }
        }
        None
    }

    /// As [`Self::update`], for a change that always applies.
    pub fn change(&self, mut change: impl FnMut(&mut T)) -> Option<T> {
        self.update(|value| {
            change(value);
            true
        })
    }

    /// Changes whenever the value does.
    pub fn version(&self) -> Option<Version> {
        self.platform.shared_data().read(&self.key).map(|(_, version)| version)
    }

    pub fn load(&self) -> (T, Option<Version>) {
        let (bytes, version) = self.platform.shared_data().read(&self.key).unzip();
        (bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default(), version)
    }

    /// Fails if the value has changed since it was loaded as `seen`.
    pub fn store(&self, value: &T, seen: Option<Version>) -> bool {
        serde_json::to_vec(value).is_ok_and(|bytes| self.platform.shared_data().replace(&self.key, &bytes, seen))
    }
}
