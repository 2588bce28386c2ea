//! The needs of a subscription, and of a notification that one has caused.

use std::collections::BTreeSet;

use serde_json::Value;

use super::config::IshareConfig;
use super::names::{check_type_of, name, plain, subscription_id, term, terms, text};
use super::needs::{ALL, LOCATION, Need, check_repeated, is_geo_json, undescribed};
use super::stored;
use super::writes::Body;
use crate::base::{Denial, Reason};
use crate::models::ngsi::broker::Broker;
use crate::models::ngsi::{self, Contexts, Entity, NULL, NgsiError};

/// Each makes a notification depend on, or carry, attributes that `attributes` does not list.
const REVEALING: [&str; 5] = ["/q", "/geoQ", "/scopeQ", "/notification/pick", "/notification/omit"];

/// `id_in_path` is that of the subscription to change, or `None` for a new one.
pub(super) async fn of_subscription(
    id_in_path: Option<&str>,
    body: Body,
    config: &IshareConfig,
    broker: Option<Broker<'_>>,
) -> Result<Vec<Need>, Denial> {
    let Body { json: body, contexts } = body;
    let action = id_in_path.map_or("POST:Subscription", |_| "PATCH:Subscription");
    let mut selected = match (body.get("entities"), id_in_path) {
        (Some(entities), _) => selected_by(entities, contexts)?,
        (None, Some(_)) => Vec::new(),
        (None, None) => return Err(undescribed("a subscription needs `entities`")),
    };
    ngsi::check_subscription(&body, id_in_path.is_some())?;
    let is_known = |url: &str| url == NULL || ngsi::is_core_context(url) || config.contexts.iter().any(|it| it == url);
    if body.get("jsonldContext").is_some_and(|given| !given.is_null() && !given.as_str().is_some_and(is_known)) {
        let denial = Reason::UnknownContext.because("`jsonldContext` is not a known context");
        return Err(denial.hint("add it to `ishare.contexts`"));
    }
    match (id_in_path, body.get("id")) {
        (Some(id), Some(given)) if given != id => return Err(NgsiError::OtherId.into()),
        (None, given @ Some(_)) => _ = subscription_id(text(given)?)?,
        _ => {}
    }
    // A change also needs the right on the subscription itself, which may be somebody else's.
    if let Some(id) = id_in_path {
        let mut kinds: BTreeSet<_> = selected.iter().map(|(kind, _)| *kind).collect();
        kinds.extend(kinds.is_empty().then_some(ALL));
        check_repeated(kinds.len(), &[id])?;
        selected.extend(kinds.into_iter().map(|kind| (kind, id)));
    }
    let mut attributes = attributes_of(&body)?;
    // A change leaves the other members as they are, so a stored `q` would apply to the new `entities`.
    if let Some(id) = id_in_path.filter(|_| !attributes.is_empty()) {
        let stored = match broker {
            Some(broker) => stored::subscription(&broker, id).await?,
            None => None,
        };
        if !stored.is_some_and(|stored| stays_within(stored, &body, &attributes)) {
            attributes.clear();
        }
    }
    check_repeated(selected.len(), &attributes)?;
    Ok(selected.into_iter().map(|(kind, id)| Need::new(kind, id, &attributes, action)).collect())
}

pub(super) fn of_notification(body: &Value) -> Result<Vec<Need>, Denial> {
    let notification = plain(Entity::of(body)?)?;
    let id = match notification.member("subscriptionId") {
        None if notification.member("type").is_some_and(|kind| kind == "Notification") => ALL,
        None => return Err(undescribed("the body is no notification")),
        given => text(given)?,
    };
    let need = |entity: Entity<'_>| {
        let kind = term(text(plain(entity)?.member("type"))?)?;
        Ok(Need::new(kind, id, &terms(entity.attributes())?, "POST:Notification"))
    };
    let entities = Entity::batch(notification.member("data").unwrap_or(&Value::Null))?;
    check_repeated(entities.len(), &[id])?;
    entities.into_iter().map(need).collect()
}

/// The type and the identifier of all that `entities` selects.
fn selected_by(entities: &Value, contexts: Contexts) -> Result<Vec<(&str, &str)>, Denial> {
    let mut selected = Vec::new();
    for selector in Entity::batch(entities)? {
        let kind = term(text(selector.member("type"))?)?;
        let listed = |ids| ngsi::one_or_many(ids).filter(|ids| !ids.is_empty());
        let ids = selector.member("id").map_or(Some(Vec::new()), listed);
        let ids = ids.ok_or_else(|| undescribed("an `id` in `entities` is no string"))?;
        check_repeated(ids.len(), &[kind])?;
        ids.iter().try_for_each(|id| check_type_of(contexts.check_id(name(id)?)?, &[kind]))?;
        // Brokers differ on which of the two counts.
        let ids = if ids.is_empty() || selector.member("idPattern").is_some() { vec![ALL] } else { ids };
        selected.extend(ids.into_iter().map(|id| (kind, id)));
        check_repeated(selected.len(), &[])?;
    }
    let named = selected.iter().map(|(kind, _)| *kind).collect::<Vec<_>>();
    check_repeated(1, &named).map(|()| selected)
}

/// Whether the `stored` subscription reveals only `attributes`, once it has the lists that the `change` states.
fn stays_within(mut stored: Value, change: &Value, attributes: &[&str]) -> bool {
    if let (Some(members), Some(watched)) = (stored.as_object_mut(), change.get("watchedAttributes")) {
        members.insert("watchedAttributes".into(), watched.clone());
    }
    if let Some(Value::Object(notification)) = stored.get_mut("notification") {
        let sent = change.pointer("/notification/attributes").cloned();
        notification.insert("attributes".into(), sent.unwrap_or_default());
    }
    let judged: BTreeSet<_> = attributes.iter().collect();
    attributes_of(&stored).is_ok_and(|all| !all.is_empty() && all.iter().all(|name| judged.contains(name)))
}

/// None stands for all.
fn attributes_of(subscription: &Value) -> Result<Vec<&str>, Denial> {
    let (sent, watched) =
        (list(subscription.pointer("/notification/attributes"))?, list(subscription.get("watchedAttributes"))?);
    if sent.is_empty() || REVEALING.iter().any(|member| subscription.pointer(member).is_some()) {
        return Ok(Vec::new());
    }
    let endpoint = subscription.pointer("/notification/endpoint").map(Value::to_string);
    let location = endpoint.filter(|endpoint| is_geo_json(endpoint.as_bytes())).map(|_| LOCATION);
    Ok(sent.into_iter().chain(watched).chain(location).collect())
}

fn list(member: Option<&Value>) -> Result<Vec<&str>, Denial> {
    let items =
        member.map(|member| member.as_array().ok_or_else(|| undescribed("attributes must be a list"))).transpose()?;
    // This one would delete the list in a change, and so stand for all.
    let attribute = |item| term(text(Some(item))?).map(|name| if name == NULL { ALL } else { name });
    items.into_iter().flatten().map(attribute).collect()
}
