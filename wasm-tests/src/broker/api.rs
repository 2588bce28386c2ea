//! The broker's operations.

use serde_json::{Value, json};

use super::context::{CORE, Context, Published};
use super::entity::{self, View};
use super::query::{Parameters, Query};
use super::tenant::Tenant;
use super::{API, Problem, check_id, decode};
use crate::{Received, Reply};

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: usize = 1000;

/// One request at work in its tenant.
pub struct Operation<'a> {
    request: &'a Received,
    tenant: &'a mut Tenant,
    parameters: Parameters,
    link: Option<&'a str>,
    context: Context,
    body: Value,
}

impl<'a> Operation<'a> {
    pub fn new(request: &'a Received, tenant: &'a mut Tenant, published: &Published) -> Result<Self, Problem> {
        let link = request.header("link").and_then(|link| Some(link.split_once('<')?.1.split_once('>')?.0));
        let (context, parameters) = (Context::new(link.map(Value::from), published)?, Parameters::of(&request.target));
        Ok(Self { request, tenant, parameters, link, context, body: read_body(request)? })
    }

    pub fn run(mut self) -> Result<Reply, Problem> {
        // Orion-LD decodes the path before it routes, and takes all up to `/attrs` for the id.
        let path = decode(self.request.path().strip_prefix(API).unwrap_or_default());
        let (is_temporal, path) = path.strip_prefix("/temporal").map_or((false, path.as_str()), |path| (true, path));
        if let Some(rest) = path.strip_prefix("/entities/").filter(|rest| !rest.is_empty()) {
            let rest = format!("{}/", rest.strip_suffix('/').unwrap_or(rest));
            let (id, below) = rest
                .split_once("/attrs/")
                .map_or((&rest[..rest.len() - 1], None), |(id, below)| (id, Some(below.split('/').next().unwrap())));
            check_id(id)?;
            return if is_temporal { self.on_history(id, below) } else { self.on_entity(id, below) };
        }
        let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        match (self.request.method.as_str(), is_temporal, segments.as_slice()) {
            ("GET", _, ["entities"]) => self.list(&Query::of_parameters(&self.parameters)?, &self.context, is_temporal),
            ("POST", _, ["entityOperations", "query"]) => {
                let context = self.context.within(&self.body)?;
                let mut query = Query::of_body(&self.body, &context)?;
                query.joins |= Query::of_parameters(&self.parameters)?.joins;
                self.list(&query, &context, is_temporal)
            }
            ("POST", false, ["entities"]) => self.write("create", &self.body.clone()).map(|_| Reply::status(201)),
            ("POST", true, ["entities"]) => {
                let (id, entity) = self.read_entity(&self.body)?;
                Ok(Reply::status(if self.tenant.record(&id, &entity) { 201 } else { 204 }))
            }
            ("POST", false, ["entityOperations", name]) => self.batch(name),
            (_, false, ["subscriptions", id @ ..]) => self.on_subscriptions(id.first().copied()),
            _ => Err(unsupported()),
        }
    }

    /// `attribute` is empty for `/attrs` itself.
    fn on_entity(&mut self, id: &str, attribute: Option<&str>) -> Result<Reply, Problem> {
        let name = attribute.filter(|name| !name.is_empty()).map(|name| self.context.stored_name(name));
        match (self.request.method.as_str(), attribute, name) {
            ("GET", None, _) => return self.retrieve(id, |id| self.tenant.entity(id)),
            ("DELETE", None, _) => self.tenant.delete(id)?,
            ("PUT", None, _) => {
                let (id, entity) = self.read_fragment(id)?;
                self.tenant.entity_mut(&id)?;
                self.tenant.put(&id, entity);
            }
            ("PATCH", _, None) | ("POST", Some(_), None) => {
                let (id, fragment) = self.read_fragment(id)?;
                self.tenant.update(&id, &fragment)?;
            }
            ("PATCH" | "PUT", _, Some(name)) => {
                // Scorpio also takes a whole fragment here, and its history then gets every attribute in it.
                let fragment = entity::read(&self.body, &self.context)?;
                self.tenant.update(id, &json!({ &name: fragment.get(&name).unwrap_or(&self.body) }))?;
                if fragment.get(&name).is_some() {
                    self.tenant.record(id, &fragment);
                }
            }
            ("DELETE", _, Some(name)) => _ = self.tenant.entity_mut(id)?.as_object_mut().unwrap().remove(&name),
            _ => return Err(unsupported()),
        }
        Ok(Reply::status(204))
    }

