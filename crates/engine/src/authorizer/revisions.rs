//! The newest signed bundles that have been active. They outlast every configuration, so no older one loads.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::base::Platform;
use crate::sync::{Origin, Registry, SharedValue};

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Revision {
    /// The digest of the key that signed the bundle.
    pub signer: String,
    pub name: Option<String>,
    pub number: u64,
    /// The digest of the policy's text.
    pub policy: String,
}

/// Each list has one revision for each signer and name.
pub(super) struct Revisions {
    of_source: SharedValue<Vec<Revision>>,
    of_resource: SharedValue<Vec<Revision>>,
}

impl Revisions {
    pub fn open(origin: &Origin, platform: &Rc<dyn Platform>) -> Self {
        let open = |digest: &str| SharedValue::open(format!("postern.{digest}.revisions"), platform);
        let revisions = Self { of_source: open(&origin.source), of_resource: open(&origin.resource) };
        // New credentials or a new cluster go on from where the old ones were. Two sources that are both followed
        // may be two tenants at one URL, whose revisions have nothing to do with each other.
        if !Registry::open(platform).is_followed(origin) {
            revisions.of_resource.read().iter().for_each(|revision| raise(&revisions.of_source, revision));
        }
        revisions
    }

    pub fn newest(&self, counts: impl Fn(&Revision) -> bool) -> Option<Revision> {
        self.of_source.read().into_iter().filter(counts).max_by_key(|revision| revision.number)
    }

    pub fn record(&self, revision: &Revision) {
        raise(&self.of_source, revision);
        raise(&self.of_resource, revision);
    }
}

fn raise(list: &SharedValue<Vec<Revision>>, new: &Revision) {
    let is_same_series = |old: &Revision| old.signer == new.signer && old.name == new.name;
    list.update(|list| {
        let is_newer = list.iter().filter(|old| is_same_series(old)).all(|old| old.number < new.number);
        list.retain(|old| !is_same_series(old));
        list.push(new.clone());
        is_newer
    });
}
