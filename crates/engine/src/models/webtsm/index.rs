//! A filter's copy of the stored entries, arranged so that a decision costs the same however many there are.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::entry::{Holdings, Right, Triple};
use super::stored::{Record, split_key};
use crate::sync::{RecordError, StoredRules};

/// By repository, in lower case.
#[derive(Default)]
pub struct Index(BTreeMap<String, RepositoryRights>);

/// What one repository's entries give.
#[derive(Default)]
pub(super) struct RepositoryRights {
    /// An unreadable record is `None`: it permits nothing, yet closes its repository.
    by_id: BTreeMap<Box<str>, Option<(Rc<Triple>, Tally)>>,
    by_claim: BTreeMap<Rc<Triple>, Tally>,
}

/// A number of entries, and how many of them give each of [`Right::ALL`].
#[derive(Clone, Copy, Default)]
struct Tally {
    entries: i32,
    rights: [i32; 3],
}

impl Index {
    /// `None` for a repository without entries.
    pub(super) fn of(&self, repository: &str) -> Option<&RepositoryRights> {
        self.0.get(repository)
    }
}

impl RepositoryRights {
    /// Each of the caller's claims that has an entry, and whether it has `right`.
    pub fn applying<'a>(&'a self, held: &'a Holdings<'_>, right: Right) -> impl Iterator<Item = (&'a Triple, bool)> {
        let mut wanted = Triple { iss: held.issuer.to_owned(), kind: String::new(), value: String::new() };
        held.claims().filter_map(move |(kind, value)| {
            kind.clone_into(&mut wanted.kind);
            value.clone_into(&mut wanted.value);
            let (claim, tally) = self.by_claim.get_key_value(&wanted)?;
            Some((&**claim, tally.rights.get(right as usize).is_some_and(|count| *count > 0)))
        })
    }

    fn insert(&mut self, id: &str, record: Option<Record>) {
        let counted = record.map(|Record { entry, .. }| {
            let one = Tally { entries: 1, rights: Right::ALL.map(|right| entry.permits(right).into()) };
            let claim = Rc::new(entry.claim);
            self.count(&claim, one, 1);
            (claim, one)
        });
        self.by_id.insert(id.into(), counted);
    }

    fn remove(&mut self, id: &str) {
        if let Some((claim, one)) = self.by_id.remove(id).flatten() {
            self.count(&claim, one, -1);
        }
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

impl StoredRules for Index {
    fn apply(&mut self, key: &str, value: Option<&str>) -> Result<(), RecordError> {
        let (repository, id) = split_key(key)?;
        let rights = self.0.entry(repository.clone()).or_default();
        rights.remove(id);
        let Some(value) = value else {
            if rights.by_id.is_empty() {
                self.0.remove(&repository);
            }
            return Ok(());
        };
        let record = Record::read(id, value);
        let outcome = record.as_ref().map(drop).map_err(|error| RecordError::from(*error));
        rights.insert(id, record.ok());
        outcome
    }
}
