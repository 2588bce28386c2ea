//! The entries that the management API has made, arranged so that a decision costs the same however many there are.
//!
//! A record's key is `<repository in lower case>/<ID>`.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::entry::{Entry, Holdings, Right, Triple};
use crate::sync::{RecordError, StoredRules};

#[derive(Deserialize, Serialize)]
pub(super) struct Record {
    /// As it was first spelt.
    pub repository: String,
    pub entry: Entry,
    /// Who wrote it, unless that is its `Owner`. A caller can name any `Owner`, so the author's quota is charged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub author: Option<Triple>,
}

/// The repositories that have entries, by name in lower case. `K` is what else is kept of a record: all of it in the
/// server, and nothing in a filter.
pub struct Index<K = ()>(pub(super) BTreeMap<String, RepositoryRights<K>>);

pub(super) struct RepositoryRights<K> {
    /// An unreadable record is `None`: it permits nothing, yet closes its repository.
    by_id: BTreeMap<Box<str>, Option<Counted<K>>>,
    by_claim: BTreeMap<Rc<Triple>, Tally>,
}

/// An entry's claim, its share of that claim's tally, and the rest.
type Counted<K> = (Rc<Triple>, Tally, K);

/// A number of entries, and how many of them give each of [`Right::ALL`].
#[derive(Clone, Copy, Default)]
struct Tally {
    entries: i32,
    rights: [i32; 3],
}

impl From<Record> for () {
    fn from(_: Record) {}
}

impl<K> Default for Index<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K> RepositoryRights<K> {
    /// Each of the caller's claims that has an entry, and whether it has `right`.
    pub fn applying<'a>(&'a self, held: &'a Holdings<'_>, right: Right) -> impl Iterator<Item = (&'a Triple, bool)> {
        let mut wanted = Triple { iss: held.issuer.to_owned(), kind: String::new(), value: String::new() };
        held.claims.iter().filter_map(move |(kind, value)| {
            str::clone_into(kind, &mut wanted.kind);
            str::clone_into(value, &mut wanted.value);
            let (claim, tally) = self.by_claim.get_key_value(&wanted)?;
            Some((&**claim, tally.rights.get(right as usize).is_some_and(|count| *count > 0)))
        })
    }

    /// In the order of their IDs.
    #[cfg(feature = "tools")]
    pub fn records(&self) -> impl Iterator<Item = &K> {
        self.by_id.values().flatten().map(|(.., kept)| kept)
    }

    fn count(&mut self, claim: &Rc<Triple>, one: Tally, sign: i32) {
        let tally = self.by_claim.entry(claim.clone()).or_default();
        tally.entries += sign;
        tally.rights.iter_mut().zip(one.rights).for_each(|(sum, count)| *sum += sign * count);
        if tally.entries == 0 {
            self.by_claim.remove(claim);
        }
    }
}

impl<K: From<Record>> StoredRules for Index<K> {
    fn apply(&mut self, key: &str, value: Option<&str>) -> Result<(), RecordError> {
        let (name, id) = key.rsplit_once('/').ok_or("its key names no repository")?;
        let empty = || RepositoryRights { by_id: BTreeMap::new(), by_claim: BTreeMap::new() };
        let rights = self.0.entry(name.to_ascii_lowercase()).or_insert_with(empty);
        if let Some((claim, one, _)) = rights.by_id.remove(id).flatten() {
            rights.count(&claim, one, -1);
        }
        let Some(text) = value else {
            if rights.by_id.is_empty() {
                self.0.remove(&name.to_ascii_lowercase());
            }
            return Ok(());
        };
        let is_sound = |record: &Record| record.entry.id == id && !record.entry.has_blank();
        let Some(record) = serde_json::from_str(text).ok().filter(is_sound) else {
            rights.by_id.insert(id.into(), None);
            return Err("it is no WebTSM entry".into());
        };
        let one = Tally { entries: 1, rights: Right::ALL.map(|right| record.entry.permits(right).into()) };
        let claim = Rc::new(record.entry.claim.clone());
        rights.count(&claim, one, 1);
        rights.by_id.insert(id.into(), Some((claim, one, record.into())));
        Ok(())
    }
}
