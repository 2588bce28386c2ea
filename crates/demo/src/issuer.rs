//! An OpenID issuer that signs a token for whoever asks, with a key made at start. It also serves the
//! floor plan, which so has another origin than the gateway, as a real application's pages do.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use axum::extract::{Form, Path, State};
use axum::http::StatusCode;
use axum::response::Html;
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use p256::ecdsa::signature::Signer as _;
use p256::ecdsa::{Signature, SigningKey};
use p256::elliptic_curve::rand_core::OsRng;
use serde::Deserialize;
use serde_json::{Value, json};

pub const DEFAULT_AUDIENCE: &str = "deephub-service";
const LIFETIME_SECONDS: u64 = 8 * 3600;

pub struct Issuer {
    url: String,
    audience: String,
    key: SigningKey,
    key_id: String,
}

/// Someone whom the issuer knows.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Caller {
    Admin,
    Driver,
    Supervisor,
    /// The driver, with a token that ran out an hour ago.
    Expired,
}

impl Issuer {
    pub fn new(url: &str, audience: &str) -> Self {
        Self {
            url: url.to_owned(),
            audience: audience.to_owned(),
            key: SigningKey::random(&mut OsRng),
            key_id: format!("{:08x}", fastrand::u32(..)),
        }
    }

    pub fn token(&self, caller: Caller) -> String {
        let header = json!({ "alg": "ES256", "kid": self.key_id });
        let [header, claims] = [header, self.claims(caller)].map(|part| BASE64.encode(part.to_string()));
        let signed = format!("{header}.{claims}");
        let signature: Signature = self.key.sign(signed.as_bytes());
        format!("{signed}.{}", BASE64.encode(signature.to_bytes()))
    }

    /// The issuer's endpoints, and a page that talks to the gateway on this port of its own host.
    pub fn router(self: Arc<Self>, gateway_port: u16) -> Router {
        let page = include_str!("../assets/floor-plan.html").replace("GATEWAY_PORT", &gateway_port.to_string());
        Router::new()
            .route("/", get(Html(page)))
            .route("/.well-known/openid-configuration", get(discovery))
            .route("/keys", get(keys))
            .route("/token", post(grant))
            .route("/token/{caller}", get(bare_token))
            .with_state(self)
    }

    fn claims(&self, caller: Caller) -> Value {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let (role, owned) = match caller {
            Caller::Admin => ("admin", None),
            Caller::Driver | Caller::Expired => {
                ("driver", Some(json!({ "provider_ids": ["forklift-1", "pallet-1"], "trackable_ids": ["order-17"] })))
            }
            Caller::Supervisor => ("supervisor", Some(json!({ "fence_ids": ["dock"] }))),
        };
        let expiry = if matches!(caller, Caller::Expired) { now.saturating_sub(3600) } else { now + LIFETIME_SECONDS };
        let mut claims = json!({
            "iss": self.url, "aud": self.audience, "sub": role, "exp": expiry, "realm_access": { "roles": [role] },
        });
        if let (Some(claims), Some(owned)) = (claims.as_object_mut(), owned) {
            claims.insert("https://deephub.io/owned_resources".into(), owned);
        }
        claims
    }
}

async fn discovery(State(issuer): State<Arc<Issuer>>) -> Json<Value> {
    let url = &issuer.url;
    Json(json!({
        "issuer": url,
        "jwks_uri": format!("{url}/keys"),
        "token_endpoint": format!("{url}/token"),
        "grant_types_supported": ["client_credentials"],
        "token_endpoint_auth_methods_supported": ["none"],
    }))
}

async fn keys(State(issuer): State<Arc<Issuer>>) -> Json<Value> {
    let point = issuer.key.verifying_key().to_encoded_point(false);
    let [x, y] = [point.x(), point.y()].map(|coordinate| coordinate.map(|bytes| BASE64.encode(bytes)));
    Json(json!({
        "keys": [{ "kty": "EC", "crv": "P-256", "alg": "ES256", "use": "sig", "kid": issuer.key_id, "x": x, "y": y }],
    }))
}

#[derive(Deserialize)]
struct TokenRequest {
    client_id: Caller,
}

async fn grant(
    State(issuer): State<Arc<Issuer>>,
    request: Result<Form<TokenRequest>, axum::extract::rejection::FormRejection>,
) -> (StatusCode, Json<Value>) {
    match request {
        Ok(Form(request)) => {
            (StatusCode::OK, Json(json!({ "access_token": issuer.token(request.client_id), "token_type": "Bearer" })))
        }
        Err(fault) => (
            StatusCode::BAD_REQUEST,
            Json(json!({ "error": "invalid_client", "error_description": fault.body_text() })),
        ),
    }
}

/// The token alone, for `$(curl …)` in a shell.
async fn bare_token(State(issuer): State<Arc<Issuer>>, Path(caller): Path<Caller>) -> String {
    issuer.token(caller)
}
