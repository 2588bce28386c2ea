//! Creates, updates and deletes a permission.
//!
//! The checks ahead of a look-up only spare the broker. Those that count run under the store's lock.

use std::sync::Arc;

use mime::Mime;
use serde_json::{Map, Value, json};

use super::{Handler, bad_request, record_key};
use crate::authz::Plan;
use crate::base::{CleanPath, Denial, Quoted, Reason, Response, Slashes, path_segment};
use crate::models::stellio::broker::Presence;
use crate::models::stellio::index::{Assignment, PERMISSION};
use crate::models::stellio::permission::{AUTHENTICATED, Action, Class, Draft, PUBLIC, Permission, Target};
use crate::models::stellio::rights::Rights;
use crate::models::stellio::{MANAGEMENT, problem};
use crate::sync::Write;

/// The most stored permissions on one entity. Each decision on it reads them all.
const MAX_ON_ENTITY: usize = 10_000;

/// The most pairs of a type and a scope that one assigner's permissions name, but for `stellio-admin`.
const MAX_PAIRS: usize = 10_000;

impl Handler<'_> {
    pub(super) async fn create(&self) -> Result<Response, Denial> {
        let mut members = self.read_body()?;
        if members.get("id").is_none_or(Value::is_null) {
            members.insert("id".into(), format!("urn:ngsi-ld:Permission:{}", self.cx.new_id).into());
        }
        let permission = self.complete(members.clone())?;
        // Nobody could withdraw a permission that no path can name.
        CleanPath::parse(format!("/{}", path_segment(&permission.id)).as_bytes(), Slashes::InsideIds)
            .map_err(|error| bad_request(format!("`id` cannot stand in a path: {error}")))?;
        self.look_up_new_target(&permission).await?;
        self.cx.host.commit(&|| {
            let permission =
                Permission { created_at: Some(self.cx.now.to_string()), ..self.complete(members.clone())? };
            self.check_assignable(&permission)?;
            if self.find(&permission.id).is_ok() {
                return Err(Reason::AlreadyExists.because(format!("the id is taken: {}", Quoted(&permission.id))));
            }
            let other = self.with_rights(|rights| equivalent(rights, &permission));
            let (mut response, writes) = match other {
                Some(_) => (problem("Conflict", 303, "a permission gives this already"), Vec::new()),
                None => (Response { status: 201, ..Response::default() }, vec![self.write(&permission)?]),
            };
            let id = other.as_deref().unwrap_or(&permission.id);
            response.headers.push("location", self.cx.path_to(&[&MANAGEMENT[..], &["permissions", id]].concat()));
            Ok(Plan { response, writes })
        })
    }

    pub(super) async fn update(&self, id: &str) -> Result<Response, Denial> {
        self.look_up_targets([&self.find(id)?.target]).await?;
        let expected = self.updated(id)?;
        self.look_up_new_target(&expected).await?;
        self.cx.host.commit(&|| {
            let permission = self.updated(id)?;
            if permission.target.id() != expected.target.id() {
                return Err(Reason::Conflict.because("the permission's target has just been changed; try again"));
            }
            self.check_assignable(&permission)?;
            Ok(Plan::no_content(vec![self.write(&permission)?]))
        })
    }

    pub(super) async fn delete(&self, id: &str) -> Result<Response, Denial> {
        self.check_parameters(&[])?;
        self.look_up_targets([&self.find(id)?.target]).await?;
        self.cx.host.commit(&|| {
            let permission = self.find(id)?;
            let gone = match &permission.target {
                // All that rests on a scope's owner goes with it.
                Target::Class(scope) if self.principal.is_admin && !self.is_in_file(id) && permission.owns_class() => {
                    let is_within = |other: &Permission| other.target.class().is_some_and(|it| scope.covers(it));
                    self.stored(|other| other.founder == permission.founder && is_within(other))
                }
                _ => vec![self.changeable(id)?],
            };
            Ok(Plan::no_content(gone.iter().map(|gone| Write::Remove(self.key(gone))).collect()))
        })
    }

    /// The permission `id`, with the members of the request's body.
    fn updated(&self, id: &str) -> Result<Permission, Denial> {
        let (old, sent) = (self.changeable(id)?, self.read_body()?);
        if sent.get("id").is_some_and(|sent| sent != id) {
            return Err(bad_request("a permission's `id` cannot change"));
        }
        if sent.get("assignee").is_some_and(Value::is_null) {
            return Err(bad_request(format!("to assign it to every authenticated caller, name `{AUTHENTICATED}`")));
        }
        let mut members = old.to_json().as_object().cloned().unwrap_or_default();
        members.extend(sent);
        let mut permission = Permission { created_at: old.created_at.clone(), ..self.complete(members)? };
        // Nobody's change makes it reach others' entities by the way.
        permission.founder = permission.founder.or(old.founder.clone()).filter(|_| permission.target.id().is_none());
        Ok(permission)
    }

    fn changeable(&self, id: &str) -> Result<Arc<Permission>, Denial> {
        let permission = self.find(id)?;
        self.check_administered(&permission)?;
        if self.is_in_file(id) {
            return Err(Reason::Conflict.because("this permission stands in the policy file; change it there"));
        }
        check_not_own(&permission).map(|()| permission)
    }

    /// Refuses a permission that the caller may not assign, or whose entity the broker lacks.
    async fn look_up_new_target(&self, permission: &Permission) -> Result<(), Denial> {
        self.look_up_targets([&permission.target]).await?;
        self.check_assignable(permission)?;
        let Some(id) = permission.target.id() else { return Ok(()) };
        self.look_up(vec![id]).await?;
        match self.found.borrow().get(id) {
            Some(presence) if *presence != Presence::Absent => Ok(()),
            _ => Err(Reason::NotFound.because(format!("the broker has no such entity: {}", Quoted(id)))),
        }
    }

    fn check_assignable(&self, permission: &Permission) -> Result<(), Denial> {
        self.check_administered(permission)?;
        check_not_own(permission)?;
        permission.check_action().map_err(|error| bad_request(error.to_string()))?;
        if permission.assignee == PUBLIC && !self.policy.allow_public_permission {
            return Err(bad_request("`allow_public_permission` is off"));
        }
        Ok(())
    }

    /// Fails where `new` would be over a limit.
    fn write(&self, new: &Permission) -> Result<Write, Denial> {
        let cause = match &new.target {
            Target::Entity { id } => {
                let others = self.with_rights(|rights| rights.on_entity(id).filter(|it| *it.id != new.id).count());
                (others >= MAX_ON_ENTITY).then(|| format!("an entity has at most {MAX_ON_ENTITY} permissions"))
            }
            Target::Class(_) if self.principal.is_admin => None,
            Target::Class(class) => {
                let others = self.stored(|it| it.assigner == new.assigner && it.id != new.id && !it.owns_class());
                let classes = others.iter().filter_map(|it| it.target.class()).chain([class]);
                let message = || format!("one caller grants at most {MAX_PAIRS} pairs of a type and a scope");
                (classes.map(pairs).fold(0, usize::saturating_add) > MAX_PAIRS).then(message)
            }
        };
        cause.map_or_else(|| Ok(Write::Set(self.key(new), json!(new))), |cause| Err(Reason::StoreFull.because(cause)))
    }

    fn complete(&self, members: Map<String, Value>) -> Result<Permission, Denial> {
        let draft = serde_json::from_value::<Draft>(members.into()).map_err(Into::into);
        let permission = draft.and_then(|draft| draft.complete(&self.policy.contexts));
        let permission = permission.map_err(|cause| bad_request(format!("the permission is invalid: {cause}")))?;
        let assigner = self.request.caller.subject().map(str::to_owned);
        // A caller passes on no more than their widest permission reaches.
        let founder = permission.target.class().filter(|_| !self.principal.is_admin).and_then(|class| {
            self.with_rights(|rights| rights.covering(class).map(|it| it.founder.as_deref()).min()?.map(str::to_owned))
        });
        Ok(Permission { assigner, founder, modified_at: Some(self.cx.now.to_string()), ..permission })
    }

    /// The members that were sent, with the request's context as `@context`.
    fn read_body(&self) -> Result<Map<String, Value>, Denial> {
        self.check_parameters(&[])?;
        let headers = &self.request.head.headers;
        let media_type = headers.text("content-type").and_then(|it| it.split(';').next()?.trim().parse::<Mime>().ok());
        let is_json_ld = match media_type.as_ref().map(Mime::essence_str) {
            Some("application/json" | "application/merge-patch+json") => false,
            Some("application/ld+json") => true,
            _ => return Err(Reason::WrongMediaType.because("the body must be JSON or JSON-LD")),
        };
        let links = self.links()?;
        let mut members = self.request.json_object(self.cx)?;
        if members.contains_key("@context") != is_json_ld || (is_json_ld && !links.is_empty()) {
            return Err(bad_request("JSON-LD has its context in `@context`, and plain JSON in `Link`"));
        }
        members.entry("@context").or_insert_with(|| json!(links));
        Ok(members)
    }

    fn key(&self, permission: &Permission) -> String {
        record_key(PERMISSION, &self.principal.tenant.name, &permission.id)
    }
}

/// The id of a permission that already gives what `new` would.
fn equivalent(rights: &Rights<'_>, new: &Permission) -> Option<String> {
    let is_alike = |other: &&Assignment| *other.assignee == new.assignee && other.action == new.action;
    let other = rights.indexes().find_map(|index| match &new.target {
        Target::Entity { id } => index.on_entity(id).iter().find(is_alike),
        Target::Class(target) => {
            let near = index.held_by(&new.assignee)?.in_scopes(target.scopes.iter().flatten().take(1));
            let reaches_as_far = |founder: &str| new.founder.as_deref() == Some(founder);
            let covering =
                near.filter(|it| it.class.covers(target) && it.founder.as_deref().is_none_or(reaches_as_far));
            covering.map(|it| &it.assignment).find(is_alike)
        }
    });
    other.map(|other| other.id.to_string())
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
