//! Turns a request into the rights that it needs. Whatever is not described here is refused.

use std::fmt;

use serde_json::Value;

use super::subscription;
use crate::model::Case;
use crate::ngsi::{self, Batch, Entity, Operation, Query};
use crate::text::Quoted;
use crate::{Denial, Inquiry, Reason};

pub(super) const ALL: &str = "*";

const MOST_NEEDS: usize = 1000;

/// For the names that many needs repeat, with [`NAME_OVERHEAD`] for each.
const MOST_REPEATED_BYTES: usize = 2 << 20;
const NAME_OVERHEAD: usize = 16;

/// With any other parameter, a query may reveal attributes that it does not return.
const PLAIN_PARAMETERS: [&str; 11] =
    ["type", "id", "idPattern", "attrs", "limit", "offset", "count", "options", "format", "lang", "local"];

#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Need {
    pub kind: String,
    pub identifier: String,
    /// At least one, sorted and without repeats.
    pub attributes: Vec<String>,
    pub action: &'static str,
}

/// At least one, sorted and without repeats.
pub(super) async fn of(case: Case<'_>) -> Result<Vec<Need>, Denial> {
    let (inquiry, segments) = (case.inquiry, case.path.segments());
    let (outside, api) =
        ngsi::split_at_root(&segments).map_or((&segments[..], None), |(before, api)| (before, Some(api)));
    if outside.windows(2).any(|pair| matches!(pair, ["v2", "entities" | "op" | "subscriptions" | "registrations"])) {
        return Err(undescribed("NGSI-v2 is not supported"));
    }
    let method = inquiry.request.method.as_str();
    let receives = || inquiry.gate.config.ishare.notification_paths.iter().any(|path| path.0 == *case.path);
    let mut needs = match api.and_then(|path| Operation::of(method, path)) {
        Some(operation) => of_operation(operation, inquiry).await?,
        None if method == "POST" && receives() => subscription::of_notification(&body(inquiry).await?)?,
        None => return Err(no_such_request()),
    };
    needs.sort_unstable();
    needs.dedup();
    check_count(needs.len())?;
    if needs.is_empty() { Err(no_such_request()) } else { Ok(needs) }
}

impl Need {
    pub fn new(kind: &str, identifier: &str, attributes: &[&str], action: &'static str) -> Self {
        let mut attributes =
            if attributes.is_empty() || attributes.contains(&ALL) { vec![ALL] } else { attributes.to_vec() };
        attributes.sort_unstable();
        attributes.dedup();
        let attributes = attributes.into_iter().map(str::to_owned).collect();
        Self { kind: kind.to_owned(), identifier: identifier.to_owned(), attributes, action }
    }

    /// Tells this need from any other, also in a row of them: no name is empty.
    pub fn words(&self) -> impl Iterator<Item = &str> {
        [self.action, &self.kind, &self.identifier]
            .into_iter()
            .chain(self.attributes.iter().map(String::as_str))
            .chain([""])
    }
}

impl fmt::Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, identifier, attributes, action } = self;
        write!(f, "{action} on {} {}, attributes {}", Quoted(kind), Quoted(identifier), Quoted(&attributes.join(",")))
    }
}

