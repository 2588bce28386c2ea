//! The limits on what callers may store: for a record, for the caller who made it, and for the whole collection.
//!
//! They stop only growth. A store that is past them opens whole, and its records can shrink or go.

use std::collections::HashMap;
use std::rc::Rc;

use postern_engine::tools::{AdminApi, StoreConfig, Write, digest};
use postern_engine::{Denial, Reason};

/// How far the rules for a service's new resources may pass a limit, so that a batch needs no exact size.
const INTENT_SLACK_BYTES: u64 = 16 << 20;

pub struct Quota {
    settings: StoreConfig,
    api: Rc<dyn AdminApi>,
    usage: Usage,
}

/// Accounts go by their digests, since a name can be as long as a token.
#[derive(Default)]
struct Usage {
    /// By key: the account, and the bytes of key and value.
    records: HashMap<String, (String, u64)>,
    accounts: HashMap<String, u64>,
    total: u64,
}

impl Quota {
    pub fn new(settings: StoreConfig, api: Rc<dyn AdminApi>) -> Self {
        Self { settings, api, usage: Usage::default() }
    }

    pub fn clear(&mut self) {
        self.usage = Usage::default();
    }

    /// Follows a change of the store.
    pub fn apply(&mut self, key: &str, value: Option<&str>) {
        if let Some((account, bytes)) = self.usage.records.remove(key) {
            self.charge(&account, bytes, 0);
        }
        if let Some((account, bytes)) = value.map(|value| self.weigh(key, value)) {
            self.charge(&account, 0, bytes);
            self.usage.records.insert(key.to_owned(), (account, bytes));
        }
    }

    /// Admits an intent whose rules will take `bytes`. They are then stored whatever the limits say.
    ///
    /// `reserved` is what the rules of open intents will take: of this account's, and of all.
    pub fn reserve(&self, account: &str, bytes: u64, reserved: (u64, u64)) -> Result<(), Denial> {
        let owned = self.usage.accounts.get(&digest(account.as_bytes())).copied().unwrap_or(0);
        let is_full = |used: u64, reserved: u64, limit: u64| {
            bytes > 0 && (used >= limit || used + reserved + bytes > limit.saturating_add(INTENT_SLACK_BYTES))
        };
        let store_is_full = is_full(self.usage.total, reserved.1, self.settings.total_bytes());
        refuse_if(is_full(owned, reserved.0, self.owner_bytes()), store_is_full)
    }

    /// Admits one write of a transaction, and counts it in `added`: that transaction's bytes, by account.
    pub fn admit(&self, write: &Write, added: &mut HashMap<String, u64>) -> Result<(), Denial> {
        let (Write::Set(key, value) | Write::SetOnce(key, value)) = write else { return Ok(()) };
        let (value, record_bytes) = (value.to_string(), self.settings.record_bytes());
        let ((account, bytes), old) = (self.weigh(key, &value), self.usage.records.get(key));
        let grows = old.is_none_or(|(_, old)| bytes > *old);
        if grows && value.len() as u64 > record_bytes {
            let cause = format!("a stored rule has at most {record_bytes} bytes (`store.record_bytes`)");
            return Err(Reason::BodyTooLarge.because(cause));
        }
        let changes_account = old.is_some_and(|(old, _)| *old != account);
        let owned: u64 = [&self.usage.accounts, added].into_iter().filter_map(|bytes| bytes.get(&account)).sum();
        let total = self.usage.total + added.values().sum::<u64>();
        let account_is_full = (grows || changes_account) && owned >= self.owner_bytes();
        refuse_if(account_is_full, grows && total >= self.settings.total_bytes())?;
        *added.entry(account).or_default() += bytes;
        Ok(())
    }

    fn charge(&mut self, account: &str, freed: u64, taken: u64) {
        let usage = &mut self.usage;
        let used = usage.accounts.remove(account).unwrap_or(0) + taken - freed;
        usage.total = usage.total + taken - freed;
        usage.accounts.extend((used > 0).then(|| (account.to_owned(), used)));
    }

    fn owner_bytes(&self) -> u64 {
        self.settings.owner_bytes.unwrap_or(self.api.default_owner_bytes())
    }

    fn weigh(&self, key: &str, value: &str) -> (String, u64) {
        (digest(self.api.account(value).as_bytes()), (key.len() + value.len()) as u64)
    }
}

fn refuse_if(account_is_full: bool, store_is_full: bool) -> Result<(), Denial> {
    let (whose, setting) = match (account_is_full, store_is_full) {
        (false, false) => return Ok(()),
        (true, _) => ("the caller's", "owner_bytes"),
        (false, true) => ("the store's", "total_bytes"),
    };
    Err(Reason::StoreFull.because(format!("{whose} rules have reached `store.{setting}`; delete some first")))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn record(owner: &str, padding: usize) -> Value {
        let triple = |value: &str| json!({ "iss": "i", "type": "sub", "value": value });
        json!({ "repository": "R", "entry": { "Owner": triple(owner), "Claim": triple(&"x".repeat(padding)) } })
    }

    #[test]
    fn only_growth_is_refused_and_a_batch_counts_as_a_whole() {
        let api = crate::store::export::admin_api("webtsm").unwrap();
        let settings = json!({
            "url": "http://store", "credential": "", "record_bytes": 1000, "owner_bytes": 2000, "total_bytes": 9000,
        });
        let mut quota = Quota::new(serde_json::from_value(settings).unwrap(), api.clone());
        let statuses = |quota: &Quota, writes: &[(&str, &str, usize)]| {
            let mut added = HashMap::new();
            let write = |&(key, owner, padding): &(&str, &str, usize)| Write::Set(key.into(), record(owner, padding));
            let status = |write| quota.admit(&write, &mut added).map_or_else(|denial| denial.status(), |()| 200);
            writes.iter().map(write).map(status).collect::<Vec<_>>()
        };
        quota.apply("old", Some(&record("ann", 5000).to_string()));
        quota.apply("small", Some(&record("bob", 1).to_string()));
        for (write, want) in [
            (("new", "ann", 1), 507),
            (("new", "bob", 1), 200),
            (("new", "bob", 1000), 413),
            (("old", "ann", 5000), 200),
            (("old", "ann", 5001), 413),
            (("small", "ann", 1), 507),
        ] {
            assert_eq!(statuses(&quota, &[write]), [want], "{write:?}");
        }
        assert_eq!(statuses(&quota, &[("a", "bob", 850), ("b", "bob", 850), ("c", "bob", 1)]), [200, 200, 507]);
        let is_full =
            |quota: &Quota, owner| quota.reserve(&api.account(&record(owner, 1).to_string()), 1, (0, 0)).is_err();
        assert_eq!([is_full(&quota, "ann"), is_full(&quota, "bob")], [true, false]);
        let fits = |reserved| quota.reserve("new", INTENT_SLACK_BYTES, (reserved, reserved)).is_ok();
        assert_eq!([fits(2000), fits(2001)], [true, false]);

        quota.apply("other", Some(&record("cy", 5000).to_string()));
        assert_eq!((statuses(&quota, &[("new", "bob", 1)]), is_full(&quota, "bob")), (vec![507], true));
        assert!(quota.admit(&Write::Remove("old".into()), &mut HashMap::new()).is_ok());
        quota.apply("old", None);
        assert_eq!((statuses(&quota, &[("new", "ann", 1)]), is_full(&quota, "ann")), (vec![200], false));
    }
}
