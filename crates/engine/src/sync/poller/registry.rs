//! The pollers of all a proxy's configurations, and the documents that they keep in shared memory.
//!
//! Each configuration has its own poll states, so its settings disturb no other. A new one finds the last good copy of
//! its source here. Envoy keeps shared memory for as long as any configuration has the same `vm_id`, and cannot
//! remove an entry, so what no configuration uses any more is emptied here.

use std::mem;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::shared::SharedValue;
use super::state::{Document, PollState};
use crate::base::{Platform, Time, digest};

const SECONDS_BETWEEN_SWEEPS: f64 = 1.0;

/// How long a copy waits for a next configuration. Sweeps are counted, as a stalled proxy must not lose its copies.
const MAX_IDLE_SWEEPS: u32 = 30;

/// Where a poller's document comes from. These are digests, so that no credential is written to shared memory.
#[derive(Clone, Deserialize, Serialize)]
pub struct Origin {
    /// What is fetched, with whatever credentials and through whatever cluster.
    pub resource: String,
    /// All that the response may depend on. A copy passes only between pollers with the same source.
    pub source: String,
    /// What the configuration uses until a first download.
    fallback: Option<String>,
}

impl Origin {
    /// `access` says how `resource` is asked for.
    pub fn new(resource: &str, access: &impl Serialize) -> Self {
        let source = short_digest(&serde_json::to_vec(&(resource, access)).unwrap_or_default());
        Self { resource: short_digest(resource.as_bytes()), source, fallback: None }
    }

    pub fn with_fallback(self, text: Option<&str>) -> Self {
        Self { fallback: text.map(|text| short_digest(text.as_bytes())), ..self }
    }
}

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Entry {
    /// The key of the poller's state.
    pub key: String,
    pub origin: Origin,
    /// Under an earlier configuration, a download had replaced the same fallback.
    pub has_outdated_fallback: bool,
}

/// A poller's entry with its state, as they were a moment ago.
pub(super) struct Peer {
    pub entry: Entry,
    pub state: PollState,
}

impl Peer {
    /// Whether this poller has stopped following its source, and another has seen something else there since.
    pub fn is_superseded(&self, peers: &[Self]) -> bool {
        let Some(own) = &self.state.document else { return false };
        peers.iter().any(|peer| {
            let is_other_source = peer.entry.origin.source != self.entry.origin.source;
            let lapsed_at = match self.state.is_in_use() {
                true => self.state.failing_since.filter(|_| is_other_source),
                false => Some(self.state.fresh_at),
            };
            peer.state.document.as_ref().is_some_and(|other| other.digest != own.digest)
                && lapsed_at.is_some_and(|lapsed_at| peer.state.fresh_at > lapsed_at)
        })
    }

    fn is_succeeded_by(&self, peer: &Self) -> bool {
        peer.entry.origin.resource == self.entry.origin.resource
            && peer.state.is_in_use()
            && peer.state.document.is_some()
            && peer.state.fresh_at >= self.state.fresh_at
    }
}

pub struct Registry {
    entries: SharedValue<Vec<Entry>>,
    swept_at: SharedValue<Time>,
    platform: Rc<dyn Platform>,
}

impl Registry {
    /// During an upgrade the older module uses the same keys, so they never change.
    pub fn open(platform: &Rc<dyn Platform>) -> Self {
        let entries = SharedValue::open("postern.feeds".into(), platform);
        let swept_at = SharedValue::open("postern.feeds.swept".into(), platform);
        Self { entries, swept_at, platform: platform.clone() }
    }

    /// Whether some configuration follows this source, and has not fallen behind another source of its resource.
    pub fn is_followed(&self, origin: &Origin) -> bool {
        let peers = self.peers(origin);
        let mut same_source = peers.iter().filter(|peer| peer.entry.origin.source == origin.source);
        same_source.any(|peer| peer.state.is_in_use() && !peer.is_superseded(&peers))
    }

    /// Frees the copies of configurations that have ended, if that is due. Returns the sources that nobody has left.
    pub fn sweep(&self) -> Vec<String> {
        let now = self.platform.now();
        let claim = |last: &mut Time| (now - mem::replace(last, now)).abs() >= SECONDS_BETWEEN_SWEEPS;
        if self.swept_at.update(claim).is_none() {
            return Vec::new();
        }
        let all: Vec<_> = self.entries.read().into_iter().map(|entry| self.peer(entry)).collect();
        let mut ended = Vec::new();
        for peer in &all {
            let idle_sweeps = peer.state.idle_sweeps;
            let is_unused = idle_sweeps > 0 && !peer.state.is_in_use();
            if idle_sweeps >= MAX_IDLE_SWEEPS || (is_unused && all.iter().any(|next| peer.is_succeeded_by(next))) {
                ended.extend(self.remove(peer).then(|| peer.entry.origin.source.clone()));
            } else {
                self.state(&peer.entry).change(|state| state.idle_sweeps += 1);
            }
        }
        ended
    }