async fn of_operation(operation: Operation<'_>, inquiry: &Inquiry) -> Result<Vec<Need>, Denial> {
    let query = Query::of(&inquiry.request)?.without_repeats()?;
    if query.first("join").is_some() {
        return Err(undescribed("`join` would bring in other entities"));
    }
    let type_in_path = |id| match (type_of(id)?, query.first("type")) {
        (own, Some(given)) if given != own => Err(ambiguous("the `type` parameter is not the identifier's type")),
        (own, _) => Ok(own),
    };
    let on_entity = |id, attributes: &[&str], action| Ok(vec![Need::new(type_in_path(id)?, id, attributes, action)]);
    let on_subscription = |id: &str, action| Ok(vec![Need::new(ALL, id, &[], action)]);
    let write_attributes = async |id, action| {
        let (kind, body) = (type_in_path(id)?, body(inquiry).await?);
        let fragment = plain(Entity::of(&body)?)?;
        if [("id", id), ("type", kind)]
            .iter()
            .any(|(name, own)| fragment.member(name).is_some_and(|given| given != own))
        {
            return Err(ambiguous("the body's `id` or `type` is not the path's"));
        }
        Ok(vec![Need::new(kind, id, &own_attributes(fragment)?, action)])
    };
    match operation {
        Operation::RetrieveEntity(id) => on_entity(id, &asked_attributes(&query, inquiry)?, "GET"),
        Operation::QueryEntities => of_query(&query, &asked_attributes(&query, inquiry)?),
        Operation::DeleteEntity(id) => on_entity(id, &[], "DELETE"),
        Operation::UpdateAttribute { id, attribute } => on_entity(id, &[name(attribute)?], "PATCH"),
        Operation::DeleteAttribute { id, attribute } => on_entity(id, &[name(attribute)?], "DELETE"),
        Operation::AppendAttributes(id) => write_attributes(id, "POST").await,
        Operation::UpdateAttributes(id) => write_attributes(id, "PATCH").await,
        Operation::CreateEntity => Ok(vec![of_entity(Entity::of(&body(inquiry).await?)?, &[], "POST")?]),
        Operation::Batch(batch @ (Batch::Create | Batch::Update | Batch::Upsert | Batch::Delete)) => {
            of_batch(batch, &body(inquiry).await?)
        }
        Operation::CreateSubscription => subscription::of_subscription(&body(inquiry).await?, None),
        Operation::UpdateSubscription(id) => subscription::of_subscription(&body(inquiry).await?, Some(name(id)?)),
        Operation::QuerySubscriptions => on_subscription(ALL, "GET:Subscription"),
        Operation::RetrieveSubscription(id) => on_subscription(name(id)?, "GET:Subscription"),
        Operation::DeleteSubscription(id) => on_subscription(name(id)?, "DELETE:Subscription"),
        _ => Err(no_such_request()),
    }
}

fn of_query(query: &Query, attributes: &[&str]) -> Result<Vec<Need>, Denial> {
    let kinds = query.list("type").ok_or_else(|| undescribed("a query needs a `type`"))?;
    let listed = query.list("id").map(names).transpose()?;
    let ids = listed.filter(|_| query.first("idPattern").is_none()).unwrap_or(vec![ALL]);
    check_repeated(kinds.len().saturating_mul(ids.len()), attributes)?;
    check_repeated(kinds.len(), &ids)?;
    check_repeated(ids.len(), &kinds)?;
    let kinds = kinds.into_iter().map(type_name).collect::<Result<Vec<_>, _>>()?;
    Ok(kinds.iter().flat_map(|kind| ids.iter().map(|id| Need::new(kind, id, attributes, "GET"))).collect())
}

fn of_batch(batch: Batch, body: &Value) -> Result<Vec<Need>, Denial> {
    if batch == Batch::Delete {
        return ngsi::id_list(body)?.into_iter().map(|id| Ok(Need::new(type_of(id)?, id, &[], "DELETE"))).collect();
    }
    let mut needs = Vec::new();
    for entity in Entity::batch(body)? {
        match batch {
            Batch::Update => needs.push(of_entity(entity, &own_attributes(entity)?, "PATCH")?),
            Batch::Upsert => needs.extend([of_entity(entity, &[], "POST")?, of_entity(entity, &[], "PATCH")?]),
            _ => needs.push(of_entity(entity, &[], "POST")?),
        }
    }
    Ok(needs)
}

fn of_entity(entity: Entity<'_>, attributes: &[&str], action: &'static str) -> Result<Need, Denial> {
    let (kind, id) = (type_name(text(plain(entity)?.member("type"))?)?, text(entity.member("id"))?);
    if third_field(id).is_some_and(|own| own != kind) {
        return Err(ambiguous("an entity's `type` is not that of its `id`"));
    }
    Ok(Need::new(kind, id, attributes, action))
}