    fn on_history(&mut self, id: &str, attribute: Option<&str>) -> Result<Reply, Problem> {
        match (self.request.method.as_str(), attribute) {
            ("GET", None) => return self.retrieve(id, |id| self.tenant.histories.get(id)),
            _ if !self.tenant.histories.contains_key(id) => return Err(Problem::not_found(id)),
            ("DELETE", None) => _ = self.tenant.histories.remove(id),
            ("POST", Some("")) => {
                let (id, fragment) = self.read_fragment(id)?;
                self.tenant.record(&id, &fragment);
            }
            _ => return Err(unsupported()),
        }
        Ok(Reply::status(204))
    }

    fn on_subscriptions(&mut self, id: Option<&str>) -> Result<Reply, Problem> {
        let (subscriptions, mut body) = (&mut self.tenant.subscriptions, self.body.clone());
        match (self.request.method.as_str(), id) {
            ("GET", None) => return Ok(Reply::json(200, &subscriptions.values().cloned().collect())),
            ("POST", None) => {
                let fresh = format!("urn:ngsi-ld:Subscription:{}", subscriptions.len() + 1);
                let id = body["id"].as_str().map_or(fresh, str::to_owned);
                self.link.iter().for_each(|link| body["@context"] = (*link).into());
                subscriptions.insert(id.clone(), body);
                return Ok(Reply::status(201).header("location", format!("{API}/subscriptions/{id}")));
            }
            (_, Some(id)) if !subscriptions.contains_key(id) => return Err(Problem::not_found(id)),
            ("GET", Some(id)) => return Ok(Reply::json(200, &subscriptions[id])),
            ("PATCH", Some(id)) => {
                let stored = subscriptions.get_mut(id).unwrap().as_object_mut().unwrap();
                stored.extend(entity::members(&body, &self.context.within(&body)?));
            }
            ("DELETE", Some(id)) => _ = subscriptions.remove(id),
            _ => return Err(unsupported()),
        }
        Ok(Reply::status(204))
    }

