//! The REST endpoints of DeepHub that the demo uses.

use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::get;
use serde::Deserialize;
use serde_json::{Value, json};

use super::go::{Json, Struct};
use super::resources::{Reply, bad_body, id_of, not_found, parse};
use super::site::{Kind, Location};
use super::{Hub, geo};

pub fn router() -> Router<Arc<Hub>> {
    Router::new()
        .route("/health", get(async || Json(json!({ "status": "ok" }))))
        .route("/version", get(async || Json(json!({ "version": env!("CARGO_PKG_VERSION") }))))
        .route("/v2/{kind}", get(ids).post(create).delete(delete_all))
        .route("/v2/{kind}/summary", get(summary))
        .route("/v2/{kind}/{id}", get(read).put(update).delete(delete))
        .route("/v2/providers/locations", get(locations).put(report_many))
        .route("/v2/providers/{id}/location", get(provider_location).put(report_one))
        .route("/v2/trackables/motions", get(motions))
        .route("/v2/trackables/{id}/location", get(trackable_location))
        .route("/v2/fences/{id}/providers", get(providers_inside))
        .fallback(async || not_found("endpoint"))
}

type Shared = State<Arc<Hub>>;

#[derive(Deserialize)]
struct Format {
    #[serde(default)]
    geojson: bool,
}

impl Format {
    fn list(&self, objects: Vec<Value>) -> Json {
        Json(if self.geojson { geo::feature_collection(&objects) } else { objects.into() })
    }
}

async fn ids(State(hub): Shared, Path(kind): Path<Kind>) -> Json {
    Json(hub.site().resources(kind).keys().cloned().collect())
}

async fn summary(State(hub): Shared, Path(kind): Path<Kind>, Query(format): Query<Format>) -> Json {
    format.list(hub.site().resources(kind).values().cloned().collect())
}

async fn create(State(hub): Shared, Path(kind): Path<Kind>, body: Bytes) -> Reply<(StatusCode, Json)> {
    hub.create(kind, &body)
}

async fn delete_all(State(hub): Shared, Path(kind): Path<Kind>) -> StatusCode {
    hub.site().resources(kind).clear();
    StatusCode::NO_CONTENT
}

async fn read(State(hub): Shared, Path((kind, id)): Path<(Kind, String)>) -> Reply {
    hub.read(kind, &id).map(Json)
}

async fn update(State(hub): Shared, Path((kind, id)): Path<(Kind, String)>, body: Bytes) -> Reply<StatusCode> {
    hub.update(kind, &id, &body).map(|_| StatusCode::NO_CONTENT)
}

async fn delete(State(hub): Shared, Path((kind, id)): Path<(Kind, String)>) -> Reply<StatusCode> {
    hub.delete(kind, &id)
}

async fn locations(State(hub): Shared, Query(format): Query<Format>) -> Json {
    format.list(hub.site().locations().values().map(|location| json!(location)).collect())
}

async fn report_many(State(hub): Shared, body: Bytes) -> Reply<StatusCode> {
    hub.report(parse(&body)?);
    Ok(StatusCode::NO_CONTENT)
}

async fn provider_location(State(hub): Shared, Path(id): Path<String>) -> Reply {
    found(hub.site().locations().get(&id_of(Kind::Providers, &id)))
}

async fn report_one(State(hub): Shared, Path(id): Path<String>, body: Bytes) -> Reply<StatusCode> {
    let mut location: Struct = parse(&body)?;
    location.0.entry("provider_id".into()).or_insert(id_of(Kind::Providers, &id).into());
    hub.report(vec![location.try_into().map_err(|_| bad_body())?]);
    Ok(StatusCode::NO_CONTENT)
}

async fn motions(State(hub): Shared, Query(format): Query<Format>) -> Json {
    format.list(hub.site().motions())
}

async fn trackable_location(State(hub): Shared, Path(id): Path<String>) -> Reply {
    let trackable = hub.read(Kind::Trackables, &id)?;
    found(hub.site().location_of(&trackable))
}

async fn providers_inside(State(hub): Shared, Path(id): Path<String>) -> Reply {
    let fence = hub.read(Kind::Fences, &id)?;
    let site = hub.site();
    Ok(Json(site.locations().iter().filter(|(_, at)| at.is_inside(&fence)).map(|(id, _)| id.as_str()).collect()))
}

fn found(location: Option<&Location>) -> Reply {
    location.map(|location| Json(json!(location))).ok_or_else(|| not_found("location"))
}
