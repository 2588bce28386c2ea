//! Turns a request into the rights that it needs. Whatever is not described here is refused.

use std::fmt;

use serde_json::Value;

use super::config::IshareConfig;
use super::names::{check_type_of, name, subscription_id, term, terms, type_of};
use super::subscription;
use super::writes::{self, Addressed};
use crate::authz::{AuthzRequest, RequestContext};
use crate::base::{Denial, Quoted, Reason};
use crate::models::ngsi::{self, Batch, Contexts, Entity, Operation, Query};

pub(super) const ALL: &str = "*";

/// Orion-LD adds it to GeoJSON, whatever attributes were asked for.
pub(super) const LOCATION: &str = "location";

const MAX_NEEDS: usize = 1000;

/// For the names of all needs, with [`NAME_OVERHEAD`] for each.
const MAX_REPEATED_BYTES: usize = 2 << 20;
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
pub(super) async fn of(authz: AuthzRequest<'_>, config: &IshareConfig) -> Result<Vec<Need>, Denial> {
    let (cx, segments) = (authz.cx, authz.path.segments());
    let (outside, api) =
        ngsi::split_at_root(&segments).map_or((&segments[..], None), |(before, api)| (before, Some(api)));
    if outside.windows(2).any(|pair| matches!(pair, ["v2", "entities" | "op" | "subscriptions" | "registrations"])) {
        return Err(undescribed("NGSI-v2 is not supported"));
    }
    let method = cx.request.method.as_str();
    let receives = || config.notification_paths.iter().any(|path| path.0 == *authz.path);
    let mut needs = match api.and_then(|path| Operation::of(method, path)) {
        Some(operation) => of_operation(operation, cx, config).await?,
        None if method == "POST" && receives() => subscription::of_notification(&body(cx).await?)?,
        None => return Err(no_such_request()),
    };
    needs.sort_unstable();
    needs.dedup();
    check_count(needs.len())?;
    check_bytes(weight(&needs))?;
    if needs.is_empty() { Err(no_such_request()) } else { Ok(needs) }
}

