//! An OpenID provider for tests: it signs any claims, and serves a discovery document and a key set.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::{Alg, Key, Mock, Reply, jwks, merge};

/// The `aud` of the issuer's tokens.
pub const AUDIENCE: &str = "postern-tests";

pub struct Issuer {
    /// Signs [`Issuer::token`], and is the only key published at first.
    pub key: Key,
    /// Stop, restart and inspect the provider through this.
    pub server: Mock,
    state: Arc<Mutex<State>>,
    /// The same in every token, since one with a later `exp` renews a socket's earlier one.
    expiry: i64,
}

#[derive(Default)]
struct State {
    routes: HashMap<String, Reply>,
    fault: Option<Reply>,
}

impl Issuer {
    pub const DISCOVERY: &str = "/.well-known/openid-configuration";
    pub const JWKS: &str = "/jwks";

    /// An issuer with a new ES256 key.
    pub fn start() -> Self {
        Self::with_key(Key::new(Alg::ES256, "k1"))
    }

    pub fn with_key(key: Key) -> Self {
        let state = Arc::new(Mutex::new(State::default()));
        let served = state.clone();
        let server = Mock::start(move |request| {
            let state = served.lock().unwrap();
            state.fault.as_ref().or(state.routes.get(request.path())).cloned().unwrap_or(Reply::status(404))
        });
        let issuer = Self { key, server, state, expiry: now() + 3600 };
        issuer.publish(&[&issuer.key]);
        issuer.describe(json!({}));
        issuer
    }

    /// The `iss` of its tokens.
    pub fn url(&self) -> String {
        self.server.url("")
    }

    /// An entry for `issuers` that holds the key, so that nothing is fetched.
    pub fn inline(&self) -> Value {
        self.entry(json!({ "jwks": jwks(&[&self.key]) }))
    }

    /// An entry for `issuers` with these further settings. With none, keys are found by discovery.
    pub fn entry(&self, settings: Value) -> Value {
        let mut entry = json!({ "issuer": self.url(), "audiences": [AUDIENCE] });
        merge(&mut entry, settings);
        entry
    }

    /// `claims` with `iss`, `aud` and an `exp` an hour after the issuer started, where those are absent.
    pub fn claims(&self, claims: Value) -> Value {
        let mut all = json!({ "iss": self.url(), "aud": AUDIENCE, "exp": self.expiry });
        for (name, value) in claims.as_object().expect("claims are an object") {
            all[name] = value.clone();
        }
        all
    }

    /// A token with [`Issuer::claims`].
    pub fn token(&self, claims: Value) -> String {
        self.key.sign(&self.claims(claims))
    }

    /// Serves exactly these keys from now on.
    pub fn publish(&self, keys: &[&Key]) {
        self.route(Self::JWKS, Reply::json(200, &jwks(keys)));
    }

    /// Serves the usual discovery document with these members changed.
    pub fn describe(&self, changes: Value) {
        let mut document = json!({ "issuer": self.url(), "jwks_uri": self.server.url(Self::JWKS) });
        merge(&mut document, changes);
        self.route(Self::DISCOVERY, Reply::json(200, &document));
    }

    pub fn route(&self, path: &str, reply: Reply) {
        self.state.lock().unwrap().routes.insert(path.into(), reply);
    }

    /// Responds to every request with `fault`, such as [`Reply::stall`], until [`Issuer::recover`].
    pub fn fail(&self, fault: Reply) {
        self.state.lock().unwrap().fault = Some(fault);
    }

    pub fn recover(&self) {
        self.state.lock().unwrap().fault = None;
    }

    /// How often the key set was asked for.
    pub fn key_fetches(&self) -> usize {
        self.server.count(Self::JWKS)
    }
}

/// Seconds since the Unix epoch.
pub fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs().try_into().unwrap()
}
