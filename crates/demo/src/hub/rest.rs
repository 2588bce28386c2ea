//! The hub's REST endpoints.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::site::{Kind, Location};
use super::{Hub, geo};

pub fn router() -> Router<Arc<Hub>> {
    Router::new()
        .route("/health", get(Json(json!({ "status": "ok" }))))
        .route("/version", get(Json(json!({ "version": env!("CARGO_PKG_VERSION") }))))
        .route("/v2/{kind}", get(ids).post(create).delete(delete_all))
        .route("/v2/{kind}/summary", get(summary))
        .route("/v2/{kind}/{id}", get(read).put(update).delete(delete))
        .route("/v2/providers/locations", get(locations).put(report_many))
        .route("/v2/providers/{id}/location", get(provider_location).put(report_one))
        .route("/v2/trackables/motions", get(motions))
        .route("/v2/trackables/{id}/location", get(trackable_location))
        .route("/v2/fences/{id}/providers", get(providers_inside))
        .fallback(async || not_found())
}

type Shared = State<Arc<Hub>>;
type Reply<T = Json<Value>> = Result<T, Fault>;

struct Fault(StatusCode, String);

impl IntoResponse for Fault {
    fn into_response(self) -> Response {
        let Self(status, message) = self;
        (status, Json(json!({ "type": status.canonical_reason(), "code": status.as_u16(), "message": message })))
            .into_response()
    }
}

#[derive(Deserialize)]
struct Format {
    #[serde(default)]
    geojson: bool,
}

impl Format {
    fn list(&self, objects: Vec<Value>) -> Json<Value> {
        Json(if self.geojson { geo::feature_collection(&objects) } else { objects.into() })
    }
}

async fn ids(State(hub): Shared, Path(kind): Path<Kind>) -> Json<Value> {
    Json(hub.site().resources(kind).keys().cloned().collect())
}

async fn summary(State(hub): Shared, Path(kind): Path<Kind>, Query(format): Query<Format>) -> Json<Value> {
    format.list(hub.site().resources(kind).values().cloned().collect())
}

async fn create(State(hub): Shared, Path(kind): Path<Kind>, body: Bytes) -> Reply<(StatusCode, Json<Value>)> {
    let resource: Value = parse(&body)?;
    let Some(id) = resource.get("id").and_then(Value::as_str) else {
        return Err(Fault(StatusCode::BAD_REQUEST, "a new resource needs a string `id`".into()));
    };
    let mut site = hub.site();
    if site.resources(kind).contains_key(id) {
        return Err(Fault(StatusCode::CONFLICT, format!("`{id}` exists already")));
    }
    site.resources(kind).insert(id.to_owned(), resource.clone());
    Ok((StatusCode::CREATED, Json(resource)))
}

async fn delete_all(State(hub): Shared, Path(kind): Path<Kind>) -> StatusCode {
    hub.site().resources(kind).clear();
    StatusCode::NO_CONTENT
}

async fn read(State(hub): Shared, Path((kind, id)): Path<(Kind, String)>) -> Reply {
    resource(&hub, kind, &id).map(Json)
}

async fn update(State(hub): Shared, Path((kind, id)): Path<(Kind, String)>, body: Bytes) -> Reply<StatusCode> {
    let mut members: Map<String, Value> = parse(&body)?;
    members.insert("id".into(), id.clone().into());
    *hub.site().resources(kind).get_mut(&id).ok_or_else(not_found)? = members.into();
    Ok(StatusCode::NO_CONTENT)
}

async fn delete(State(hub): Shared, Path((kind, id)): Path<(Kind, String)>) -> Reply<StatusCode> {
    hub.site().resources(kind).remove(&id).map(|_| StatusCode::NO_CONTENT).ok_or_else(not_found)
}

async fn locations(State(hub): Shared, Query(format): Query<Format>) -> Json<Value> {
    format.list(hub.site().locations().values().map(|location| json!(location)).collect())
}

async fn report_many(State(hub): Shared, body: Bytes) -> Reply<StatusCode> {
    hub.report(parse(&body)?);
    Ok(StatusCode::NO_CONTENT)
}

async fn provider_location(State(hub): Shared, Path(id): Path<String>) -> Reply<Json<Location>> {
    hub.site().locations().get(&id).cloned().map(Json).ok_or_else(not_found)
}

async fn report_one(State(hub): Shared, Path(id): Path<String>, body: Bytes) -> Reply<StatusCode> {
    let mut members: Map<String, Value> = parse(&body)?;
    members.entry("provider_id").or_insert(id.into());
    hub.report(vec![Location::deserialize(members).map_err(bad_body)?]);
    Ok(StatusCode::NO_CONTENT)
}

async fn motions(State(hub): Shared, Query(format): Query<Format>) -> Json<Value> {
    format.list(hub.site().motions(|_| true))
}

async fn trackable_location(State(hub): Shared, Path(id): Path<String>) -> Reply<Json<Location>> {
    let trackable = resource(&hub, Kind::Trackables, &id)?;
    hub.site().location_of(&trackable).cloned().map(Json).ok_or_else(not_found)
}

async fn providers_inside(State(hub): Shared, Path(id): Path<String>) -> Reply {
    let fence = resource(&hub, Kind::Fences, &id)?;
    let site = hub.site();
    Ok(Json(site.locations().iter().filter(|(_, at)| at.is_inside(&fence)).map(|(id, _)| id.as_str()).collect()))
}

fn resource(hub: &Hub, kind: Kind, id: &str) -> Reply<Value> {
    hub.site().resources(kind).get(id).cloned().ok_or_else(not_found)
}

/// omlox clients often send JSON with no `Content-Type`, which axum's `Json` would refuse.
fn parse<T: DeserializeOwned>(body: &[u8]) -> Reply<T> {
    serde_json::from_slice(body).map_err(bad_body)
}

fn bad_body(fault: serde_json::Error) -> Fault {
    Fault(StatusCode::BAD_REQUEST, format!("bad body: {fault}"))
}

fn not_found() -> Fault {
    Fault(StatusCode::NOT_FOUND, "the hub has no such resource".into())
}
