//! What all requests and sockets of one configuration share, on one thread.

use std::cell::RefCell;
use std::rc::Rc;

use super::{DynModel, Logged, Mode, Policy, SocketConfig, socket};
use crate::authz::ModelInfo;
use crate::base::{CleanPath, HostIo, Limits, Platform, Url};
use crate::identity::{TokenPlaces, Verifier};
use crate::sync::{Poller, Replica};

/// The longest that a request waits for a first copy of the policy and the stored rules.
const FIRST_COPY_SECONDS: f64 = 10.0;

/// The fields up to `log` are the settings of those names.
pub struct Environment {
    pub limits: Limits,
    pub token: TokenPlaces,
    pub strip_prefix: CleanPath,
    pub force_https: bool,
    pub trust_forwarded_proto: bool,
    pub hold_headers: bool,
    pub allow_preflight: bool,
    pub mode: Mode,
    pub clock_skew: f64,
    pub sockets: SocketConfig,
    pub log: Logged,
    pub platform: Rc<dyn Platform>,
    pub verifier: Verifier,
    pub model: Rc<dyn DynModel>,
    pub model_info: ModelInfo,
    pub active_policy: Rc<RefCell<Option<Rc<ActivePolicy>>>>,
    pub policy_poller: Option<Rc<Poller>>,
    pub store: Option<Rc<Replica>>,
    /// The store's URL, and the cluster that leads there.
    pub store_route: Option<(Url, String)>,
    pub open_sockets: socket::Shared,
}

pub struct ActivePolicy {
    pub policy: Box<dyn Policy>,
    /// A bundle's revision, or the start of a plain file's SHA-256.
    pub revision: String,
}

impl Environment {
    /// `None` until a first policy has come.
    pub fn policy(&self) -> Option<Rc<ActivePolicy>> {
        self.active_policy.borrow().clone()
    }

    /// Whether the policy or the stored rules are still to come.
    pub fn lacks_first_copy(&self) -> bool {
        self.policy().is_none() || self.store.as_ref().is_some_and(|store| !store.has_copy())
    }

    /// Waits for the fetches that may bring them, where the host can hold a request. They may still be lacking after.
    pub async fn await_first_copy(&self, io: &HostIo) {
        if self.platform.capabilities().waits {
            let deadline = self.platform.now() + FIRST_COPY_SECONDS;
            if let Some(poller) = &self.policy_poller {
                poller.await_first_copy(|| self.policy().is_some(), deadline, io).await;
            }
            if let Some(store) = self.store.as_ref().filter(|_| self.policy().is_some()) {
                store.await_first_copy(deadline, io).await;
            }
        }
    }
}
