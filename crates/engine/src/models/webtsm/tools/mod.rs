//! The management API at `/authorization/repositories`.

mod paging;

use std::cell::{RefCell, RefMut};
use std::collections::BTreeSet;
use std::rc::Rc;

use paging::Listed;
use schemars::{Schema, SchemaGenerator};
use serde_json::{Value, json};

use super::entry::{Entry, Holdings, Right, Triple};
use super::file::{PolicyFile, WhenNoRules};
use super::index::{Index, Record};
use super::{MANAGEMENT, WebTsm, WebTsmPolicy, below};
use crate::authz::{AdminApi, AdminContext, AdminRequest, Instance, Plan};
use crate::base::{Denial, Pending, Quoted, Reason, Response, Rule, path_segment};
use crate::models::ModelTools;
use crate::sync::{StoredRules, Write};

const MAX_NAME: usize = 256;

struct WebTsmAdmin(RefCell<Index<Record>>, Rc<Instance<WebTsm>>);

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
            let (policy, held) = (&*self.1.policy()?, &Holdings::of(request.caller));
            let plan = || Handler { policy, stored: &self.0.borrow(), request, cx, held }.route();
            if request.head.method == "GET" { plan().map(|plan| plan.response) } else { cx.host.commit(&plan) }
        })
    }
}

/// Handles one request.
struct Handler<'a> {
    policy: &'a WebTsmPolicy,
    stored: &'a Index<Record>,
    request: &'a AdminRequest<'a>,
    cx: &'a AdminContext<'a>,
    held: &'a Holdings<'a>,
}

impl<'a> Handler<'a> {
    fn route(&self) -> Result<Plan, Denial> {
        let Self { policy, stored, request, .. } = *self;
        let read_only = |response| Plan { response, writes: Vec::new() };
        match (request.head.method.as_str(), below(&MANAGEMENT, policy.below_base(&request.path.segments())?)) {
            ("GET", Some([])) => {
                let keys: BTreeSet<_> = policy.repositories.keys().chain(stored.0.keys()).collect();
                self.page(keys.into_iter().flat_map(|key| self.visible(key)), true).map(read_only)
            }
            ("GET", Some([name])) => self.page(self.visible(name), false).map(read_only),
            ("GET", Some([name, id])) => {
                let (_, entry) = self.visible(name).find(|(_, entry)| entry.id == *id).ok_or_else(no_such_entry)?;
                Ok(read_only(Response::json(200, &json!(entry))))
            }
            ("POST", Some([name])) => self.create(name),
            ("PUT", Some([name, id])) => {
                self.check_changeable(name, id)?;
                self.save(200, name, id, self.read_entry(id)?)
            }
            ("DELETE", Some([name, id])) => self.delete(name, id),
            (_, Some([] | [_] | [_, _])) => Err(Reason::WrongMethod.because("this path does not take that method")),
            _ => Err(Reason::NotFound.because("the management API has no such path")),
        }
    }

    fn create(&self, name: &str) -> Result<Plan, Denial> {
        let (id, entry) = (&self.cx.new_id, self.read_entry(&self.cx.new_id)?);
        if name.len() > MAX_NAME {
            return Err(Reason::BadRequest.because(format!("a repository's name has at most {MAX_NAME} bytes")));
        }
        if !self.policy.file.disable_owner_check && !self.entries(name).any(|entry| self.owns(entry)) {
            return Err(Reason::NotOwner.because(format!("the caller owns no entry of {}", Quoted(name))));
        }
        let mut plan = self.save(201, name, id, entry)?;
        let collection = String::from_utf8_lossy(self.request.head.raw_path());
        plan.response.headers.push("location", format!("{}/{}", collection.trim_end_matches('/'), path_segment(id)));
        Ok(plan)
    }

