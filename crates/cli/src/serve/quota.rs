//! The limits on what callers may store: for a record, for the caller who made it, and for the whole collection.
//!
//! They stop only growth. A store that is past them opens whole, and its records can shrink or go.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use postern_engine::tools::{AdminApi, Full, StoreConfig, Write, digest};
use postern_engine::{Denial, Reason};

/// How far reports may pass a limit. They tell of what a service has already done, before filters knew of the limit.
pub const REPORT_SLACK_BYTES: u64 = 16 << 20;

/// Bounds what each poll carries. Other full accounts are stopped by the server alone.
const MAX_ACCOUNTS_TOLD: usize = 1000;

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
    full_accounts: BTreeSet<String>,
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

    pub fn full(&self) -> Full {
        let accounts = self.usage.full_accounts.iter().take(MAX_ACCOUNTS_TOLD).cloned().collect();
        Full { store: self.usage.total >= self.settings.total_bytes(), accounts }
    }

    /// Admits one write of a transaction, and counts it in `added`: that transaction's bytes, by account.
    pub fn admit(&self, write: &Write, slack: u64, added: &mut HashMap<String, u64>) -> Result<(), Denial> {
        let (Write::Set(key, value) | Write::SetOnce(key, value)) = write else { return Ok(()) };
        let (value, record_bytes) = (value.to_string(), self.settings.record_bytes());
        let ((account, bytes), old) = (self.weigh(key, &value), self.usage.records.get(key));
        let grows = old.is_none_or(|(_, old)| bytes > *old);
        if grows && value.len() as u64 > record_bytes {
            let cause = format!("a stored rule has at most {record_bytes} bytes (`store.record_bytes`)");
            return Err(Reason::BodyTooLarge.because(cause));
        }
        let changes_account = old.is_some_and(|(old, _)| *old != account);
        let owned = [&self.usage.accounts, added].into_iter().filter_map(|bytes| bytes.get(&account)).sum();
        let total = self.usage.total + added.values().sum::<u64>();
        let reaches = |used: u64, limit| used.saturating_sub(slack) >= limit;
        let account_is_full = (grows || changes_account) && reaches(owned, self.owner_bytes());
        Full::refuse_if(account_is_full, grows && reaches(total, self.settings.total_bytes()))?;
        *added.entry(account).or_default() += bytes;
        Ok(())
    }

    fn charge(&mut self, account: &str, freed: u64, taken: u64) {
        let (limit, usage) = (self.owner_bytes(), &mut self.usage);
        let used = usage.accounts.remove(account).unwrap_or(0) + taken - freed;
        usage.total = usage.total + taken - freed;
        usage.accounts.extend((used > 0).then(|| (account.to_owned(), used)));
        usage.full_accounts.remove(account);
        usage.full_accounts.extend((used >= limit).then(|| account.to_owned()));
    }

    fn owner_bytes(&self) -> u64 {
        self.settings.owner_bytes.unwrap_or(self.api.default_owner_bytes())
    }

    fn weigh(&self, key: &str, value: &str) -> (String, u64) {
        (digest(self.api.account(value).as_bytes()), (key.len() + value.len()) as u64)
    }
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
        let statuses = |quota: &Quota, slack, writes: &[(&str, &str, usize)]| {
            let mut added = HashMap::new();
            let write = |&(key, owner, padding): &(&str, &str, usize)| Write::Set(key.into(), record(owner, padding));
            let status = |write| quota.admit(&write, slack, &mut added).map_or_else(|denial| denial.status(), |()| 200);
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
            assert_eq!(statuses(&quota, 0, &[write]), [want], "{write:?}");
        }
        assert_eq!(statuses(&quota, 4000, &[("a", "ann", 800), ("b", "ann", 800)]), [200, 507]);
        let is_told = |quota: &Quota, owner| quota.full().check(&api.account(&record(owner, 1).to_string())).is_err();
        assert_eq!([is_told(&quota, "ann"), is_told(&quota, "bob")], [true, false]);

        quota.apply("other", Some(&record("cy", 5000).to_string()));
        assert_eq!((statuses(&quota, 0, &[("new", "bob", 1)]), is_told(&quota, "bob")), (vec![507], true));
        assert!(quota.admit(&Write::Remove("old".into()), 0, &mut HashMap::new()).is_ok());
        quota.apply("old", None);
        assert_eq!((statuses(&quota, 0, &[("new", "ann", 1)]), is_told(&quota, "ann")), (vec![200], false));
    }
}
