//! Creates, changes and deletes a permission.

use serde_json::{Map, Value, json};

use super::{Session, bad_request};
use crate::http::{CleanPath, Response, Slashes};
use crate::model::stellio::contexts::linked;
use crate::model::stellio::index::{Grant, RecordKey};
use crate::model::stellio::permission::{Action, Draft, PUBLIC, Permission, Target};
use crate::model::stellio::{MANAGEMENT, problem};
use crate::store::{Handled, Write};
use crate::text::{Quoted, path_segment};
use crate::{Denial, Reason};

impl Session<'_> {
    pub(super) fn create(&self) -> Result<Handled, Denial> {
        let mut members = self.read_body()?;
        if members.get("id").is_none_or(Value::is_null) {
            members.insert("id".into(), format!("urn:ngsi-ld:Permission:{}", self.office.fresh_id).into());
        }
        let now = Some(self.office.now.to_string());
        let permission = Permission { created_at: now, ..self.complete(members)? };
        // Nobody could withdraw a permission that no path can name.
        CleanPath::parse(format!("/{}", path_segment(&permission.id)).as_bytes(), Slashes::InsideIds)
            .map_err(|fault| bad_request(format!("`id` cannot stand in a path: {fault}")))?;
        self.check_grantable(&permission)?;
        if self.find(&permission.id).is_ok() {
            return Err(Reason::AlreadyExists.because(format!("the id is taken: {}", Quoted(&permission.id))));
        }
        let (mut handled, id) = match self.equivalent(&permission) {
            Some(other) => (problem("Conflict", 303, "a permission gives this already").into(), &*other.id),
            None => {
                let response = Response { status: 201, ..Response::default() };
                (Handled { response, writes: vec![self.write(&permission)] }, permission.id.as_str())
            }
        };
        let prefix = self.office.config.strip_prefix.0.segments();
        let path = prefix.iter().chain(&MANAGEMENT).chain(&["permissions"]).copied().chain([id]);
        handled
            .response
            .headers
            .push("location", path.map(|segment| format!("/{}", path_segment(segment))).collect::<String>());
        Ok(handled)
    }

    pub(super) fn change(&self, id: &str) -> Result<Handled, Denial> {
        let (old, sent) = (self.changeable(id)?, self.read_body()?);
        if sent.get("id").is_some_and(|sent| sent != id) {
            return Err(bad_request("a permission's `id` cannot change"));
        }
        if sent.get("assignee").is_some_and(Value::is_null) {
            return Err(bad_request(
                "to assign it to every authenticated caller, name `urn:ngsi-ld:Subject:authenticated`",
            ));
        }
        let mut members = old.to_json().as_object().cloned().unwrap_or_default();
        members.extend(sent);
        let permission = Permission { created_at: old.created_at.clone(), ..self.complete(members)? };
        self.check_grantable(&permission)?;
        Ok(Handled::done(vec![self.write(&permission)]))
    }

    pub(super) fn delete(&self, id: &str) -> Result<Handled, Denial> {
        self.check_parameters(&[])?;
        self.changeable(id)?;
        Ok(Handled::done(vec![Write::Remove(RecordKey::Permission(self.asker.tenant_name, id).text())]))
    }

    fn changeable(&self, id: &str) -> Result<&Permission, Denial> {
        let (permission, is_in_file) = self.find(id)?;
        self.check_administered(&permission.target)?;
        if is_in_file {
            return Err(Reason::Conflict.because("this permission stands in the policy file; change it there"));
        }
        check_not_own(permission).map(|()| permission)
    }

    fn check_grantable(&self, permission: &Permission) -> Result<(), Denial> {
        self.check_administered(&permission.target)?;
        check_not_own(permission)?;
        permission.check_action().map_err(bad_request)?;
        if permission.assignee == PUBLIC && !self.policy.allow_public_permission {
            return Err(bad_request("`allow_public_permission` is off"));
        }
        match permission.target.id() {
            Some(id) if self.look_up([id])?.facts(id).is_none() => {
                Err(Reason::NotFound.because(format!("the broker has no such entity: {}", Quoted(id))))
            }
            _ => Ok(()),
        }
    }

    fn equivalent(&self, new: &Permission) -> Option<&Grant> {
        let is_alike = |grant: &&Grant| *grant.assignee == new.assignee && grant.action == new.action;
        self.rights.indexes().find_map(|index| match &new.target {
            Target::Id(id) => index.on_entity(id).iter().find(is_alike),
            Target::Class(target) => {
                let covering = index.classes_of(&new.assignee).iter().filter(|(class, _)| class.covers(target));
                covering.map(|(_, grant)| grant).find(is_alike)
            }
        })
    }

    fn complete(&self, members: Map<String, Value>) -> Result<Permission, Denial> {
        let draft = serde_json::from_value::<Draft>(members.into()).map_err(|error| error.to_string());
        let permission = draft.and_then(|draft| draft.complete(&self.policy.contexts));
        let permission = permission.map_err(|cause| bad_request(format!("the permission is invalid: {cause}")))?;
        let assigner = self.managed.caller.subject().map(str::to_owned);
        Ok(Permission { assigner, modified_at: Some(self.office.now.to_string()), ..permission })
    }

    /// The members that were sent, with the request's context as `@context`.
    fn read_body(&self) -> Result<Map<String, Value>, Denial> {
        self.check_parameters(&[])?;
        let headers = &self.managed.request.headers;
        let media_type = headers.text("content-type").and_then(|value| value.split(';').next()).unwrap_or_default();
        let is_json_ld = match media_type.trim().to_ascii_lowercase().as_str() {
            "application/json" | "application/merge-patch+json" => false,
            "application/ld+json" => true,
            _ => return Err(Reason::WrongMediaType.because("the body must be JSON or JSON-LD")),
        };
        let links = linked(headers).ok_or_else(|| bad_request("the `Link` header is malformed"))?;
        let mut members = self.managed.json_object(self.office)?;
        if members.contains_key("@context") != is_json_ld || (is_json_ld && !links.is_empty()) {
            return Err(bad_request("JSON-LD has its context in `@context`, and plain JSON in `Link`"));
        }
        members.entry("@context").or_insert_with(|| json!(links));
        Ok(members)
    }

    fn write(&self, permission: &Permission) -> Write {
        Write::Set(RecordKey::Permission(self.asker.tenant_name, &permission.id).text(), permission.to_json())
    }
}

fn check_not_own(permission: &Permission) -> Result<(), Denial> {
    match permission.action {
        Action::Own => Err(bad_request("`own` comes only with creating an entity, and cannot be given or changed")),
        _ => Ok(()),
    }
}
