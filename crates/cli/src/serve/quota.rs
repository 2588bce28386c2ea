//! The limits on what callers may store: for a record, for the caller who made it, and for the whole collection.
//!
//! They stop only growth. A store that is past them opens whole, and its records can shrink or go.

use std::collections::{BTreeSet, HashMap};

use postern_engine::tools::{AdminApi, Full, StoreConfig, Write, digest};
use postern_engine::{Denial, Reason};

/// How far reports may pass a limit. They tell of what a service has already done, before filters knew of the limit.
pub const REPORT_SLACK_BYTES: u64 = 16 << 20;

/// Bounds what each poll carries. Other full accounts are stopped by the server alone.
const MAX_ACCOUNTS_TOLD: usize = 1000;

#[derive(Clone, Copy)]
pub struct Limits {
    record_bytes: u64,
    owner_bytes: u64,
    total_bytes: u64,
}

/// Accounts go by their digests, since a name can be as long as a token.
pub struct Quota {
    limits: Limits,
    /// By key: the account, and the bytes of key and value.
    records: HashMap<String, (String, u64)>,
    accounts: HashMap<String, u64>,
    full_accounts: BTreeSet<String>,
    total: u64,
}

/// Admits the writes of one transaction.
pub struct Admission<'a> {
    quota: &'a Quota,
    api: &'a dyn AdminApi,
    slack: u64,
    added: HashMap<String, u64>,
}

impl Limits {
    pub fn of(settings: &StoreConfig, api: &dyn AdminApi) -> Self {
        let (record_bytes, total_bytes) = (settings.record_bytes(), settings.total_bytes());
        Self { record_bytes, owner_bytes: settings.owner_bytes.unwrap_or(api.default_owner_bytes()), total_bytes }
    }
}

impl Quota {
    pub fn new(limits: Limits) -> Self {
        let (records, accounts, full_accounts) = Default::default();
        Self { limits, records, accounts, full_accounts, total: 0 }
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.limits);
    }

    /// Follows a change of the store.
    pub fn apply(&mut self, key: &str, value: Option<&str>, api: &dyn AdminApi) {
        if let Some((account, bytes)) = self.records.remove(key) {
            self.charge(&account, bytes, 0);
        }
        if let Some((account, bytes)) = value.map(|value| weigh(key, value, api)) {
            self.charge(&account, 0, bytes);
            self.records.insert(key.to_owned(), (account, bytes));
        }
    }

    pub fn full(&self) -> Full {
        let accounts = self.full_accounts.iter().take(MAX_ACCOUNTS_TOLD).cloned().collect();
        Full { store: self.total >= self.limits.total_bytes, accounts }
    }

    pub fn admission<'a>(&'a self, api: &'a dyn AdminApi, slack: u64) -> Admission<'a> {
        Admission { quota: self, api, slack, added: HashMap::new() }
    }

    fn charge(&mut self, account: &str, freed: u64, taken: u64) {
        let used = self.accounts.remove(account).unwrap_or(0) + taken - freed;
        self.total = self.total + taken - freed;
        self.accounts.extend((used > 0).then(|| (account.to_owned(), used)));
        self.full_accounts.remove(account);
        self.full_accounts.extend((used >= self.limits.owner_bytes).then(|| account.to_owned()));
    }
}

impl Admission<'_> {
    pub fn check(&mut self, write: &Write) -> Result<(), Denial> {
        let (Write::Set(key, value) | Write::SetOnce(key, value)) = write else { return Ok(()) };
        let (quota, value) = (self.quota, value.to_string());
        let (account, bytes) = weigh(key, &value, self.api);
        let old = quota.records.get(key);
        let grows = old.is_none_or(|(_, old)| bytes > *old);
        let Limits { record_bytes, owner_bytes, total_bytes } = quota.limits;
        if grows && value.len() as u64 > record_bytes {
            let cause = format!("a stored rule has at most {record_bytes} bytes (`store.record_bytes`)");
            return Err(Reason::BodyTooLarge.because(cause));
        }
        let changes_account = old.is_some_and(|(old, _)| *old != account);
        let owned = [&quota.accounts, &self.added].into_iter().filter_map(|bytes| bytes.get(&account)).sum();
        let total = quota.total + self.added.values().sum::<u64>();
        let reaches = |used: u64, limit| used.saturating_sub(self.slack) >= limit;
        Full::refuse_if(
            (grows || changes_account) && reaches(owned, owner_bytes),
            grows && reaches(total, total_bytes),
        )?;
        *self.added.entry(account).or_default() += bytes;
        Ok(())
    }
}

fn weigh(key: &str, value: &str, api: &dyn AdminApi) -> (String, u64) {
    (digest(api.account(value).as_bytes()), (key.len() + value.len()) as u64)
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
        let api = crate::store::transfer::admin_api("webtsm").unwrap();
        let mut quota = Quota::new(Limits { record_bytes: 1000, owner_bytes: 2000, total_bytes: 9000 });
        let statuses = |quota: &Quota, slack, writes: &[(&str, &str, usize)]| {
            let mut admission = quota.admission(&*api, slack);
            let write = |&(key, owner, padding): &(&str, &str, usize)| Write::Set(key.into(), record(owner, padding));
            let status = |write| admission.check(&write).map_or_else(|denial| denial.status(), |()| 200);
            writes.iter().map(write).map(status).collect::<Vec<_>>()
        };
        quota.apply("old", Some(&record("ann", 5000).to_string()), &*api);
        quota.apply("small", Some(&record("bob", 1).to_string()), &*api);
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

        quota.apply("other", Some(&record("cy", 5000).to_string()), &*api);
        assert_eq!((statuses(&quota, 0, &[("new", "bob", 1)]), is_told(&quota, "bob")), (vec![507], true));
        assert!(quota.admission(&*api, 0).check(&Write::Remove("old".into())).is_ok());
        quota.apply("old", None, &*api);
        assert_eq!((statuses(&quota, 0, &[("new", "ann", 1)]), is_told(&quota, "ann")), (vec![200], false));
    }
}
