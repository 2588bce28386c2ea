//! Keeps copies of keys, policies and stored rules current, and shares them among workers.

pub mod bundle;
pub mod poller;
pub mod store;
