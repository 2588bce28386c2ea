//! What the server lends the engine, with which it verifies tokens as a filter does.

use std::time::SystemTime;

use postern_engine::{Capabilities, Level, LocalData, Platform, SharedData, Time};

use crate::console::log;

#[derive(Default)]
pub struct ServerPlatform(LocalData);

impl Platform for ServerPlatform {
    fn now(&self) -> Time {
        SystemTime::now().into()
    }

    fn log(&self, _: Level, line: &str) {
        log("engine", line.trim_start_matches("postern: "), &[]);
    }

    /// The filters count decisions; the server only logs.
    fn count(&self, _: &str, _: u64) {}

    fn gauge(&self, _: &str, _: u64) {}

    fn shared_data(&self) -> &dyn SharedData {
        &self.0
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::ALL
    }
}
