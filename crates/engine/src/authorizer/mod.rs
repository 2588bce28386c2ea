//! One configuration at work: its issuers, its model and the policy in force.

pub mod config;
pub mod exchange;
mod policies;
mod revisions;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::rc::Rc;

pub use policies::ActivePolicy;
use policies::Policies;

use crate::authorizer::config::Config;
use crate::base::diagnostic::Diagnostics;
use crate::base::http::{Request, Response};
use crate::base::task::{HostIo, TaskState};
use crate::identity::Verifier;
use crate::models::Model;
use crate::sync::poller::Registry;
use crate::sync::store::{Replica, ReplicaSettings, StoreConfig};
use crate::{Denial, Platform, RequestContext};

/// The longest that a request waits for a first copy of the policy and the stored rules.
const FIRST_COPY_SECONDS: f64 = 10.0;

pub struct Authorizer {
    pub config: Config,
    pub platform: Rc<dyn Platform>,
    pub verifier: Verifier,
    /// `None` where no `store` is configured.
    pub store: Option<Rc<Replica>>,
    /// The memory and the time that all open sockets share.
    pub(crate) sockets: crate::authz::socket::Shared,
    pub(crate) model: Rc<dyn Model>,
    exchanges: RefCell<exchange::ExchangeMemory>,
    policies: Policies,
    registry: Registry,
}

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    /// What [`Config::parse`] could not know, such as a missing environment variable.
    #[error("the configuration is refused: {0}")]
    Config(String),
    /// Lines count from the start of the inline text.
    #[error("the policy in `policy.inline` is refused: {0}")]
    InlinePolicy(Diagnostics),
}

impl Authorizer {
    pub fn new(mut config: Config, platform: Rc<dyn Platform>) -> Result<Rc<Self>, LoadError> {
        let model = config.policy.model.build(&config);
        model.start(&config, &*platform).map_err(LoadError::Config)?;
        let inline = config.policy.inline.take();
        let policies = Policies::new(&config, inline, model.clone(), platform.clone())?;
        let verifier = Verifier::new(&config.identity(), platform.clone())
            .map_err(|error| LoadError::Config(error.to_string()))?;
        let store = config.store.as_ref().map(|store| replica(store, &config, model.clone(), platform.clone()));
        let registry = Registry::open(&platform);
        Ok(Rc::new(Self {
            config,
            platform,
            verifier,
            store,
            sockets: Default::default(),
            exchanges: RefCell::default(),
            model,
            policies,
            registry,
        }))
    }

    /// `None` until a first policy has come.
    pub fn policy(&self) -> Option<Rc<ActivePolicy>> {
        self.policies.current()
    }

    /// Whether the policy or the stored rules are still to come.
    pub fn lacks_first_copy(&self) -> bool {
        self.policy().is_none() || self.store.as_ref().is_some_and(|store| !store.has_copy())
    }

    /// Waits for the fetches that may bring them, where the host can hold a request. They may still be lacking after.
    pub async fn await_first_copy(&self, io: &HostIo) {
        if self.platform.capabilities().waits {
            let deadline = self.platform.now() + FIRST_COPY_SECONDS;
            self.policies.await_first_copy(deadline, io).await;
            if let Some(store) = self.store.as_ref().filter(|_| self.policy().is_some()) {
                store.await_first_copy(deadline, io).await;
            }
        }
    }

    /// Puts a policy file's text in force, or keeps the last.
    pub fn load_policy(&self, text: &str) -> Result<(), Diagnostics> {
        self.policies.load(text)
    }

    /// A worker's timer calls this several times a second, and runs each task that it starts to its end.
    pub fn tick(&self) -> Vec<TaskState<()>> {
        self.sockets.tick();
        self.fetch()
    }

    /// Starts the fetches that are due. One thread that does so serves all that share its data, and adopts them too.
    pub fn fetch(&self) -> Vec<TaskState<()>> {
        self.registry.sweep().iter().for_each(|source| Replica::discard(source, &self.platform));
        self.verifier.fetch().chain(self.policies.fetch()).chain(self.store.iter().flat_map(Replica::fetch)).collect()
    }

    /// Installs what other threads have fetched, with no call. A worker without a timer runs it before a request.
    pub fn adopt(&self) {
        self.verifier.adopt();
        self.policies.adopt();
        self.store.iter().for_each(|store| store.adopt());
    }

    /// Whether `request` is for the model's management API.
    pub fn manages(self: &Rc<Self>, request: &Request) -> bool {
        RequestContext::new(self, request.clone()).is_managed()
    }

    /// What the client is told.
    pub fn reply(&self, denial: &Denial) -> Response {
        let mut reply = self.model.render(denial);
        if let Some(challenge) = denial.challenge() {
            reply.headers.push("www-authenticate", challenge);
        }
        if reply.status == 503 {
            reply.headers.push("retry-after", "1");
        }
        reply.headers.push("cache-control", "no-store");
        reply
    }
}

fn replica(store: &StoreConfig, config: &Config, model: Rc<dyn Model>, platform: Rc<dyn Platform>) -> Rc<Replica> {
    let settings = ReplicaSettings {
        store,
        fingerprint: &config.fingerprint,
        model: config.policy.model.as_str(),
        cluster: config.cluster(&store.url),
        poll_interval: config.policy.poll_interval(),
        call_timeout: config.limits.call_seconds.0,
    };
    Rc::new(Replica::new(settings, Box::new(move || model.stored_rules()), platform))
}
