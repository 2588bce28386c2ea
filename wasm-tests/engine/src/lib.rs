//! A host for the harness in `wasm-tests/` that drives the engine's `Exchange` inside the test process.
//!
//! It is a proxy on a loopback port that serves one connection at a time, and holds all headers until their verdict.

mod platform;
mod stream;

use std::net::{TcpListener, TcpStream};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};

use postern_engine::{Authorizer, Config};
use postern_wasm_tests::{Gateway, Host, Wire};

use self::platform::TestPlatform;

pub struct OnEngine;

/// One configuration, with the thread that its `Authorizer` lives on. A panic there fails the test.
pub struct Proxy {
    port: u16,
    log: Arc<Mutex<String>>,
    stopped: Arc<AtomicBool>,
    worker: Option<JoinHandle<()>>,
}

impl Host for OnEngine {
    type Gateway = Proxy;

    fn serve(&self, config: &str, service_port: u16) -> Result<Proxy, String> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let mut proxy = Proxy { port, log: Arc::default(), stopped: Arc::default(), worker: None };
        let (config, log, stopped) = (config.to_owned(), proxy.log.clone(), proxy.stopped.clone());
        let (report, loaded) = mpsc::channel();
        proxy.worker = Some(thread::spawn(move || {
            let authorizer = load(&config, TestPlatform::new(log));
            report.send(authorizer.as_ref().map(drop).map_err(String::clone)).unwrap();
            let Ok(authorizer) = authorizer else { return };
            for client in listener.incoming().flatten().take_while(|_| !stopped.load(SeqCst)) {
                // The client sees a failed connection, which is for its test to judge.
                _ = stream::serve(&authorizer, Wire::new(client), service_port);
            }
        }));
        loaded.recv().unwrap().map(|()| proxy)
    }
}

impl Gateway for Proxy {
    fn port(&self) -> u16 {
        self.port
    }

    fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    fn holds_request_headers(&self) -> bool {
        true
    }

    fn holds_response_headers(&self) -> bool {
        true
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.stopped.store(true, SeqCst);
        // Wakes the listener, which then sees the flag.
        _ = TcpStream::connect(("127.0.0.1", self.port));
        if !thread::panicking() {
            self.worker.take().unwrap().join().expect("the engine panicked");
        }
    }
}

fn load(config: &str, platform: TestPlatform) -> Result<Rc<Authorizer>, String> {
    let (config, _warnings) = Config::parse(config.as_bytes()).map_err(|found| found.to_string())?;
    Authorizer::new(config, Rc::new(platform)).map_err(|error| error.to_string())
}
