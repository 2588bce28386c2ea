//! Look-ups: what the broker holds of some entities.

use std::collections::{BTreeSet, HashMap};
use std::mem;

use serde_json::Value;

use super::contexts::in_default_vocabulary;
use super::file::DEFAULT_TENANT;
use super::permission::{Facts, NO_SCOPE};
use super::tenancy;
use crate::config::Config;
use crate::feed::expect_ok;
use crate::http::{Response, Url};
use crate::job::{Call, CallFault, Port};
use crate::ngsi::one_or_many;
use crate::text::path_segment;
use crate::{Denial, Reason};

pub(super) const MOST_IDS: usize = 100;

/// With the rest of the URL, this stays under 3 KB.
const MOST_ID_BYTES: usize = 2700;

/// The specification's name of the error, and Scorpio's.
const NO_TENANT: [&str; 2] = ["/NonexistentTenant", "/TenantNotFound"];

pub(super) struct Broker<'a> {
    pub config: &'a Config,
    pub tenant: &'a str,
}

/// One call, and the ids that it asks for.
pub(super) struct LookUp<'a> {
    ids: Vec<&'a str>,
    url: Url,
}

/// The entities that were looked up. `None` for one that the broker lacks.
#[derive(Default)]
pub(super) struct Found(HashMap<String, Option<Facts>>);

impl Broker<'_> {
    /// `path` is below the API's root.
    pub fn url(config: &Config, path: &str) -> Result<Url, Denial> {
        let base = config.stellio.broker_url.as_ref().ok_or_else(|| unavailable("`stellio.broker_url` is not set"))?;
        Ok(base.join(&format!("/ngsi-ld/v1/{path}")))
    }

    pub fn call(&self, url: &Url) -> Call {
        let limits = &self.config.limits;
        let call =
            Call::get(url.clone(), limits.call_seconds.0, limits.policy_bytes).header("accept", "application/json");
        if self.tenant == DEFAULT_TENANT { call } else { call.header(tenancy::HEADER, self.tenant) }
    }

    /// The fewest calls that ask for all of `ids`.
    pub fn plan<'i>(&self, ids: impl IntoIterator<Item = &'i str>) -> Result<Vec<LookUp<'i>>, Denial> {
        let (mut groups, mut group, mut bytes) = (Vec::new(), Vec::new(), 0);
        // A dot segment names no entity, and would lead the call elsewhere.
        for id in ids.into_iter().filter(|id| !matches!(*id, "" | "." | "..")).collect::<BTreeSet<_>>() {
            if id.contains(',') {
                groups.push(vec![id]);
                continue;
            }
            let length = path_segment(id).len() + 1;
            if group.len() == MOST_IDS || bytes + length > MOST_ID_BYTES {
                groups.push(mem::take(&mut group));
                bytes = 0;
            }
            group.push(id);
            bytes += length;
        }
        let look_up = |ids: Vec<&'i str>| {
            let listed = ids.iter().map(|id| path_segment(id)).collect::<Vec<_>>().join(",");
            let path = match ids.len() {
                1 => format!("entities/{listed}"),
                _ => format!("entities?id={listed}&local=true&limit={MOST_IDS}"),
            };
            Ok(LookUp { url: Self::url(self.config, &path)?, ids })
        };
        groups.into_iter().chain([group]).filter(|ids| !ids.is_empty()).map(look_up).collect()
    }

    pub async fn look_up<'i>(&self, ids: impl IntoIterator<Item = &'i str>, port: &Port) -> Result<Found, Denial> {
        let mut found = Found::default();
        for look_up in self.plan(ids)? {
            found.add(&look_up, port.call(self.call(look_up.url())).await)?;
        }
        Ok(found)
    }
}

impl LookUp<'_> {
    pub fn url(&self) -> &Url {
        &self.url
    }

    /// Those of the ids that the broker has, with their entities. An answer with anything else in it is refused.
    pub fn read(&self, answer: Result<Response, CallFault>) -> Result<Vec<(String, Value)>, Denial> {
        let entities = match (&answer, self.ids.len()) {
            (Ok(Response { status: 404, .. }), 1) => Vec::new(),
            (_, 1) => vec![json_of(&self.url, answer)?],
            _ => list_of(&self.url, answer)?,
        };
        let identified = entities.into_iter().map(|entity| {
            let id = entity.get("id").and_then(Value::as_str).filter(|id| self.ids.contains(id)).map(str::to_owned);
            Ok((id.ok_or_else(|| unavailable("the broker sent an entity that was not asked for"))?, entity))
        });
        identified.collect()
    }
}

impl Found {
    pub fn add(&mut self, look_up: &LookUp<'_>, answer: Result<Response, CallFault>) -> Result<(), Denial> {
        let entities = look_up.read(answer)?;
        self.0.extend(look_up.ids.iter().map(|id| ((*id).to_owned(), None)));
        for (id, entity) in entities {
            let facts = facts_of(&entity).ok_or_else(|| unavailable("an entity's `type` or `scope` is unreadable"))?;
            self.0.insert(id, Some(facts));
        }
        Ok(())
    }

    pub fn facts(&self, id: &str) -> Option<&Facts> {
        self.0.get(id)?.as_ref()
    }

    /// `None` where it was not looked up.
    pub fn exists(&self, id: &str) -> Option<bool> {
        self.0.get(id).map(Option::is_some)
    }
}

/// The entities that a query gave. A broker makes a tenant only with its first entity, and says 404 until then.
pub(super) fn list_of(url: &Url, answer: Result<Response, CallFault>) -> Result<Vec<Value>, Denial> {
    let lacks_tenant = |response: &Response| {
        let problem: Value = serde_json::from_slice(&response.body).unwrap_or_default();
        problem
            .get("type")
            .and_then(Value::as_str)
            .is_some_and(|kind| NO_TENANT.iter().any(|name| kind.ends_with(name)))
    };
    if answer.as_ref().is_ok_and(|response| response.status == 404 && lacks_tenant(response)) {
        return Ok(Vec::new());
    }
    match json_of(url, answer)? {
        Value::Array(entities) => Ok(entities),
        _ => Err(unavailable(format!("{url} sent no list"))),
    }
}

pub(super) fn unavailable(cause: impl Into<String>) -> Denial {
    Reason::BrokerUnavailable.because("the broker could not be asked").hint(cause)
}

fn json_of(url: &Url, answer: Result<Response, CallFault>) -> Result<Value, Denial> {
    let body = expect_ok(url, answer).map_err(unavailable)?.body;
    serde_json::from_slice(&body).map_err(|_| unavailable(format!("{url} sent no JSON")))
}

fn facts_of(entity: &Value) -> Option<Facts> {
    let types = one_or_many(entity.get("type")?)?.into_iter().map(in_default_vocabulary).collect();
    let scopes = match entity.get("scope").filter(|scope| !scope.is_null()) {
        Some(scope) => one_or_many(scope)?,
        None => Vec::new(),
    };
    let scopes = if scopes.is_empty() { vec![NO_SCOPE] } else { scopes };
    Some(Facts { types, scopes: scopes.into_iter().map(str::to_owned).collect() })
}
