//! Turns a request into the rights that it needs. Whatever is not described here is refused.

use std::fmt;

use super::config::IshareConfig;
use super::names::{check_type_of, is_foreign, name, short, subscription_id, term, terms, type_of};
use super::writes::Body;
use super::{stored, subscription};
use crate::authz::{AuthzRequest, RequestContext};
use crate::base::{Denial, Quoted, Reason};
use crate::models::ngsi::{self, Operation, Query};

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

/// What a request does to entities that the broker has already.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Access {
    /// None, or only by a selection of types that the broker makes itself.
    Other,
    Query,
    Read,
    Write,
}

/// At least one need, sorted and without repeats.
pub(super) async fn of(
    authz: AuthzRequest<'_>,
    config: &IshareConfig,
    tenant: &str,
) -> Result<(Vec<Need>, Access), Denial> {
    let (cx, segments) = (authz.cx, authz.path.segments());
    let (outside, api) =
        ngsi::split_at_root(&segments).map_or((&segments[..], None), |(before, api)| (before, Some(api)));
    if outside.windows(2).any(|pair| matches!(pair, ["v2", "entities" | "op" | "subscriptions" | "registrations"])) {
        return Err(undescribed("NGSI-v2 is not supported"));
    }
    let method = cx.request.method.as_str();
    let receives = || config.notification_paths.iter().any(|path| path.0 == *authz.path);
    let (mut needs, access) = match api.and_then(|path| Operation::of(method, path)) {
        Some(operation) => {
            let tokens = Vec::from_iter(config.access_token.parameters());
            let (query, access) = (Query::forward(cx, &tokens)?, Access::of(operation));
            // Scorpio's list of ids has no types to check.
            let access =
                if access == Access::Query && query.first("onlyIds").is_some() { Access::Other } else { access };
            if matches!(access, Access::Query | Access::Read) {
                query.keep_type(cx);
            }
            (of_operation(operation, &query, &tokens, cx, config, tenant).await?, access)
        }
        None if method == "POST" && receives() => {
            (subscription::of_notification(&Box::pin(Body::read(cx, config)).await?.json)?, Access::Other)
        }
        None => return Err(no_such_request()),
    };
    needs.sort_unstable();
    needs.dedup();
    check_size(needs.len(), weight(&needs))?;
    if needs.is_empty() { Err(no_such_request()) } else { Ok((needs, access)) }
}

/// The bytes that it takes to name them all.
pub(super) fn weight(needs: &[Need]) -> usize {
    needs.iter().flat_map(Need::words).map(|word| word.len() + NAME_OVERHEAD).sum()
}

impl Access {
    fn of(operation: Operation<'_>) -> Self {
        use Operation::*;
        match operation {
            QueryEntities => Self::Query,
            RetrieveEntity(_) => Self::Read,
            CreateEntity | BatchCreate => Self::Other,
            QuerySubscriptions | CreateSubscription => Self::Other,
            RetrieveSubscription(_) | UpdateSubscription(_) | DeleteSubscription(_) => Self::Other,
            _ => Self::Write,
        }
    }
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

    /// The same, on one other attribute.
    pub fn on(&self, attribute: &str) -> Self {
        Self::new(&self.kind, &self.identifier, &[attribute], self.action)
    }

    pub fn has_foreign_name(&self) -> bool {
        self.attributes.iter().any(|name| is_foreign(name))
    }

    /// Tells this need from any other, also in a row of them: no name is empty.
    pub fn words(&self) -> impl Iterator<Item = &str> {
        let attributes = self.attributes.iter().map(String::as_str);
        [self.action, &self.kind, &self.identifier].into_iter().chain(attributes).chain([""])
    }
}

impl fmt::Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, identifier, attributes, action } = self;
        write!(f, "{action} on {} {}, attributes {}", Quoted(kind), Quoted(identifier), Quoted(&attributes.join(",")))
    }
}

/// `tokens` are the parameters that may hold a token.
async fn of_operation(
    operation: Operation<'_>,
    query: &Query,
    tokens: &[&str],
    cx: &RequestContext,
    config: &IshareConfig,
    tenant: &str,
) -> Result<Vec<Need>, Denial> {
    use Operation::*;
    let kind_of = |id| match (type_of(id)?, query.first("type")) {
        (own, Some(given)) if short(given) != own => {
            Err(ambiguous("the `type` parameter is not the identifier's type"))
        }
        (kind, _) => Ok(kind),
    };
    let on_entity = |id, attributes: &[&str], action| kind_of(id).map(|kind| Need::new(kind, id, attributes, action));
    let body = || Box::pin(Body::read(cx, config));
    let of_subscription =
        |id, body| Box::pin(subscription::of_subscription(id, body, config, stored::broker(cx, tenant)));
    let need = match operation {
        QueryEntities => return of_query(query, &asked_attributes(query, tokens, cx)?),
        RetrieveEntity(id) => on_entity(id, &asked_attributes(query, tokens, cx)?, "GET")?,
        DeleteEntity(id) => on_entity(id, &[], "DELETE")?,
        AppendAttributes(id) | UpdateAttributes(id) => {
            let (kind, action) = (kind_of(id)?, if operation == AppendAttributes(id) { "POST" } else { "PATCH" });
            body().await?.of_attributes(kind, id, action)?
        }
        UpdateAttribute { id, attribute } => {
            let (kind, attribute) = (kind_of(id)?, term(attribute)?);
            body().await?.of_attribute(kind, id, attribute)?
        }
        DeleteAttribute { id, attribute } => on_entity(id, &[term(attribute)?], "DELETE")?,
        CreateEntity => body().await?.of_creation()?,
        BatchCreate | BatchUpdate | BatchUpsert | BatchDelete => return body().await?.of_batch(operation),
        CreateSubscription => return of_subscription(None, body().await?).await,
        UpdateSubscription(id) => return of_subscription(Some(subscription_id(id)?), body().await?).await,
        QuerySubscriptions => Need::new(ALL, ALL, &[], "GET:Subscription"),
        RetrieveSubscription(id) => Need::new(ALL, subscription_id(id)?, &[], "GET:Subscription"),
        DeleteSubscription(id) => Need::new(ALL, subscription_id(id)?, &[], "DELETE:Subscription"),
        _ => return Err(no_such_request()),
    };
    Ok(vec![need])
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

/// Call this before making so many `needs` that each hold a copy of `names`.
pub(super) fn check_repeated(needs: usize, names: &[&str]) -> Result<(), Denial> {
    check_size(needs, needs.saturating_mul(names.iter().map(|name| name.len() + NAME_OVERHEAD).sum()))
}

fn check_size(needs: usize, bytes: usize) -> Result<(), Denial> {
    if needs > MAX_NEEDS {
        return Err(Reason::BodyTooLarge.because(format!("the request needs more than {MAX_NEEDS} rights")));
    }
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
