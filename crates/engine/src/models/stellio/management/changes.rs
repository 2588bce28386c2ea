//! Creates, changes and deletes a permission.

use serde_json::{Map, Value, json};

use super::{Session, bad_request, look_up};
use crate::authz::admin::Handled;
use crate::base::http::{CleanPath, Response, Slashes};
use crate::base::text::{Quoted, path_segment};
use crate::models::ngsi::linked;
use crate::models::stellio::index::{Grant, RecordKey};
use crate::models::stellio::permission::{Action, Class, Draft, PUBLIC, Permission, Target};
use crate::models::stellio::{MANAGEMENT, problem};
use crate::sync::store::Write;
use crate::{Denial, Reason};

/// The most stored permissions on one entity. Each decision on it reads them all.
const MAX_ON_ENTITY: usize = 10_000;

/// The most pairs of a type and a scope that one assigner's permissions name, but for `stellio-admin`.
const MAX_PAIRS: usize = 10_000;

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
                self.check_room(&permission)?;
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
        let mut permission = Permission { created_at: old.created_at.clone(), ..self.complete(members)? };
        // Nobody's change makes it reach others' entities by the way.
        permission.founder = permission.founder.or(old.founder.clone()).filter(|_| permission.target.id().is_none());
        self.check_grantable(&permission)?;
        self.check_room(&permission)?;
        Ok(Handled::done(vec![self.write(&permission)]))
    }

    pub(super) fn delete(&self, id: &str) -> Result<Handled, Denial> {
        self.check_parameters(&[])?;
        let remove =
            |gone: &Permission| Write::Remove(RecordKey::Permission(self.principal.tenant_name, &gone.id).text());
        match self.find(id)? {
            (owner @ Permission { target: Target::Class(scope), .. }, false)
                if self.principal.is_admin && owner.owns_class() =>
            {
                let rests_on_it = |other: &&Permission| {
                    other.founder == owner.founder && other.target.class().is_some_and(|class| scope.covers(class))
                };
                Ok(Handled::done(self.stored().filter(rests_on_it).map(remove).collect()))
            }
            _ => Ok(Handled::done(vec![remove(self.changeable(id)?)])),
        }
    }

    fn changeable(&self, id: &str) -> Result<&Permission, Denial> {
        let (permission, is_in_file) = self.find(id)?;
        self.check_administered(permission)?;
        if is_in_file {
            return Err(Reason::Conflict.because("this permission stands in the policy file; change it there"));
        }
        check_not_own(permission).map(|()| permission)
    }

    fn check_room(&self, new: &Permission) -> Result<(), Denial> {
        let cause = match &new.target {
            Target::Id(id) => {
                let others = self.rights.indexes().flat_map(|index| index.on_entity(id)).filter(|it| *it.id != new.id);
                (others.count() >= MAX_ON_ENTITY).then(|| format!("an entity has at most {MAX_ON_ENTITY} permissions"))
            }
            Target::Class(_) if self.principal.is_admin => None,
            Target::Class(_) => {
                let is_own_grant =
                    |it: &&Permission| it.assigner == new.assigner && it.id != new.id && !it.owns_class();
                let classes = self.stored().filter(is_own_grant).chain([new]).filter_map(|it| it.target.class());
                let message = || format!("one caller grants at most {MAX_PAIRS} pairs of a type and a scope");
                (classes.map(pairs).fold(0, usize::saturating_add) > MAX_PAIRS).then(message)
            }
        };
        cause.map_or(Ok(()), |cause| Err(Reason::StoreFull.because(cause)))
    }

    fn check_grantable(&self, permission: &Permission) -> Result<(), Denial> {
        self.check_administered(permission)?;
        check_not_own(permission)?;
        permission.check_action().map_err(bad_request)?;
        if permission.assignee == PUBLIC && !self.policy.allow_public_permission {
            return Err(bad_request("`allow_public_permission` is off"));
        }
        match permission.target.id() {
            Some(id) if look_up(&self.broker(), [id], self.office)?.exists(id) != Some(true) => {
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
                let near = index.held_by(&new.assignee)?.in_scopes(target.scopes.iter().flatten().take(1));
                let reaches_as_far = |founder: &str| new.founder.as_deref() == Some(founder);
                let covering =
                    near.filter(|it| it.class.covers(target) && it.founder.as_deref().is_none_or(reaches_as_far));
                covering.map(|it| &it.grant).find(is_alike)
            }
        })
    }

    fn complete(&self, members: Map<String, Value>) -> Result<Permission, Denial> {
        let draft = serde_json::from_value::<Draft>(members.into()).map_err(|error| error.to_string());
        let permission = draft.and_then(|draft| draft.complete(&self.policy.contexts));
        let permission = permission.map_err(|cause| bad_request(format!("the permission is invalid: {cause}")))?;
        let assigner = self.managed.caller.subject().map(str::to_owned);
        // A caller passes on no more than their widest permission reaches.
        let covering =
            permission.target.class().filter(|_| !self.principal.is_admin).map(|it| self.rights.covering(it));
        let founder = covering.and_then(|own| own.map(|it| it.founder.as_deref()).min()).flatten().map(str::to_owned);
        Ok(Permission { assigner, founder, modified_at: Some(self.office.now.to_string()), ..permission })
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
        Write::Set(RecordKey::Permission(self.principal.tenant_name, &permission.id).text(), permission.to_record())
    }
}

fn check_not_own(permission: &Permission) -> Result<(), Denial> {
    match permission.action {
        Action::Own => Err(bad_request("`own` comes only with creating an entity, and cannot be given or changed")),
        _ => Ok(()),
    }
}

fn pairs(class: &Class) -> usize {
    let [types, scopes] = [&class.types, &class.scopes].map(|names| names.as_ref().map_or(1, Vec::len));
    types.saturating_mul(scopes)
}
