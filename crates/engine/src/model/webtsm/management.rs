//! The API at `/authorization/repositories`, as `postern serve` answers it.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use super::entry::Entry;
use super::file::WhenNoRules;
use super::stored::Record;
use super::{MANAGEMENT, StoredEntries, WebTsmPolicy, below};
use crate::http::Response;
use crate::store::{Handled, Managed, Manager, Office, Write};
use crate::text::{Quoted, path_segment};
use crate::token::Caller;
use crate::{Denial, Reason};

const LONGEST_NAME: usize = 256;

impl Manager for StoredEntries {
    fn handle(&self, managed: &Managed<'_>, office: &Office<'_>) -> Result<Handled, Denial> {
        let (policy, segments) = (office.policy::<WebTsmPolicy>()?, managed.path.segments());
        let view =
            |name| View { policy, stored: self, caller: managed.caller, key: str::to_ascii_lowercase(name), name };
        let shown = |body: Value| Ok(Response::json(200, &body).into());
        match (managed.request.method.as_str(), below(&MANAGEMENT, policy.below_base(&segments)?)) {
            ("GET", Some([])) => {
                let keys: BTreeSet<_> = policy.repositories.keys().chain(self.repositories()).collect();
                let lists = keys.into_iter().map(|key| view(key)).filter(|view| !view.visible().is_empty());
                shown(lists.map(|view| (view.spelling(), json!(view.visible()))).collect::<Map<_, _>>().into())
            }
            ("GET", Some([name])) => shown(json!(view(name).visible())),
            ("GET", Some([name, id])) => {
                shown(json!(view(name).visible().into_iter().find(|entry| entry.id == *id).ok_or_else(no_such_entry)?))
            }
            ("POST", Some([name])) => view(name).create(managed, office),
            ("PUT", Some([name, id])) => view(name).replace(id, managed, office),
            ("DELETE", Some([name, id])) => view(name).delete(id),
            (_, Some([] | [_] | [_, _])) => Err(Reason::WrongMethod.because("this path does not take that method")),
            _ => Err(Reason::NotFound.because("the management API has no such path")),
        }
    }
}

/// One repository, as one caller sees it.
struct View<'a> {
    policy: &'a WebTsmPolicy,
    stored: &'a StoredEntries,
    caller: &'a Caller,
    name: &'a str,
    key: String,
}

impl View<'_> {
    fn create(&self, managed: &Managed<'_>, office: &Office<'_>) -> Result<Handled, Denial> {
        let entry = self.read_entry(managed, office, &office.fresh_id)?;
        if self.name.len() > LONGEST_NAME {
            return Err(Reason::BadRequest.because(format!("a repository's name has at most {LONGEST_NAME} bytes")));
        }
        if !self.policy.disable_owner_check && !self.entries().any(|entry| self.owns(entry)) {
            return Err(Reason::NotOwner.because(format!("the caller owns no entry of {}", Quoted(self.name))));
        }
        let mut handled = self.save(201, &office.fresh_id, entry)?;
        let collection = String::from_utf8_lossy(managed.request.raw_path());
        let location = format!("{}/{}", collection.trim_end_matches('/'), path_segment(&office.fresh_id));
        handled.response.headers.push("location", location);
        Ok(handled)
    }

    fn replace(&self, id: &str, managed: &Managed<'_>, office: &Office<'_>) -> Result<Handled, Denial> {
        self.check_changeable(id)?;
        self.save(200, id, self.read_entry(managed, office, id)?)
    }

    fn delete(&self, id: &str) -> Result<Handled, Denial> {
        self.check_changeable(id)?;
        if self.policy.when_no_rules == WhenNoRules::ReadWrite && self.entries().nth(1).is_none() {
            return Err(Reason::Conflict.because("without its last entry the repository would be open to all"));
        }
        Ok(Handled::done(vec![Write::Remove(format!("{}/{id}", self.key))]))
    }

    fn save(&self, status: u16, id: &str, entry: Entry) -> Result<Handled, Denial> {
        if self.entries().any(|other| other.id != id && (&other.owner, &other.claim) == (&entry.owner, &entry.claim)) {
            return Err(Reason::Conflict.because("another entry has the same `Owner` and `Claim`"));
        }
        let response = Response::json(status, &json!(entry));
        let record = json!(Record { repository: self.spelling(), entry });
        Ok(Handled { response, writes: vec![Write::Set(format!("{}/{id}", self.key), record)] })
    }

    fn read_entry(&self, managed: &Managed<'_>, office: &Office<'_>, id: &str) -> Result<Entry, Denial> {
        let invalid = |cause: String| Reason::BadRequest.because(format!("the entry is invalid: {cause}"));
        let mut members = managed.json_object(office)?;
        if members.get("Owner").is_none_or(Value::is_null) {
            let subject =
                self.caller.subject().ok_or_else(|| invalid("no `Owner`, and no `sub` in the token".into()))?;
            members.insert("Owner".into(), json!({ "iss": self.caller.text("iss"), "type": "sub", "value": subject }));
        }
        members.insert("ID".into(), id.into());
        let entry: Entry = serde_json::from_value(members.into()).map_err(|error| invalid(error.to_string()))?;
        if entry.has_blank() { Err(invalid("`iss`, `type` and `value` may not be empty".into())) } else { Ok(entry) }
    }

    fn check_changeable(&self, id: &str) -> Result<(), Denial> {
        if !self.owns(self.entries().find(|entry| entry.id == id).ok_or_else(no_such_entry)?) {
            return Err(Reason::NotOwner.because("the caller does not own this entry"));
        }
        if self.listed().any(|entry| entry.id == id) {
            return Err(Reason::Conflict.because("this entry stands in the policy file; change it there"));
        }
        Ok(())
    }

    fn visible(&self) -> Vec<&Entry> {
        self.entries().filter(|entry| self.owns(entry) || entry.claim.is_held_by(self.caller)).collect()
    }

    fn owns(&self, entry: &Entry) -> bool {
        self.policy.disable_owner_check || entry.owner.is_held_by(self.caller)
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.listed().chain(self.stored.of(&self.key).map(|record| &record.entry))
    }

    fn listed(&self) -> impl Iterator<Item = &Entry> {
        let repository = self.policy.repositories.get(&self.key);
        repository.into_iter().flat_map(|repository| &repository.entries).map(|(entry, _)| entry)
    }

    /// The name as it was first written.
    fn spelling(&self) -> String {
        let listed = self.policy.repositories.get(&self.key).map(|repository| &*repository.name);
        listed.or_else(|| Some(&self.stored.of(&self.key).next()?.repository)).unwrap_or(self.name).to_owned()
    }
}

fn no_such_entry() -> Denial {
    Reason::NotFound.because("there is no such entry")
}
