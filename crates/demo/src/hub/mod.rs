//! A small omlox hub that keeps everything in memory. It has no authorization: it tells anyone anything.

mod geo;
mod rest;
mod site;
mod socket;
mod traffic;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context as _, Result};
use axum::Router;
use axum::routing::get;
use tokio::sync::broadcast;

use site::{Event, Location, Site};

/// The hub's endpoints. Its tags move for as long as the runtime lives.
pub fn start() -> Result<Router> {
    let site = Site::parse(include_str!("../../assets/warehouse.json")).context("cannot read the demo's warehouse")?;
    let hub = Arc::new(Hub { site: Mutex::new(site), events: broadcast::channel(1024).0 });
    traffic::start(Arc::clone(&hub));
    Ok(rest::router().route("/v2/ws/socket", get(socket::upgrade)).with_state(hub))
}

struct Hub {
    site: Mutex<Site>,
    events: broadcast::Sender<Event>,
}

impl Hub {
    fn site(&self) -> MutexGuard<'_, Site> {
        self.site.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records where tags are, and tells the sockets.
    fn report(&self, locations: Vec<Location>) {
        for event in self.site().record(locations) {
            // Sending fails only while no socket is open.
            self.events.send(event).ok();
        }
    }
}