    /// Scorpio splits the id at commas, and gives what it finds.
    fn retrieve<'t>(&self, ids: &str, find: impl Fn(&str) -> Option<&'t Value>) -> Result<Reply, Problem> {
        let query = Query::of_parameters(&self.parameters)?;
        let view = self.view(&query, &self.context);
        match ids.split(',').filter_map(find).collect::<Vec<_>>().as_slice() {
            [] => Err(Problem::not_found(ids)),
            [entity] => Ok(Reply::json(200, &view.one(entity, self.tenant))),
            entities => Ok(Reply::json(200, &view.list(entities, self.tenant))),
        }
    }

    fn list(&self, query: &Query, context: &Context, is_temporal: bool) -> Result<Reply, Problem> {
        let given = &self.parameters;
        let (offset, limit) = (given.number("offset", 0)?, given.number("limit", DEFAULT_LIMIT)?);
        if limit > MAX_LIMIT {
            return Err(Problem::new(403, "TooManyResults ", "Too many results"));
        }
        if given.get("localOnly") == Some("true") {
            return Err(Problem::new(500, "InternalError", "the SQL for `localOnly` is broken"));
        }
        if !query.is_narrow() {
            return Err(Problem::bad_request("the query is too wide"));
        }
        let mut found = Vec::new();
        for entity in if is_temporal { self.tenant.histories.values().collect() } else { self.tenant.entities() } {
            found.extend(query.selects(entity, self.tenant, context)?.then_some(entity));
        }
        let page: Vec<_> = found.iter().copied().skip(offset).take(limit).collect();
        let mut reply = match limit {
            0 => Reply::status(200),
            _ => Reply::json(200, &self.view(query, context).list(&page, self.tenant)),
        };
        if given.get("count") == Some("true") {
            reply = reply.header("ngsild-results-count", found.len().to_string());
        }
        let link = |offset, relation| {
            format!("<http://localhost:9090{API}/entities?{}>;rel=\"{relation}\"", given.page(offset, limit))
        };
        let next = (limit > 0 && offset + limit < found.len()).then(|| link(offset + limit, "next"));
        let previous = (offset > 0).then(|| link(offset.saturating_sub(limit), "prev"));
        let url = self.link.map_or_else(|| format!("{CORE}-v1.8.jsonld"), str::to_owned);
        let context = format!(r#"<{url}>; rel="http://www.w3.org/ns/json-ld#context"; type="application/ld+json""#);
        Ok(reply.header("link", [next, previous, Some(context)].into_iter().flatten().collect::<Vec<_>>().join(", ")))
    }

    fn batch(&mut self, operation: &str) -> Result<Reply, Problem> {
        let items = self.body.as_array().cloned().ok_or_else(|| Problem::bad_request("a batch is a list"))?;
        let (mut done, mut created, mut errors) = (Vec::new(), Vec::new(), Vec::new());
        for item in &items {
            match self.write(operation, item) {
                Ok((id, is_new)) => {
                    created.extend(is_new.then(|| id.clone()));
                    done.push(id);
                }
                Err(problem) => {
                    errors.push(json!({ "entityId": item.get("id").unwrap_or(item), "error": problem.to_json() }));
                }
            }
        }
        Ok(match (errors.is_empty(), created.is_empty()) {
            (false, _) => Reply::json(207, &json!({ "success": done, "errors": errors })),
            (true, false) => Reply::json(201, &json!(created)),
            (true, true) => Reply::status(204),
        })
    }

    /// The id that was written, and whether it is new.
    fn write(&mut self, operation: &str, item: &Value) -> Result<(String, bool), Problem> {
        if operation == "delete" {
            let id = self.context.expand_id(item.as_str().unwrap_or_default());
            return self.tenant.delete(&id).map(|()| (id, false));
        }
        let (id, entity) = self.read_entity(item)?;
        let is_new = match (operation, self.tenant.entity(&id).is_some()) {
            ("create", true) => return Err(Problem::new(409, "AlreadyExists", id)),
            ("create" | "upsert", _) => self.tenant.put(&id, entity),
            ("update" | "merge", _) => self.tenant.update(&id, &entity).map(|()| false)?,
            _ => return Err(unsupported()),
        };
        Ok((id, is_new))
    }

    fn read_entity(&self, object: &Value) -> Result<(String, Value), Problem> {
        let entity = entity::read(object, &self.context)?;
        Ok((entity["id"].as_str().ok_or_else(|| Problem::bad_request("an entity needs an id"))?.to_owned(), entity))
    }

    /// The worst that a broker can do: the body's id counts, and else the path's, under the body's context.
    fn read_fragment(&self, id: &str) -> Result<(String, Value), Problem> {
        let fragment = entity::read(&self.body, &self.context)?;
        let in_path = self.context.within(&self.body)?.expand_id(id);
        Ok((fragment["id"].as_str().map_or(in_path, str::to_owned), fragment))
    }

    fn view<'v>(&self, query: &'v Query, context: &'v Context) -> View<'v> {
        let has_key_values = self.parameters.list("options").iter().any(|option| option == "keyValues");
        let is_geo_json = self.request.header("accept").is_some_and(|accept| accept.contains("geo+json"));
        View { query, context, has_key_values, is_geo_json }
    }
}

/// In the charset that its label names.
fn read_body(request: &Received) -> Result<Value, Problem> {
    let is_latin_1 = request.header("content-type").is_some_and(|it| it.to_ascii_lowercase().contains("iso-8859-1"));
    match request.body.as_slice() {
        [] => Ok(Value::Null),
        bytes if is_latin_1 => serde_json::from_str(&bytes.iter().copied().map(char::from).collect::<String>()),
        bytes => serde_json::from_slice(bytes),
    }
    .map_err(Problem::bad_request)
}

fn unsupported() -> Problem {
    Problem::new(422, "OperationNotSupported", "the stand-in lacks this operation")
}
