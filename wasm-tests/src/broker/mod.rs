//! A stand-in for an NGSI-LD broker that has no authorization.
//!
//! It reads a request as Scorpio does, and is held to `recorded/scorpio`. Where Orion-LD or a plain JSON-LD processor
//! would do more harm with a request, it does that. It shares no code with the filter.

mod api;
mod context;
mod entity;
mod expression;
mod query;
mod tenant;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use self::context::{Context, Published};
use self::entity::View;
use self::query::Query;
use self::tenant::Tenant;
use crate::{Mock, Received, Reply, Request, Response};

pub const API: &str = "/ngsi-ld/v1";

const MAX_TARGET_BYTES: usize = 50_000;

#[derive(Clone, Default)]
pub struct Broker(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    default: Tenant,
    /// A tenant comes into being with its first write.
    tenants: BTreeMap<String, Tenant>,
    published: Published,
}

#[derive(Debug)]
struct Problem {
    status: u16,
    kind: &'static str,
    detail: String,
}

/// All but [`Self::respond`] and [`Self::direct`] speak of the default tenant.
impl Broker {
    /// Has `server` respond as this broker.
    pub fn serve_on(&self, server: &Mock) {
        let broker = self.clone();
        server.handle(move |request| broker.respond(request));
    }

    /// Adds an entity as it is written, behind the gateway's back.
    pub fn hold(&self, entity: Value) {
        let id = entity["id"].as_str().unwrap().to_owned();
        self.0.lock().unwrap().default.put(&id, entity);
    }

    /// Lets the broker load `context`, the value of an `@context`, from `url`. Any other but the core context gives 504.
    pub fn publish(&self, url: &str, context: Value) {
        Arc::make_mut(&mut self.0.lock().unwrap().published).insert(url.to_owned(), context);
    }

    pub fn has(&self, id: &str) -> bool {
        self.entity(id).is_some()
    }

    pub fn entity(&self, id: &str) -> Option<Value> {
        self.0.lock().unwrap().default.entity(id).cloned()
    }

    /// The last value that the history got for each attribute.
    pub fn history(&self, id: &str) -> Option<Value> {
        self.0.lock().unwrap().default.histories.get(id).cloned()
    }

    /// What a subscription with a `timeInterval` would be sent now.
    pub fn notified(&self, subscription: &str) -> Value {
        let state = self.0.lock().unwrap();
        let (tenant, subscription) = (&state.default, &state.default.subscriptions[subscription]);
        let context = &Context::new(subscription.get("@context").cloned(), &state.published).unwrap();
        let (mut query, notification) = (Query::of_body(subscription, context).unwrap(), &subscription["notification"]);
        query.joins |= notification["join"].as_str().is_some_and(|join| join != "@none");
        let mut entities = tenant.entities();
        entities.retain(|entity| query.has_wildcard() || query.selects(entity, tenant, context).unwrap());
        let is_geo_json = notification["endpoint"]["accept"] == "application/geo+json";
        View { query: &query, context, has_key_values: false, is_geo_json }.list(&entities, tenant)
    }

    /// Sends `request` straight to the broker, to show what it does where no filter stands between.
    pub fn direct(&self, request: &Request) -> Response {
        let broker = self.clone();
        let server = Mock::start(move |request| broker.respond(request));
        request.send(server.port())
    }

    pub fn respond(&self, request: &Received) -> Reply {
        self.try_respond(request).unwrap_or_else(|problem| Reply::json(problem.status, &problem.to_json()))
    }

    fn try_respond(&self, request: &Received) -> Result<Reply, Problem> {
        if request.target.len() > MAX_TARGET_BYTES {
            return Err(Problem::new(414, "InvalidRequest", "the request line is too long"));
        }
        let State { default, tenants, published } = &mut *self.0.lock().unwrap();
        let tenant = match request.header("ngsild-tenant") {
            None => default,
            Some(name) if request.method == "POST" || tenants.contains_key(name) => {
                tenants.entry(name.to_owned()).or_default()
            }
            Some(name) => return Err(Problem::new(404, "TenantNotFound", format!("{name} tenant was not found"))),
        };
        api::Operation::new(request, tenant, published)?.run()
    }
}

impl Problem {
    fn new(status: u16, kind: &'static str, detail: impl ToString) -> Self {
        Self { status, kind, detail: detail.to_string() }
    }

    fn bad_request(detail: impl ToString) -> Self {
        Self::new(400, "BadRequestData", detail)
    }

    fn not_found(id: &str) -> Self {
        Self::new(404, "ResourceNotFound", format!("{id} was not found"))
    }

    fn to_json(&self) -> Value {
        let kind = format!("https://uri.etsi.org/ngsi-ld/errors/{}", self.kind);
        json!({ "type": kind, "title": self.kind, "detail": self.detail, "status": self.status })
    }
}

/// Scorpio puts the ids that it looks for into SQL as they are.
fn check_id(id: &str) -> Result<(), Problem> {
    if id.contains('\'') { Err(Problem::new(500, "InternalError", "syntax error in SQL")) } else { Ok(()) }
}

fn one_or_many(value: &Value) -> &[Value] {
    match value {
        Value::Array(values) => values,
        Value::Null => &[],
        one => std::slice::from_ref(one),
    }
}

fn texts(value: &Value) -> Vec<String> {
    one_or_many(value).iter().filter_map(Value::as_str).map(str::to_owned).collect()
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}
