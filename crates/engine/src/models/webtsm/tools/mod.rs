//! The management API at `/authorization/repositories`.

mod entries;
mod paging;

use std::cell::{RefCell, RefMut};
use std::collections::BTreeSet;
use std::rc::Rc;

use entries::StoredEntries;
use paging::{Listed, page};
use schemars::{Schema, SchemaGenerator};
use serde_json::{Value, json};

use super::entry::{Entry, Holdings, Right, Triple};
use super::file::{PolicyFile, WhenNoRules};
use super::stored::Record;
use super::{MANAGEMENT, WebTsm, WebTsmPolicy, below};
use crate::authz::{AdminApi, AdminContext, AdminRequest, Instance, Plan};
use crate::base::{Denial, Pending, Quoted, Reason, Response, Rule, path_segment};
use crate::identity::Caller;
use crate::models::ModelTools;
use crate::sync::{StoredRules, Write};

const MAX_NAME: usize = 256;

struct WebTsmAdmin(RefCell<StoredEntries>, Rc<Instance<WebTsm>>);

impl ModelTools for Instance<WebTsm> {
    fn schema(&self, generator: SchemaGenerator) -> Schema {
        generator.into_root_schema_for::<PolicyFile>()
    }

    /// Only the entries that permit something.
    fn rules(&self) -> Vec<Rule> {
        let policy = self.policy();
        let rules = policy.iter().flat_map(|policy| policy.repositories.values()).flat_map(|repository| {
            let entries = repository.entries.iter().filter(|(entry, _)| Right::ALL.iter().any(|it| entry.permits(*it)));
            entries.map(|(entry, line)| super::policy::cite(&repository.name, &entry.claim, Some(*line)))
        });
        rules.collect()
    }

    fn admin_api(self: Rc<Self>) -> Option<Rc<dyn AdminApi>> {
        Some(Rc::new(WebTsmAdmin(RefCell::default(), self)))
    }
}

impl AdminApi for WebTsmAdmin {
    fn rules(&self) -> RefMut<'_, dyn StoredRules> {
        self.0.borrow_mut()
    }

    fn clear(&self) {
        self.0.take();
    }

    fn account(&self, record: &str) -> String {
        let author = serde_json::from_str(record).ok().map(|it: Record| it.author.unwrap_or(it.entry.owner));
        json!(author).to_string()
    }

    fn handle<'a>(
        &'a self,
        request: &'a AdminRequest<'a>,
        cx: &'a AdminContext<'a>,
    ) -> Pending<'a, Result<Response, Denial>> {
        Box::pin(async move {
            let policy = self.1.policy()?;
            let plan = || route(&policy, &self.0.borrow(), request, cx);
            if request.head.method == "GET" { plan().map(|plan| plan.response) } else { cx.host.commit(&plan) }
        })
    }
}

fn route(
    policy: &WebTsmPolicy,
    stored: &StoredEntries,
    request: &AdminRequest<'_>,
    cx: &AdminContext<'_>,
) -> Result<Plan, Denial> {
    let segments = request.path.segments();
    let (caller, held) = (request.caller, &Holdings::of(request.caller));
    let repository = |name| Repository { policy, stored, caller, held, key: str::to_ascii_lowercase(name), name };
    let read_only = |response| Plan { response, writes: Vec::new() };
    match (request.head.method.as_str(), below(&MANAGEMENT, policy.below_base(&segments)?)) {
        ("GET", Some([])) => {
            let keys: BTreeSet<_> = policy.repositories.keys().chain(stored.repositories()).collect();
            page(keys.into_iter().flat_map(|key| repository(key).visible()), true, request, cx).map(read_only)
        }
        ("GET", Some([name])) => page(repository(name).visible(), false, request, cx).map(read_only),
        ("GET", Some([name, id])) => {
            let (_, entry) = repository(name).visible().find(|(_, entry)| entry.id == *id).ok_or_else(no_such_entry)?;
            Ok(read_only(Response::json(200, &json!(entry))))
        }
        ("POST", Some([name])) => repository(name).create(request, cx),
        ("PUT", Some([name, id])) => repository(name).replace(id, request, cx),
        ("DELETE", Some([name, id])) => repository(name).delete(id),
        (_, Some([] | [_] | [_, _])) => Err(Reason::WrongMethod.because("this path does not take that method")),
        _ => Err(Reason::NotFound.because("the management API has no such path")),
    }
}

