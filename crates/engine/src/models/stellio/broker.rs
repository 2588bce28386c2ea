//! Look-ups: what the broker holds of some entities.

use std::collections::{BTreeSet, HashMap};
use std::mem;

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::contexts::in_default_vocabulary;
use super::file::DEFAULT_TENANT;
use super::permission::{EntityAttributes, NO_SCOPE};
use super::{Stellio, tenancy};
use crate::authz::Environment;
use crate::base::{Call, CallError, Denial, HostIo, Limits, Reason, Response, Url, path_segment};
use crate::models::ngsi::{check_id, one_or_many};
use crate::sync::expect_ok;

pub(super) const MAX_IDS: usize = 100;

/// With the rest of the URL, this stays under 3 KB.
const MAX_ID_BYTES: usize = 2700;

/// The most JSON in an entity's `type`, and in its `scope`.
const MAX_NAMES_BYTES: usize = 16 << 10;

/// The specification's name of the error, and Scorpio's.
const NO_TENANT: [&str; 2] = ["/NonexistentTenant", "/TenantNotFound"];

pub(super) struct Broker<'a> {
    pub base: Option<&'a Url>,
    pub limits: &'a Limits,
    pub tenant: &'a str,
}

/// One call, and the ids that it asks for.
pub(super) struct LookUp<'a> {
    pub ids: Vec<&'a str>,
    pub url: Url,
}

/// The entities that were looked up.
#[derive(Default)]
pub(super) struct Found(HashMap<String, Presence>);

pub(super) enum Presence {
    Absent,
    /// The entity is gone, or never was, but it has a history.
    HistoryOnly,
    Live(EntityAttributes),
    /// It is too large, or its types or scopes are no strings. Only permissions on its id reach it.
    Unreadable,
}

/// What a look-up reads of an entity. The rest is skipped, however deep it is.
#[derive(Deserialize)]
struct Head<'a> {
    id: String,
    #[serde(borrow, rename = "type")]
    types: Option<&'a RawValue>,
    #[serde(borrow)]
    scope: Option<&'a RawValue>,
}

impl Stellio {
    pub(super) fn broker<'a>(&'a self, env: &'a Environment, tenant: &'a str) -> Broker<'a> {
        Broker { base: self.broker_url.as_ref(), limits: &env.limits, tenant }
    }
}

impl Broker<'_> {
    /// `path` is below the API's root.
    pub fn url(&self, path: &str) -> Result<Url, Denial> {
        let base = self.base.ok_or_else(|| unavailable("`stellio.broker_url` is not set"))?;
        Ok(base.join(&format!("/ngsi-ld/v1/{path}")))
    }

    pub fn call(&self, url: &Url) -> Call {
        let limits = self.limits;
        let call =
            Call::get(url.clone(), limits.call_seconds.0, limits.policy_bytes).header("accept", "application/json");
        if self.tenant == DEFAULT_TENANT { call } else { call.header(tenancy::HEADER, self.tenant) }
    }

    /// The fewest calls that ask for all of `ids`, but for those that a broker would misread or fail on.
    pub fn plan<'i>(&self, ids: impl IntoIterator<Item = &'i str>) -> Result<Vec<LookUp<'i>>, Denial> {
        let ids = ids.into_iter().filter(|id| check_id(id).is_ok());
        groups(ids, MAX_IDS).into_iter().map(|ids| self.look_up_of(ids)).collect()
    }

    /// Makes one look-up, in several calls where its entities are too large for one.
    pub async fn fetch(&self, look_up: LookUp<'_>, io: &HostIo) -> Result<Found, Denial> {
        let (mut found, mut open) = (Found::default(), vec![look_up]);
        while let Some(look_up) = open.pop() {
            let response = io.call(self.call(&look_up.url)).await;
            open.extend(self.read(&look_up, response, &mut found)?);
        }
        Ok(found)
    }

    /// Adds the response to `found`, or gives the smaller look-ups that must take its place.
    pub fn read<'i>(
        &self,
        look_up: &LookUp<'i>,
        response: Result<Response, CallError>,
        found: &mut Found,
    ) -> Result<Vec<LookUp<'i>>, Denial> {
        let LookUp { ids, url } = look_up;
        match (&response, ids.as_slice()) {
            (Err(CallError::TooLarge(_)), [id]) => found.set(id, Presence::Unreadable),
            (Err(CallError::TooLarge(_)), _) => {
                return ids.chunks(ids.len().div_ceil(2)).map(|half| self.look_up_of(half.to_vec())).collect();
            }
            _ => {
                let body = look_up.list_in(response)?;
                let heads: Vec<Head<'_>> = parse(url, &body)?;
                ids.iter().for_each(|id| found.set(id, Presence::Absent));
                for head in heads {
                    if !ids.contains(&head.id.as_str()) {
                        return Err(unavailable("the broker sent an entity that was not asked for"));
                    }
                    found.set(&head.id, head.attributes().map_or(Presence::Unreadable, Presence::Live));
                }
            }
        }
        Ok(Vec::new())
    }

    pub async fn has_history(&self, id: &str, io: &HostIo) -> Result<bool, Denial> {
        let url = self.url(&format!("temporal/entities/{}?lastN=1", path_segment(id)))?;
        match io.call(self.call(&url)).await {
            Ok(Response { status: 404, .. }) => Ok(false),
            Ok(Response { status: 206, .. }) | Err(CallError::TooLarge(_)) => Ok(true),
            response => expect_ok(&url, response).map(|_| true).map_err(unavailable),
        }
    }

    fn look_up_of<'i>(&self, ids: Vec<&'i str>) -> Result<LookUp<'i>, Denial> {
        let listed = ids.iter().map(|id| path_segment(id)).collect::<Vec<_>>().join(",");
        let path = match ids.len() {
            // Orion-LD drops a slash at the end of a path.
            1 if !listed.ends_with("%2F") => format!("entities/{listed}"),
            _ => format!("entities?id={listed}&local=true&limit={MAX_IDS}"),
        };
        Ok(LookUp { url: self.url(&path)?, ids })
    }
}

