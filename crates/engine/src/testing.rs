//! What the engine's tests share: keys, tokens, and an authorizer with a stand-in for its host.

use std::rc::Rc;

use serde_json::{Value, json};

use crate::authorizer::{Authorizer, Config};
use crate::authz::{Permit, RequestContext};
use crate::base::{
    Call, Denial, Diagnostics, HostRequest, HostResponse, Offline, Request, Response, TaskState, Time, yaml,
};
use crate::jose::{KeySet, SigningKey};

pub const NOON: Time = Time(1_800_000_000.0);
pub const ISSUER: &str = "https://id.example";

pub fn key(seed: u8) -> SigningKey {
    SigningKey::ed25519(&[seed; 32])
}

/// The key of each seed, with that seed as its `kid`.
pub fn jwks(seeds: &[u8]) -> Value {
    let keys = seeds.iter().map(|seed| merged(key(*seed).public_jwk(), json!({ "kid": seed.to_string() })));
    json!({ "keys": keys.collect::<Vec<_>>() })
}

pub fn key_set(seeds: &[u8]) -> KeySet {
    KeySet::from_jwks(&jwks(seeds), &mut drop).unwrap()
}

/// `base` with the members of `changes`; a `null` there removes one.
pub fn merged(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    base
}

/// Signed by the key of `seed`, and valid at noon unless `claims` say otherwise.
pub fn token(seed: u8, claims: Value) -> String {
    let claims = merged(json!({ "iss": ISSUER, "aud": "hub", "exp": NOON.0 + 300.0 }), claims);
    key(seed).sign(json!({ "kid": seed.to_string() }), claims.to_string().as_bytes()).unwrap()
}

pub fn request(method: &str, target: &str, token: Option<&str>) -> Request {
    let mut request = Request::new(method, target);
    token.iter().for_each(|token| request.headers.push("authorization", format!("Bearer {token}")));
    request
}

/// The errors in a policy of `model`, on one line.
pub fn errors_in(model: &str, policy: &str) -> String {
    Config::default().compile(model.parse().unwrap(), policy).err().map(|found| found.to_string()).unwrap_or_default()
}

pub struct Fixture {
    pub authorizer: Rc<Authorizer>,
    pub platform: Rc<Offline>,
}

impl Fixture {
    /// `config` goes over one that trusts key 1 and lets guests read everything.
    pub fn new(config: Value) -> Self {
        Self::on(Rc::new(Offline::at(NOON)), config)
    }

    /// Fixtures on one platform share its memory, as a proxy's workers do.
    pub fn on(platform: Rc<Offline>, config: Value) -> Self {
        let base = json!({
            "issuers": [{ "issuer": ISSUER, "audiences": ["hub"], "jwks": jwks(&[1]) }],
            "policy": { "inline": "guest: { '/*': [READ_ANY] }" },
        });
        let (config, _) = Config::parse(merged(base, config).to_string().as_bytes()).unwrap();
        Self { authorizer: Authorizer::new(config, platform.clone()).unwrap(), platform }
    }

    pub fn pass_time(&self, seconds: f64) {
        self.platform.time.set(self.platform.time.get() + seconds);
    }

    pub fn tick(&self, server: &dyn Fn(&Call) -> Response) {
        self.authorizer.tick().into_iter().for_each(|task| self.finish(task, &[], server));
    }

    /// For a request that needs no call.
    pub fn decide(&self, request: Request, body: &[u8]) -> Result<Permit, Denial> {
        let request = Request { has_body: !body.is_empty(), ..request };
        self.finish(RequestContext::new(&self.authorizer.env, request).decide(), body, &|call| {
            panic!("unexpected {call:?}")
        })
    }

    /// As [`Self::status`], for a request that needs no call.
    pub fn plain_status(&self, request: Request) -> u16 {
        self.decide(request, &[]).map_or_else(|denial| denial.status(), |_| 200)
    }

    /// 200 for a request that may go on.
    pub fn status(&self, request: Request, server: &dyn Fn(&Call) -> Response) -> u16 {
        self.finish(RequestContext::new(&self.authorizer.env, request).decide(), &[], server)
            .map_or_else(|denial| denial.status(), |_| 200)
    }

    pub fn finish<T>(&self, task: TaskState<T>, body: &[u8], server: &dyn Fn(&Call) -> Response) -> T {
        task.finish(|request| match request {
            HostRequest::Call(call) => HostResponse::Call(Ok(server(&call))),
            HostRequest::Route(_) => HostResponse::Route(false),
            HostRequest::Body => HostResponse::Body(Ok(body.to_vec())),
            HostRequest::Chunk => HostResponse::Chunk(None),
            HostRequest::Tick => {
                self.pass_time(0.1);
                self.tick(server);
                HostResponse::Tick
            }
        })
    }

    pub fn logged(&self, text: &str) -> usize {
        self.platform.lines.borrow().iter().filter(|(_, line)| line.contains(text)).count()
    }
}

/// A configuration of only these keys.
pub fn config(keys: Value) -> Config {
    let found = &mut Diagnostics::default();
    let config = Config::read(&yaml::parse(&keys.to_string(), 1 << 20, found).unwrap(), found);
    assert!(!found.has_errors(), "{found}");
    config.unwrap()
}

impl Authorizer {
    /// Activates a policy file's text, or keeps the last policy.
    pub fn load_policy(&self, text: &str) -> Result<(), Diagnostics> {
        self.env.loader.load(text, None, &mut |_, _| {})
    }
}

impl Offline {
    pub(crate) fn stored_bytes(&self) -> usize {
        self.shared_data.0.borrow().iter().map(|(key, (value, _))| key.len() + value.len()).sum()
    }
}