/// One repository, as one caller sees it.
struct Repository<'a> {
    policy: &'a WebTsmPolicy,
    stored: &'a StoredEntries,
    caller: &'a Caller,
    held: &'a Holdings<'a>,
    name: &'a str,
    key: String,
}

impl<'a> Repository<'a> {
    fn create(&self, request: &AdminRequest<'_>, cx: &AdminContext<'_>) -> Result<Plan, Denial> {
        let entry = self.read_entry(request, cx, &cx.new_id)?;
        if self.name.len() > MAX_NAME {
            return Err(Reason::BadRequest.because(format!("a repository's name has at most {MAX_NAME} bytes")));
        }
        if !self.policy.disable_owner_check && !self.entries().any(|entry| self.owns(entry)) {
            return Err(Reason::NotOwner.because(format!("the caller owns no entry of {}", Quoted(self.name))));
        }
        let mut plan = self.save(201, &cx.new_id, entry)?;
        let collection = String::from_utf8_lossy(request.head.raw_path());
        let location = format!("{}/{}", collection.trim_end_matches('/'), path_segment(&cx.new_id));
        plan.response.headers.push("location", location);
        Ok(plan)
    }

    fn replace(&self, id: &str, request: &AdminRequest<'_>, cx: &AdminContext<'_>) -> Result<Plan, Denial> {
        self.check_changeable(id)?;
        self.save(200, id, self.read_entry(request, cx, id)?)
    }

    fn delete(&self, id: &str) -> Result<Plan, Denial> {
        self.check_changeable(id)?;
        if self.policy.when_no_rules == WhenNoRules::ReadWrite && self.entries().nth(1).is_none() {
            return Err(Reason::Conflict.because("without its last entry the repository would be open to all"));
        }
        Ok(Plan::no_content(vec![Write::Remove(format!("{}/{id}", self.key))]))
    }

    fn save(&self, status: u16, id: &str, entry: Entry) -> Result<Plan, Denial> {
        if self.entries().any(|other| other.id != id && (&other.owner, &other.claim) == (&entry.owner, &entry.claim)) {
            return Err(Reason::Conflict.because("another entry has the same `Owner` and `Claim`"));
        }
        let response = Response::json(status, &json!(entry));
        // Tokens without a `sub` share their issuer's quota.
        let (iss, value) = (self.held.issuer.into(), self.caller.subject().unwrap_or_default().into());
        let author = Some(Triple { iss, kind: "sub".into(), value }).filter(|author| *author != entry.owner);
        let record = json!(Record { repository: self.spelling().into(), entry, author });
        Ok(Plan { response, writes: vec![Write::Set(format!("{}/{id}", self.key), record)] })
    }

    fn read_entry(&self, request: &AdminRequest<'_>, cx: &AdminContext<'_>, id: &str) -> Result<Entry, Denial> {
        let invalid = |cause: String| Reason::BadRequest.because(format!("the entry is invalid: {cause}"));
        let mut members = request.json_object(cx)?;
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

    fn visible(self) -> impl Iterator<Item = Listed<'a>> {
        let name = self.spelling();
        self.entries()
            .filter(move |entry| self.owns(entry) || self.held.has(&entry.claim))
            .map(move |entry| (name, entry))
    }

    fn owns(&self, entry: &Entry) -> bool {
        self.policy.disable_owner_check || self.held.has(&entry.owner)
    }

    fn entries(&self) -> impl Iterator<Item = &'a Entry> + use<'a> {
        self.listed().chain(self.stored.of(&self.key).map(|record| &record.entry))
    }

    fn listed(&self) -> impl Iterator<Item = &'a Entry> + use<'a> {
        let repository = self.policy.repositories.get(&self.key);
        repository.into_iter().flat_map(|repository| &repository.entries).map(|(entry, _)| entry)
    }

    /// The name as it was first written.
    fn spelling(&self) -> &'a str {
        let listed = self.policy.repositories.get(&self.key).map(|repository| &*repository.name);
        listed.or_else(|| Some(&self.stored.of(&self.key).next()?.repository)).unwrap_or(self.name)
    }
}

fn no_such_entry() -> Denial {
    Reason::NotFound.because("there is no such entry")
}
