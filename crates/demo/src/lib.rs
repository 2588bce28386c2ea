//! What `make demo` and `make stack` put around Postern: a hub, an issuer, and a tour of real requests.

pub mod client;
pub mod hub;
pub mod issuer;
pub mod run;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

/// Takes over Ctrl-C, SIGTERM and a closed terminal from now on. The future ends at the first of them.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}
