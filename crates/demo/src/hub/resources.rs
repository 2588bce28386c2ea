//! Creating, changing and deleting resources, for both sets of endpoints.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Hub;
use super::events::Event;
use super::go::{self, Json, Struct};
use super::site::Kind;

pub type Reply<T = Json> = Result<T, Fault>;

pub struct Fault(pub StatusCode, pub String);

impl IntoResponse for Fault {
    fn into_response(self) -> Response {
        let Self(status, message) = self;
        let kind = status.canonical_reason().unwrap_or_default().to_lowercase().replace(' ', "_");
        (status, Json(json!({ "type": kind, "code": status.as_u16(), "message": message }))).into_response()
    }
}

impl Hub {
    pub fn create(&self, kind: Kind, body: &[u8]) -> Reply<(StatusCode, Json)> {
        let Struct::<Value>(mut members) = parse(body)?;
        let id = kind.usual_id(members.get("id").and_then(Value::as_str).ok_or_else(bad_body)?);
        members.insert("id".into(), id.clone().into());
        let mut site = self.site();
        if site.resources(kind).contains_key(&id) {
            return Err(Fault(StatusCode::CONFLICT, "resource already exists".into()));
        }
        site.resources(kind).insert(id.clone(), json!(members));
        self.announce([Event::change(kind, &id, "create")]);
        Ok((StatusCode::CREATED, Json(json!(members))))
    }

    pub fn read(&self, kind: Kind, in_path: &str) -> Reply<Value> {
        self.site().resources(kind).get(&id_of(kind, in_path)).cloned().ok_or_else(|| not_found(kind.singular()))
    }

    /// It never creates, and the path's id beats the body's.
    pub fn update(&self, kind: Kind, in_path: &str, body: &[u8]) -> Reply {
        let (Struct::<Value>(mut members), id) = (parse(body)?, id_of(kind, in_path));
        members.insert("id".into(), id.clone().into());
        *self.site().resources(kind).get_mut(&id).ok_or_else(|| not_found("resource"))? = json!(members);
        self.announce([Event::change(kind, &id, "update")]);
        Ok(Json(json!(members)))
    }

    pub fn delete(&self, kind: Kind, in_path: &str) -> Reply<StatusCode> {
        let id = id_of(kind, in_path);
        self.site().resources(kind).remove(&id).ok_or_else(|| not_found(kind.singular()))?;
        self.announce([Event::change(kind, &id, "delete")]);
        Ok(StatusCode::NO_CONTENT)
    }
}

/// The resource that a path's segment names.
pub fn id_of(kind: Kind, in_path: &str) -> String {
    kind.usual_id(&go::decode_again(in_path))
}

/// omlox clients often send JSON with no `Content-Type`, which axum's `Json` would refuse.
pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Reply<T> {
    serde_json::from_slice(body).map_err(|_| bad_body())
}

pub fn bad_body() -> Fault {
    Fault(StatusCode::BAD_REQUEST, "invalid request body".into())
}

pub fn not_found(what: &str) -> Fault {
    Fault(StatusCode::NOT_FOUND, format!("{what} not found"))
}
