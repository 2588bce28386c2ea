//! Permissions as a client gets them: with short types, and with details where those are asked for.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::{Handler, bad_request};
use crate::base::{Denial, Response};
use crate::models::ngsi::{Contexts, linked};
use crate::models::stellio::broker::{batches, parse};
use crate::models::stellio::contexts::{AUTHORIZATION, COMPOUND};
use crate::models::stellio::permission::{AUTHENTICATED, PUBLIC, Permission};

pub(super) const PARAMETERS: [&str; 4] = ["details", "detailsPick", "options", "sysAttrs"];

impl Handler<'_> {
    pub(super) fn links(&self) -> Result<Vec<&str>, Denial> {
        linked(&self.request.head.headers).ok_or_else(|| bad_request("the `Link` header is malformed"))
    }

    /// A 200 with one object or a list of them.
    pub(super) fn respond(&self, mut body: Value) -> Result<Response, Denial> {
        let is_json_ld = |offer: &[u8]| offer.to_ascii_lowercase().starts_with(b"application/ld+json");
        if !self.request.head.headers.entries("accept").any(is_json_ld) {
            return Ok(Response::json(200, &body));
        }
        let context =
            self.links()?.last().map_or_else(|| format!("{AUTHORIZATION}{COMPOUND}"), |url| (*url).to_owned());
        let objects = match &mut body {
            Value::Array(objects) => objects.as_mut_slice(),
            object => std::slice::from_mut(object),
        };
        for object in objects.iter_mut().filter_map(Value::as_object_mut) {
            object.insert("@context".into(), json!(context));
        }
        Ok(Response::new(200, "application/ld+json", body.to_string()))
    }

    pub(super) async fn render(&self, permissions: &[Arc<Permission>]) -> Result<Vec<Value>, Denial> {
        let options = self.query.list("options").unwrap_or_default();
        if options.iter().any(|option| *option != "sysAttrs") {
            return Err(bad_request("the only option is `sysAttrs`"));
        }
        let (has_times, has_details) = (self.flag("sysAttrs")? || !options.is_empty(), self.flag("details")?);
        let links = self.links()?;
        let ids = permissions.iter().filter_map(|permission| permission.target.id()).filter(|_| has_details);
        let entities = self.entities(ids.collect(), links.last().copied()).await?;
        let show = |permission: &Arc<Permission>| {
            let mut shown = permission.to_json().as_object().cloned().unwrap_or_default();
            shown.retain(|name, _| has_times || !matches!(name.as_str(), "createdAt" | "modifiedAt"));
            if let Some(types) = shown.get_mut("target").and_then(|target| target.get_mut("types")) {
                let iris = permission.target.class().into_iter().flat_map(|class| class.types.iter().flatten());
                *types = iris.map(|iri| self.policy.contexts.shorten(iri, &links)).collect();
            }
            if has_details {
                self.add_details(permission, &entities, &mut shown);
            }
            shown.into()
        };
        Ok(permissions.iter().map(show).collect())
    }

    fn add_details(&self, permission: &Permission, entities: &HashMap<String, Value>, shown: &mut Map<String, Value>) {
        let assignee = Some(permission.assignee.as_str()).filter(|id| !matches!(*id, AUTHENTICATED | PUBLIC));
        for (member, id) in [("assignee", assignee), ("assigner", permission.assigner.as_deref())] {
            let described = id.map(|id| self.subject(id).unwrap_or_else(|| json!({ "subjectId": id })));
            shown.extend(described.map(|subject| (member.to_owned(), subject)));
        }
        if let Some(mut entity) = permission.target.id().and_then(|id| entities.get(id)?.as_object().cloned()) {
            if let Some(picked) = self.query.list("detailsPick") {
                entity.retain(|name, _| matches!(name.as_str(), "id" | "type") || picked.contains(&name.as_str()));
            }
            shown.insert("target".into(), entity.into());
        }
    }

    /// With the names that the caller's context gives, where that is a known one.
    async fn entities(&self, ids: Vec<&str>, context: Option<&str>) -> Result<HashMap<String, Value>, Denial> {
        const RELATION: &str = r#"rel="http://www.w3.org/ns/json-ld#context"; type="application/ld+json""#;
        let (broker, mut entities) = (self.principal.broker(self.cx), HashMap::new());
        let is_known = |url: &str| self.policy.contexts.knows(url);
        let link = context.filter(|url| is_known(url)).map(|url| format!("<{url}>; {RELATION}"));
        let contexts = link.as_ref().map(|_| Contexts::of(&self.request.head.headers, None, is_known)).transpose()?;
        for batch in batches(ids.into_iter().filter(|id| contexts.unwrap_or_default().check_id(id).is_ok())) {
            // An entity that is too large or too deep is shown by its id alone.
            let Some((url, list)) = broker.entities(&batch, link.as_deref()).await? else { continue };
            entities.extend(parse::<&RawValue>(&url, &list)?.into_iter().filter_map(|raw| {
                let entity: Value = serde_json::from_str(raw.get()).ok()?;
                Some((entity.get("id")?.as_str().filter(|id| batch.contains(id))?.to_owned(), entity))
            }));
        }
        Ok(entities)
    }
}