/// None stands for all.
fn asked_attributes<'a>(query: &'a Query, inquiry: &Inquiry) -> Result<Vec<&'a str>, Denial> {
    let places = &inquiry.gate.config.ishare.access_token;
    let is_plain = |name| PLAIN_PARAMETERS.contains(&name) || places.parameters().any(|token| token == name);
    let asked = names(query.list("attrs").unwrap_or_default())?;
    Ok(if query.names().all(is_plain) { asked } else { Vec::new() })
}

fn own_attributes(entity: Entity<'_>) -> Result<Vec<&str>, Denial> {
    let attributes = names(entity.attributes().collect())?;
    if attributes.is_empty() { Err(undescribed("the body has no attribute")) } else { Ok(attributes) }
}

async fn body(inquiry: &Inquiry) -> Result<Value, Denial> {
    Box::pin(ngsi::read_body(inquiry)).await.map(|(_, document)| document)
}

/// JSON-LD's keywords could give an entity another id or type, or nest further attributes in it.
pub(super) fn plain(entity: Entity<'_>) -> Result<Entity<'_>, Denial> {
    match entity.attributes().find(|name| name.starts_with('@')) {
        Some(keyword) => Err(ambiguous(&format!("the member {} is refused", Quoted(keyword)))),
        None => Ok(entity),
    }
}

pub(super) fn text(member: Option<&Value>) -> Result<&str, Denial> {
    name(
        member
            .and_then(Value::as_str)
            .ok_or_else(|| undescribed("an id, type or attribute is missing, or no string"))?,
    )
}

pub(super) fn names(list: Vec<&str>) -> Result<Vec<&str>, Denial> {
    list.into_iter().map(name).collect()
}

pub(super) fn type_name(text: &str) -> Result<&str, Denial> {
    if text.contains([',', ';', '|', '(', ')']) {
        Err(undescribed("a type may not be a selection"))
    } else {
        name(text)
    }
}

fn name(text: &str) -> Result<&str, Denial> {
    if text.is_empty() || text.contains(|character: char| character.is_whitespace() || character == '*') {
        return Err(undescribed("an id, type or attribute is empty, or holds white space or `*`"));
    }
    Ok(text)
}

fn type_of(id: &str) -> Result<&str, Denial> {
    type_name(
        third_field(name(id)?).ok_or_else(|| undescribed("the id is not of the form `urn:ngsi-ld:<Type>:<rest>`"))?,
    )
}

fn third_field(id: &str) -> Option<&str> {
    id.strip_prefix("urn:ngsi-ld:")?.split_once(':').filter(|(_, rest)| !rest.is_empty()).map(|(kind, _)| kind)
}

pub(super) fn check_count(needs: usize) -> Result<(), Denial> {
    if needs > MOST_NEEDS {
        return Err(Reason::BodyTooLarge.because(format!("the request needs more than {MOST_NEEDS} rights")));
    }
    Ok(())
}

/// Call this before making so many `needs` that each hold a copy of `names`.
pub(super) fn check_repeated(needs: usize, names: &[&str]) -> Result<(), Denial> {
    check_count(needs)?;
    if needs.saturating_mul(names.iter().map(|name| name.len() + NAME_OVERHEAD).sum()) > MOST_REPEATED_BYTES {
        let message = format!("the rights that the request needs take more than {MOST_REPEATED_BYTES} bytes to name");
        return Err(Reason::BodyTooLarge.because(message));
    }
    Ok(())
}

pub(super) fn ambiguous(message: &str) -> Denial {
    Reason::BadRequest.because(message)
}

pub(super) fn undescribed(message: &str) -> Denial {
    Reason::NoRule.because(message)
}

fn no_such_request() -> Denial {
    undescribed("no right covers this method and path")
}