impl LookUp<'_> {
    /// The entities in a response, as a JSON array.
    pub fn list_in(&self, response: Result<Response, CallError>) -> Result<Vec<u8>, Denial> {
        match response {
            response if self.url.target.contains('?') => list_in(&self.url, response),
            Ok(Response { status: 404, .. }) => Ok(b"[]".into()),
            response => Ok([&b"["[..], &expect_ok(&self.url, response).map_err(unavailable)?.body, b"]"].concat()),
        }
    }
}

impl Found {
    pub fn set(&mut self, id: &str, presence: Presence) {
        self.0.insert(id.to_owned(), presence);
    }

    /// `None` where it was not looked up.
    pub fn presence(&self, id: &str) -> Option<&Presence> {
        self.0.get(id)
    }

    pub fn attributes(&self, id: &str) -> Option<&EntityAttributes> {
        match self.presence(id)? {
            Presence::Live(attributes) => Some(attributes),
            _ => None,
        }
    }

    /// `None` where it was not looked up.
    pub fn exists(&self, id: &str) -> Option<bool> {
        self.presence(id).map(|presence| !matches!(presence, Presence::Absent))
    }
}

impl Head<'_> {
    fn attributes(&self) -> Option<EntityAttributes> {
        let names = |raw: &RawValue| {
            let names = Some(raw.get()).filter(|text| text.len() <= MAX_NAMES_BYTES)?;
            Some(one_or_many(&serde_json::from_str(names).ok()?)?.into_iter().map(str::to_owned).collect())
        };
        let (types, mut scopes): (BTreeSet<String>, BTreeSet<String>) =
            (names(self.types?)?, self.scope.map_or(Some(BTreeSet::new()), names)?);
        scopes.extend(scopes.is_empty().then(|| NO_SCOPE.to_owned()));
        Some(EntityAttributes { types: types.iter().map(|name| in_default_vocabulary(name)).collect(), scopes })
    }
}

/// Each id once, in groups that fit into a URL.
pub(super) fn groups<'i>(ids: impl IntoIterator<Item = &'i str>, max_ids: usize) -> Vec<Vec<&'i str>> {
    let (mut groups, mut group, mut bytes) = (Vec::new(), Vec::new(), 0);
    for id in ids.into_iter().collect::<BTreeSet<_>>() {
        let length = path_segment(id).len() + 1;
        if group.len() == max_ids || bytes + length > MAX_ID_BYTES {
            groups.push(mem::take(&mut group));
            bytes = 0;
        }
        group.push(id);
        bytes += length;
    }
    groups.into_iter().chain([group]).filter(|ids| !ids.is_empty()).collect()
}

/// The ids of the entities that a query gave.
pub(super) fn ids_in(url: &Url, response: Result<Response, CallError>) -> Result<Vec<String>, Denial> {
    Ok(parse::<Head<'_>>(url, &list_in(url, response)?)?.into_iter().map(|head| head.id).collect())
}

pub(super) fn parse<'a, T: Deserialize<'a>>(url: &Url, list: &'a [u8]) -> Result<Vec<T>, Denial> {
    serde_json::from_slice(list).map_err(|_| unavailable(format!("{url} did not send entities in JSON")))
}

pub(super) fn unavailable(cause: impl ToString) -> Denial {
    Reason::BrokerUnavailable.because("the broker could not be asked").hint(cause.to_string())
}

/// A broker makes a tenant only with its first entity, and says 404 until then.
fn list_in(url: &Url, response: Result<Response, CallError>) -> Result<Vec<u8>, Denial> {
    let lacks_tenant = |response: &Response| {
        let problem: Value = serde_json::from_slice(&response.body).unwrap_or_default();
        let kind = problem.get("type").and_then(Value::as_str);
        kind.is_some_and(|kind| NO_TENANT.iter().any(|name| kind.ends_with(name)))
    };
    match response {
        Ok(response) if response.status == 404 && lacks_tenant(&response) => Ok(b"[]".into()),
        response => Ok(expect_ok(url, response).map_err(unavailable)?.body),
    }
}