/// The bytes that it takes to name them all.
pub(super) fn weight(needs: &[Need]) -> usize {
    needs.iter().flat_map(Need::words).map(|word| word.len() + NAME_OVERHEAD).sum()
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

async fn of_operation(
    operation: Operation<'_>,
    cx: &RequestContext,
    config: &IshareConfig,
) -> Result<Vec<Need>, Denial> {
    let tokens: Vec<_> = config.access_token.parameters().collect();
    let query = Query::forward_keeping(cx, &tokens)?;
    let addressed = |id| match (type_of(id)?, query.first("type")) {
        (own, Some(given)) if given != own => Err(ambiguous("the `type` parameter is not the identifier's type")),
        (kind, _) => Ok(Addressed { kind, id }),
    };
    let on_entity = |id, attributes: &[&str], action| Ok(vec![Need::new(addressed(id)?.kind, id, attributes, action)]);
    let on_subscription = |id: &str, action| Ok(vec![Need::new(ALL, id, &[], action)]);
    let json_ld = async || {
        let body = body(cx).await?;
        Ok::<_, Denial>((Contexts::of(&cx.request.headers, Some(&body), |_| false)?, body))
    };
    let write_attributes = async |id, action| {
        let (entity, (contexts, body)) = (addressed(id)?, json_ld().await?);
        Ok(vec![writes::of_attributes(entity, &body, contexts, action)?])
    };
    let subscribe = async |id| {
        let (contexts, body) = json_ld().await?;
        subscription::of_subscription(&body, id, contexts)
    };
    match operation {
        Operation::RetrieveEntity(id) => on_entity(id, &asked_attributes(&query, &tokens, cx)?, "GET"),
        Operation::QueryEntities => of_query(&query, &asked_attributes(&query, &tokens, cx)?),
        Operation::DeleteEntity(id) => on_entity(id, &[], "DELETE"),
        Operation::UpdateAttribute { id, attribute } => {
            let (entity, attribute, (contexts, body)) = (addressed(id)?, term(attribute)?, json_ld().await?);
            Ok(vec![writes::of_attribute(entity, attribute, &body, contexts)?])
        }
        Operation::DeleteAttribute { id, attribute } => on_entity(id, &[term(attribute)?], "DELETE"),
        Operation::AppendAttributes(id) => write_attributes(id, "POST").await,
        Operation::UpdateAttributes(id) => write_attributes(id, "PATCH").await,
        Operation::CreateEntity => {
            let (contexts, body) = json_ld().await?;
            Ok(vec![writes::of_entity(Entity::of(&body)?, contexts, &[], "POST")?])
        }
        Operation::Batch(batch @ (Batch::Create | Batch::Update | Batch::Upsert | Batch::Delete)) => {
            let (contexts, body) = json_ld().await?;
            writes::of_batch(batch, &body, contexts)
        }
        Operation::CreateSubscription => subscribe(None).await,
        Operation::UpdateSubscription(id) => subscribe(Some(subscription_id(id)?)).await,
        Operation::QuerySubscriptions => on_subscription(ALL, "GET:Subscription"),
        Operation::RetrieveSubscription(id) => on_subscription(subscription_id(id)?, "GET:Subscription"),
        Operation::DeleteSubscription(id) => on_subscription(subscription_id(id)?, "DELETE:Subscription"),
        _ => Err(no_such_request()),
    }
}

fn of_query(query: &Query, attributes: &[&str]) -> Result<Vec<Need>, Denial> {
    let kinds = terms(query.list("type").ok_or_else(|| undescribed("a query needs a `type`"))?)?;
    let listed = query.list("id").unwrap_or_default();
    let ids = if listed.is_empty() || query.first("idPattern").is_some() { &[ALL] } else { listed.as_slice() };
    check_repeated(kinds.len().saturating_mul(ids.len()), attributes)?;
    check_repeated(kinds.len(), ids)?;
    check_repeated(listed.len(), &kinds)?;
    listed.iter().try_for_each(|id| check_type_of(name(id)?, &kinds))?;
    Ok(kinds.iter().flat_map(|kind| ids.iter().map(|id| Need::new(kind, id, attributes, "GET"))).collect())
}

/// None stands for all.
fn asked_attributes<'a>(query: &'a Query, tokens: &[&str], cx: &RequestContext) -> Result<Vec<&'a str>, Denial> {
    let mut asked = terms(query.list("attrs").unwrap_or_default())?;
    if asked.is_empty() || !query.names().all(|name| PLAIN_PARAMETERS.contains(&name) || tokens.contains(&name)) {
        return Ok(Vec::new());
    }
    asked.extend(cx.request.headers.all("accept").any(is_geo_json).then_some(LOCATION));
    Ok(asked)
}

/// Whether `text` names that media type anywhere, since brokers weigh a list of types in their own ways.
pub(super) fn is_geo_json(text: &[u8]) -> bool {
    text.windows("geo+json".len()).any(|part| part.eq_ignore_ascii_case(b"geo+json"))
}

async fn body(cx: &RequestContext) -> Result<Value, Denial> {
    Box::pin(ngsi::read_body(cx)).await.map(|(_, document)| document)
}

pub(super) fn check_count(needs: usize) -> Result<(), Denial> {
    if needs > MAX_NEEDS {
        return Err(Reason::BodyTooLarge.because(format!("the request needs more than {MAX_NEEDS} rights")));
    }
    Ok(())
}

/// Call this before making so many `needs` that each hold a copy of `names`.
pub(super) fn check_repeated(needs: usize, names: &[&str]) -> Result<(), Denial> {
    check_count(needs)?;
    check_bytes(needs.saturating_mul(names.iter().map(|name| name.len() + NAME_OVERHEAD).sum()))
}

fn check_bytes(bytes: usize) -> Result<(), Denial> {
    if bytes > MAX_REPEATED_BYTES {
        let message = format!("the rights that the request needs take more than {MAX_REPEATED_BYTES} bytes to name");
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
