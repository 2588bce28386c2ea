//! A small omlox hub that keeps everything in memory. It has no authorization: it tells anyone anything.
//!
//! It reads ids and JSON as Open Location Hub does, and its socket is that hub's. The tests hold it to recordings.

mod events;
mod geo;
mod go;
mod open;
mod resources;
mod rest;
mod site;
mod socket;
mod traffic;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context as _, Result};
use axum::Router;
use axum::routing::get;
use tokio::sync::broadcast;

use events::Event;
use go::Struct;
use site::{Location, Site};

/// The warehouse, behind DeepHub's REST endpoints. Its tags move for as long as the runtime lives.
pub fn start() -> Result<Router> {
    let site = Site::parse(include_str!("../../assets/warehouse.json")).context("cannot read the demo's warehouse")?;
    let hub = Hub::new(site);
    traffic::start(Arc::clone(&hub));
    Ok(rest::router().route("/v2/ws/socket", get(socket::upgrade)).with_state(hub))
}

/// An empty hub, behind Open Location Hub's REST endpoints.
pub fn start_open() -> Router {
    open::router().route("/v2/ws/socket", get(socket::upgrade)).with_state(Hub::new(Site::default()))
}

struct Hub {
    site: Mutex<Site>,
    events: broadcast::Sender<Arc<[Event]>>,
}

impl Hub {
    fn new(site: Site) -> Arc<Self> {
        Arc::new(Self { site: Mutex::new(site), events: broadcast::channel(1024).0 })
    }

    fn site(&self) -> MutexGuard<'_, Site> {
        self.site.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records where tags are, and tells the sockets.
    fn report(&self, locations: Vec<Location>) {
        self.announce(self.site().record(locations));
    }

    fn sense(&self, proximities: Vec<Struct>) {
        self.announce(proximities.into_iter().map(Event::proximity));
    }

    fn announce(&self, events: impl IntoIterator<Item = Event>) {
        // Sending fails only while no socket is open.
        self.events.send(events.into_iter().collect()).ok();
    }
}
