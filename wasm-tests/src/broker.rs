//! A stand-in for an NGSI-LD broker that has no authorization. It refuses what the specification has a broker refuse.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::{Mock, Received, Reply};

pub const API: &str = "/ngsi-ld/v1";

const PARAMETERS: [&str; 8] = ["id", "type", "scopeQ", "local", "limit", "offset", "count", "pick"];

/// Entities by tenant and id. A tenant comes into being with its first entity.
#[derive(Clone, Default)]
pub struct Broker(Arc<Mutex<BTreeMap<String, Entities>>>);

type Entities = BTreeMap<String, Value>;

impl Broker {
    /// Has `server` answer as this broker.
    pub fn serve_on(&self, server: &Mock) {
        let broker = self.clone();
        server.handle(move |request| broker.answer(request));
    }

    /// Adds an entity to the default tenant, behind the gateway's back.
    pub fn hold(&self, entity: Value) {
        self.0.lock().unwrap().entry(String::new()).or_default().insert(entity["id"].as_str().unwrap().into(), entity);
    }

    pub fn has(&self, id: &str) -> bool {
        self.0.lock().unwrap().get("").is_some_and(|entities| entities.contains_key(id))
    }

    pub fn answer(&self, request: &Received) -> Reply {
        let tenant = request.header("ngsild-tenant").unwrap_or_default();
        let mut tenants = self.0.lock().unwrap();
        if request.method != "POST" && !tenant.is_empty() && !tenants.contains_key(tenant) {
            return problem(404, "NonexistentTenant");
        }
        let (entities, body) =
            (tenants.entry(tenant.into()).or_default(), serde_json::from_slice(&request.body).unwrap_or_default());
        let path: Vec<_> =
            request.path().strip_prefix(API).unwrap_or_default().split('/').skip(1).map(decode).collect();
        match (request.method.as_str(), path.iter().map(String::as_str).collect::<Vec<_>>().as_slice()) {
            ("GET", ["entities"]) => query(entities, request),
            ("POST", ["entities"]) => match batch("create", entities, &json!([body])) {
                (_, errors) if errors.is_empty() => Reply::status(201),
                _ => problem(409, "AlreadyExists"),
            },
            ("POST", ["entityOperations", operation @ ("create" | "upsert" | "delete")]) => {
                match batch(operation, entities, &body) {
                    (done, errors) if !errors.is_empty() => {
                        Reply::json(207, &json!({ "success": done, "errors": errors }))
                    }
                    (created, _) if *operation != "delete" && !created.is_empty() => Reply::json(201, &json!(created)),
                    _ => Reply::status(204),
                }
            }
            ("DELETE", ["temporal", "entities", id]) => {
                entities.remove(*id);
                Reply::status(204)
            }
            (_, ["entities", id, ..]) if !entities.contains_key(*id) => problem(404, "ResourceNotFound"),
            ("GET", ["entities", id]) => Reply::json(200, &entities[*id]),
            ("DELETE", ["entities", id]) => entities.remove(*id).map(|_| Reply::status(204)).unwrap(),
            ("PATCH", ["entities", id, "attrs"]) => {
                crate::merge(entities.get_mut(*id).unwrap(), body);
                Reply::status(204)
            }
            _ => problem(400, "OperationNotSupported"),
        }
    }
}

/// The ids that were created or deleted, and the errors.
fn batch(operation: &str, entities: &mut Entities, body: &Value) -> (Vec<String>, Vec<Value>) {
    let (mut done, mut errors) = (Vec::new(), Vec::new());
    for item in body.as_array().unwrap() {
        let id = item.as_str().or(item["id"].as_str()).unwrap().to_owned();
        let error = |kind| json!({ "entityId": id, "error": { "type": error_type(kind) } });
        match (operation, entities.contains_key(&id)) {
            ("create", true) => errors.push(error("AlreadyExists")),
            ("delete", false) => errors.push(error("ResourceNotFound")),
            ("delete", true) => done.extend(entities.remove(&id).map(|_| id)),
            _ => done.extend(entities.insert(id.clone(), item.clone()).is_none().then_some(id)),
        }
    }
    (done, errors)
}

fn query(entities: &Entities, request: &Received) -> Reply {
    let pairs = request.target.split_once('?').unwrap_or_default().1.split('&').filter_map(|pair| pair.split_once('='));
    let given: BTreeMap<_, _> = pairs.map(|(name, value)| (name, decode(value))).collect();
    let number = |name, default| given.get(name).map_or(default, |text| text.parse().unwrap());
    let is_narrow = given.contains_key("type") || given.get("local").is_some_and(|local| local == "true");
    if !is_narrow || given.keys().any(|name| !PARAMETERS.contains(name)) || request.target.len() > 4096 {
        return problem(400, "BadRequestData");
    }
    if number("limit", 30) > 1000 {
        return problem(403, "TooManyResults");
    }
    let matches = |entity: &&Value| {
        [("id", "id"), ("type", "type"), ("scopeQ", "scope")].iter().all(|(name, member)| {
            let had = entity[member].as_array().map_or(std::slice::from_ref(&entity[member]), Vec::as_slice);
            given.get(name).is_none_or(|wanted| wanted.split(',').any(|wanted| had.iter().any(|had| had == wanted)))
        })
    };
    let found: Vec<_> = entities.values().filter(matches).collect();
    let page = found.iter().skip(number("offset", 0)).take(number("limit", 30));
    let page =
        page.map(|entity| if given.contains_key("pick") { json!({ "id": entity["id"] }) } else { (*entity).clone() });
    Reply::json(200, &page.collect()).header("ngsild-results-count", found.len().to_string())
}

fn problem(status: u16, kind: &str) -> Reply {
    Reply::json(status, &json!({ "type": error_type(kind), "title": kind }))
}

fn error_type(kind: &str) -> String {
    format!("https://uri.etsi.org/ngsi-ld/errors/{kind}")
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8().unwrap().into_owned()
}
