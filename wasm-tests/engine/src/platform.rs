//! What this host lends the engine: the real clock, and a log that the test can read.

use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use postern_engine::{Capabilities, Level, LocalData, Platform, SharedData, Time};

pub struct TestPlatform {
    log: Arc<Mutex<String>>,
    shared_data: LocalData,
}

impl TestPlatform {
    pub fn new(log: Arc<Mutex<String>>) -> Self {
        Self { log, shared_data: LocalData::default() }
    }
}

impl Platform for TestPlatform {
    fn now(&self) -> Time {
        SystemTime::now().into()
    }

    fn log(&self, level: Level, line: &str) {
        self.log.lock().unwrap().push_str(&format!("[{level:?}] {line}\n"));
    }

    fn count(&self, _: &str, _: u64) {}

    fn gauge(&self, _: &str, _: u64) {}

    fn shared_data(&self) -> &dyn SharedData {
        &self.shared_data
    }

    fn capabilities(&self) -> Capabilities {
        // The socket cases take the filter's ping as the proof that the hub got nothing of a refused message.
        Capabilities { writes_to_idle_sockets: false, streams_requests: false, ..Capabilities::ALL }
    }

    fn fill_random(&self, bytes: &mut [u8]) -> bool {
        fastrand::fill(bytes);
        true
    }
}
