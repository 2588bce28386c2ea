//! The directory: the policy file's users and groups, and the users whose tokens the server has seen.

use serde_json::{Map, Value, json};

use super::{Handler, paging, record_key};
use crate::authz::Plan;
use crate::base::{Denial, Reason, Response, uuid_of};
use crate::models::stellio::file::{Subject, SubjectType};
use crate::models::stellio::index::USER;
use crate::sync::Write;

/// Each property of a user, and its claim.
const NAMES: [(&str, &str); 3] =
    [("username", "preferred_username"), ("givenName", "given_name"), ("familyName", "family_name")];

impl Handler<'_> {
    /// Stores the caller's names. The response does not depend on whether that succeeds.
    pub(super) fn remember_caller(&self) {
        let caller = self.request.caller;
        let Some(subject_id) = caller.subject().map(str::to_owned) else { return };
        let names = NAMES.iter().filter_map(|(name, claim)| Some(((*name).to_owned(), caller.text(claim)?.into())));
        let id = uuid_of(&subject_id);
        let user = Subject { subject_id, subject_type: SubjectType::User, subject_info: names.collect() };
        if self.records().is_none_or(|records| records.users.get(&id) != Some(&user)) {
            let key = record_key(USER, &self.principal.tenant.name, &id);
            _ = self.cx.host.commit(&|| Ok(Plan::no_content(vec![Write::Set(key.clone(), json!(user))])));
        }
    }

    pub(super) fn subject(&self, id: &str) -> Option<Value> {
        let stored = || Some(json!(self.records()?.users.get(&uuid_of(id))?));
        self.listed_subject(id).map(|subject| json!(subject)).or_else(stored)
    }

    pub(super) fn list_groups(&self) -> Result<Response, Denial> {
        let is_member = |group: &Subject| self.principal.is(&group.subject_id);
        let groups = self.principal.tenant.subjects.iter().filter(|subject| subject.subject_type == SubjectType::Group);
        let shown = groups.filter(|group| self.principal.is_admin || is_member(group));
        self.list_subjects(shown.collect(), "Group", "name", |group| {
            Map::from_iter(self.principal.is_admin.then(|| ("isMemberOf".to_owned(), is_member(group).into())))
        })
    }

    pub(super) fn list_users(&self) -> Result<Response, Denial> {
        if !self.principal.is_admin {
            return Err(Reason::NoRight.because("this needs the role `stellio-admin`"));
        }
        let records = self.records();
        let seen = records.iter().flat_map(|records| records.users.values());
        let unlisted = seen.filter(|user| self.listed_subject(&user.subject_id).is_none());
        let users = unlisted.chain(&self.principal.tenant.subjects).filter(|it| it.subject_type == SubjectType::User);
        self.list_subjects(users.collect(), "User", "username", |user| {
            let is_name = |(member, _): &(String, Value)| NAMES.iter().any(|(name, _)| name == member);
            let (mut shown, more): (Map<_, _>, Map<_, _>) = user.subject_info.clone().into_iter().partition(is_name);
            shown.extend((!more.is_empty()).then(|| ("subjectInfo".to_owned(), more.into())));
            shown
        })
    }

    fn listed_subject(&self, id: &str) -> Option<&Subject> {
        self.principal.tenant.subjects.iter().find(|subject| subject.subject_id == id)
    }

    /// As entities of the type `kind`, sorted by the property `title`, and with the values of `more` as properties.
    fn list_subjects(
        &self,
        mut subjects: Vec<&Subject>,
        kind: &str,
        title: &str,
        more: impl Fn(&Subject) -> Map<String, Value>,
    ) -> Result<Response, Denial> {
        self.check_parameters(&[&paging::PARAMETERS])?;
        let page = self.page()?;
        let title_of = |subject: &Subject| {
            subject.subject_info.get(title).and_then(Value::as_str).unwrap_or(&subject.subject_id).to_owned()
        };
        subjects.sort_by_cached_key(|subject| (title_of(subject), subject.subject_id.clone()));
        let entity = |subject: &&Subject| {
            let values = more(subject).into_iter().chain([(title.to_owned(), title_of(subject).into())]);
            let properties = values.map(|(name, value)| (name, json!({ "type": "Property", "value": value })));
            let id = format!("urn:ngsi-ld:{kind}:{}", subject.subject_id);
            properties.chain([("id".to_owned(), id.into()), ("type".to_owned(), kind.into())]).collect()
        };
        self.respond_with_page(&page, page.of(&subjects).iter().map(entity).collect(), subjects.len())
    }
}