    fn delete(&self, name: &str, id: &str) -> Result<Plan, Denial> {
        self.check_changeable(name, id)?;
        if self.policy.file.when_no_rules == WhenNoRules::ReadWrite && self.entries(name).nth(1).is_none() {
            return Err(Reason::Conflict.because("without its last entry the repository would be open to all"));
        }
        Ok(Plan::no_content(vec![Write::Remove(format!("{}/{id}", name.to_ascii_lowercase()))]))
    }

    fn save(&self, status: u16, name: &str, id: &str, entry: Entry) -> Result<Plan, Denial> {
        if self.entries(name).any(|other| other.id != id && other.owner == entry.owner && other.claim == entry.claim) {
            return Err(Reason::Conflict.because("another entry has the same `Owner` and `Claim`"));
        }
        let response = Response::json(status, &json!(entry));
        // Tokens without a `sub` share their issuer's quota.
        let (iss, value) = (self.held.issuer.into(), self.request.caller.subject().unwrap_or_default().into());
        let author = Some(Triple { iss, kind: "sub".into(), value }).filter(|author| *author != entry.owner);
        let record = json!(Record { repository: self.spelling(name).into(), entry, author });
        Ok(Plan { response, writes: vec![Write::Set(format!("{}/{id}", name.to_ascii_lowercase()), record)] })
    }

    fn read_entry(&self, id: &str) -> Result<Entry, Denial> {
        let invalid = |cause: String| Reason::BadRequest.because(format!("the entry is invalid: {cause}"));
        let (caller, mut members) = (self.request.caller, self.request.json_object(self.cx)?);
        if members.get("Owner").is_none_or(Value::is_null) {
            let subject = caller.subject().ok_or_else(|| invalid("no `Owner`, and no `sub` in the token".into()))?;
            members.insert("Owner".into(), json!({ "iss": caller.issuer(), "type": "sub", "value": subject }));
        }
        members.insert("ID".into(), id.into());
        let entry: Entry = serde_json::from_value(members.into()).map_err(|error| invalid(error.to_string()))?;
        if entry.has_blank() { Err(invalid("`iss`, `type` and `value` may not be empty".into())) } else { Ok(entry) }
    }

    fn check_changeable(&self, name: &str, id: &str) -> Result<(), Denial> {
        if !self.owns(self.entries(name).find(|entry| entry.id == id).ok_or_else(no_such_entry)?) {
            return Err(Reason::NotOwner.because("the caller does not own this entry"));
        }
        if self.listed(name).any(|entry| entry.id == id) {
            return Err(Reason::Conflict.because("this entry stands in the policy file; change it there"));
        }
        Ok(())
    }

    fn visible(&self, name: &'a str) -> impl Iterator<Item = Listed<'a>> {
        let spelling = self.spelling(name);
        let is_visible = |entry: &&Entry| self.owns(entry) || self.held.has(&entry.claim);
        self.entries(name).filter(is_visible).map(move |entry| (spelling, entry))
    }

    fn owns(&self, entry: &Entry) -> bool {
        self.policy.file.disable_owner_check || self.held.has(&entry.owner)
    }

    fn entries(&self, name: &str) -> impl Iterator<Item = &'a Entry> + use<'a> {
        self.listed(name).chain(self.records(name).map(|record| &record.entry))
    }

    fn listed(&self, name: &str) -> impl Iterator<Item = &'a Entry> + use<'a> {
        let repository = self.policy.repositories.get(&name.to_ascii_lowercase());
        repository.into_iter().flat_map(|repository| &repository.entries).map(|(entry, _)| entry)
    }

    fn records(&self, name: &str) -> impl Iterator<Item = &'a Record> + use<'a> {
        self.stored.0.get(&name.to_ascii_lowercase()).into_iter().flat_map(|rights| rights.records())
    }

    /// The name as it was first written.
    fn spelling(&self, name: &'a str) -> &'a str {
        let listed = self.policy.repositories.get(&name.to_ascii_lowercase()).map(|repository| &*repository.name);
        listed.or_else(|| Some(&self.records(name).next()?.repository)).unwrap_or(name)
    }
}

fn no_such_entry() -> Denial {
    Reason::NotFound.because("there is no such entry")
}
