//! The needs of a subscription, and of a notification that one has caused.

use serde_json::Value;

use super::needs::{ALL, Need, ambiguous, check_count, check_repeated, names, plain, text, type_name, undescribed};
use crate::Denial;
use crate::ngsi::Entity;

/// Each makes a notification depend on, or carry, attributes that `attributes` does not list.
const REVEALING: [&str; 3] = ["q", "geoQ", "scopeQ"];
const REVEALING_IN_NOTIFICATION: [&str; 2] = ["pick", "omit"];

/// `id_in_path` is that of the subscription to change, or `None` for a new one.
pub(super) fn of_subscription(body: &Value, id_in_path: Option<&str>) -> Result<Vec<Need>, Denial> {
    let subscription = unexpanded(body)?;
    let id = match (id_in_path, subscription.member("id")) {
        (Some(id), Some(given)) if given != id => return Err(ambiguous("the body's `id` is not the path's")),
        (Some(id), _) => id,
        (None, Some(given)) => text(Some(given))?,
        (None, None) => ALL,
    };
    let kinds: Vec<_> = match (subscription.member("entities"), id_in_path) {
        (Some(entities), _) => {
            check_count(Entity::batch(entities)?.len())?;
            let selectors = entities.as_array().into_iter().flatten();
            selectors
                .map(|selector| type_name(text(unexpanded(selector)?.member("type"))?))
                .collect::<Result<_, _>>()?
        }
        (None, Some(_)) => vec![ALL],
        (None, None) => return Err(undescribed("a subscription needs `entities`")),
    };
    let (attributes, action) =
        (attributes_of(subscription)?, id_in_path.map_or("POST:Subscription", |_| "PATCH:Subscription"));
    check_count(attributes.len())?;
    check_repeated(kinds.len(), &[&[id], attributes.as_slice()].concat())?;
    Ok(kinds.into_iter().map(|kind| Need::new(kind, id, &attributes, action)).collect())
}

pub(super) fn of_notification(body: &Value) -> Result<Vec<Need>, Denial> {
    let notification = plain(Entity::of(body)?)?;
    let id = match notification.member("subscriptionId") {
        None if notification.member("type").is_some_and(|kind| kind == "Notification") => ALL,
        None => return Err(undescribed("the body is no notification")),
        given => text(given)?,
    };
    let need = |entity: Entity<'_>| {
        let kind = type_name(text(plain(entity)?.member("type"))?)?;
        Ok(Need::new(kind, id, &names(entity.attributes().collect())?, "POST:Notification"))
    };
    let entities = Entity::batch(notification.member("data").unwrap_or(&Value::Null))?;
    check_repeated(entities.len(), &[id])?;
    entities.into_iter().map(need).collect()
}

/// None stands for all.
fn attributes_of(subscription: Entity<'_>) -> Result<Vec<&str>, Denial> {
    let notification = subscription.member("notification").map(unexpanded).transpose()?;
    let in_notification = |name| notification.and_then(|notification| notification.member(name));
    if in_notification("join").is_some() {
        return Err(undescribed("`join` would bring in other entities"));
    }
    let (sent, watched) = (list(in_notification("attributes"))?, list(subscription.member("watchedAttributes"))?);
    let reveals_more = REVEALING.iter().any(|name| subscription.member(name).is_some())
        || REVEALING_IN_NOTIFICATION.iter().any(|name| in_notification(name).is_some());
    Ok(if sent.is_empty() || reveals_more { Vec::new() } else { [sent, watched].concat() })
}

fn list(member: Option<&Value>) -> Result<Vec<&str>, Denial> {
    let items =
        member.map(|member| member.as_array().ok_or_else(|| undescribed("attributes must be a list"))).transpose()?;
    items.into_iter().flatten().map(|item| text(Some(item))).collect()
}

/// A JSON-LD broker takes `ngsi-ld:q` for `q`, so such spellings are refused.
fn unexpanded(value: &Value) -> Result<Entity<'_>, Denial> {
    let object = plain(Entity::of(value)?)?;
    if object.attributes().any(|name| name.contains(':')) {
        return Err(ambiguous("a subscription's members must have their short names"));
    }
    Ok(object)
}