    /// Lists a poller, unless another worker has. `peers` are those of its resource.
    pub(super) fn add(&self, key: &str, origin: &Origin, peers: &[Peer]) -> Entry {
        if let Some(listed) = peers.iter().find(|peer| peer.entry.key == key) {
            return listed.entry.clone();
        }
        let has_outdated_fallback = peers.iter().any(|Peer { entry, state }| {
            entry.origin.fallback == origin.fallback && (entry.has_outdated_fallback || state.generation > 0)
        });
        let entry = Entry { key: key.to_owned(), origin: origin.clone(), has_outdated_fallback };
        self.entries.update(|all| all.iter().all(|other| other.key != key).then(|| all.push(entry.clone())).is_some());
        entry
    }

    /// The pollers of the same resource.
    pub(super) fn peers(&self, origin: &Origin) -> Vec<Peer> {
        let entries = self.entries.read().into_iter().filter(|entry| entry.origin.resource == origin.resource);
        entries.map(|entry| self.peer(entry)).collect()
    }

    /// `None` where the slot has been evicted, or taken for another document.
    pub(super) fn read(&self, origin: &Origin, document: &Document) -> Option<Vec<u8>> {
        let (mut bytes, _) = self.platform.shared_data().read(&slot_key(origin, document.slot))?;
        let length = bytes.strip_suffix(document.digest.as_bytes())?.len();
        bytes.truncate(length);
        Some(bytes)
    }

    /// Puts a document where all workers find it. Pollers of one source keep equal documents in one slot.
    pub(super) fn write(&self, entry: &Entry, bytes: &[u8], digest: String) -> Option<Document> {
        let others = self.documents_of_others(entry);
        let equal = others.iter().find(|other| other.digest == digest).map(|equal| equal.slot);
        let slot = equal.or_else(|| (0..).find(|slot| others.iter().all(|other| other.slot != *slot)))?;
        let value = [bytes, digest.as_bytes()].concat();
        self.platform.shared_data().write(&slot_key(&entry.origin, slot), &value).then_some(Document { digest, slot })
    }

    /// Empties the slot of a document that this poller has given up, unless another poller has it too.
    pub(super) fn release(&self, entry: &Entry, document: &Document) {
        if self.documents_of_others(entry).iter().all(|other| other.slot != document.slot) {
            self.platform.shared_data().write(&slot_key(&entry.origin, document.slot), b"-");
        }
    }

    /// Takes a poller's copy away from those who open it later. Workers that have activated it keep it.
    pub(super) fn forget(&self, peer: &Peer) {
        let Some(document) = &peer.state.document else { return };
        if self.state(&peer.entry).update(|state| state.forget(document)).is_some() {
            self.release(&peer.entry, document);
        }
    }

    /// Returns whether this was the last poller of its source.
    fn remove(&self, Peer { entry, state }: &Peer) -> bool {
        let rest = self.entries.change(|all| all.retain(|other| other.key != entry.key));
        // Should the poller be in use after all, it sees this on its next tick, and has itself listed again.
        self.state(entry).change(PollState::clear);
        state.document.iter().for_each(|document| self.release(entry, document));
        rest.is_some_and(|rest| rest.iter().all(|other| other.origin.source != entry.origin.source))
    }

    fn documents_of_others(&self, entry: &Entry) -> Vec<Document> {
        let is_other = |other: &Entry| other.origin.source == entry.origin.source && other.key != entry.key;
        let others = self.entries.read().into_iter().filter(is_other);
        others.filter_map(|other| self.state(&other).read().document).collect()
    }

    fn peer(&self, entry: Entry) -> Peer {
        Peer { state: self.state(&entry).read(), entry }
    }

    fn state(&self, entry: &Entry) -> SharedValue<PollState> {
        SharedValue::at(entry.key.clone(), &self.platform)
    }
}

/// Half of a SHA-256, which keeps the keys and the list short.
pub(super) fn short_digest(bytes: &[u8]) -> String {
    digest(bytes).chars().take(32).collect()
}

fn slot_key(origin: &Origin, slot: u32) -> String {
    format!("postern.{}.document.{slot}", origin.source)
}
