//! What the server tells filters of its limits, so that they can refuse a request whose record would not fit.

use serde::{Deserialize, Serialize};

use crate::base::{Denial, Reason, digest};

/// What has reached its limit.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Full {
    /// The store as a whole has.
    pub store: bool,
    /// The [`digest`] of each such account.
    pub accounts: Vec<String>,
}

impl Full {
    /// Refuses where `account`, or the store, has reached its limit.
    pub fn check(&self, account: &str) -> Result<(), Denial> {
        let is_listed = !self.accounts.is_empty() && self.accounts.contains(&digest(account.as_bytes()));
        Self::refuse_if(is_listed, self.store)
    }

    /// The denial for a limit that has been reached, if one has.
    pub fn refuse_if(account_is_full: bool, store_is_full: bool) -> Result<(), Denial> {
        let (whose, setting) = match (account_is_full, store_is_full) {
            (false, false) => return Ok(()),
            (true, _) => ("the caller's", "owner_bytes"),
            (false, true) => ("the store's", "total_bytes"),
        };
        Err(Reason::StoreFull.because(format!("{whose} rules have reached `store.{setting}`; delete some first")))
    }
}
