//! A proxy that runs a module on `wasmi`, and traps, crashes and fails open where Kong's runtime does.
//!
//! It stands in for that runtime where it cannot be had. `tests/kong/stand_in_fidelity` holds both to the same behaviour.

mod calls;
mod guest;
mod http;
mod imports;
mod proxy;
mod state;
mod wire;
mod worker;

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use self::state::Step;
use self::worker::Worker;
use crate::OnKong;

const TIMER_RESOLUTION: Duration = Duration::from_millis(10);

pub struct StandIn {
    ports: Mutex<Vec<u16>>,
    shared: Arc<Shared>,
}

/// Where the requests to one port go.
#[derive(Clone, Copy)]
pub struct Route {
    /// The position of its configuration.
    pub root: usize,
    pub service_port: u16,
}

struct Shared {
    settings: OnKong,
    worker: Mutex<Worker>,
    stopped: AtomicBool,
}

impl StandIn {
    /// Fails with the log when the module does not load.
    pub fn start(settings: &OnKong, configs: &[&str]) -> Result<Self, String> {
        let worker = Mutex::new(Worker::start(settings, configs)?);
        let shared = Arc::new(Shared { settings: settings.clone(), worker, stopped: AtomicBool::new(false) });
        shared.spawn(Shared::tick);
        Ok(Self { ports: Mutex::default(), shared })
    }

    /// Returns the route's port.
    pub fn listen(&self, route: Route) -> u16 {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free port");
        let port = listener.local_addr().expect("a bound port").port();
        self.shared.spawn(move |shared| shared.accept(&listener, route));
        self.ports.lock().expect("nothing panics under this lock").push(port);
        port
    }

    pub fn log(&self) -> String {
        self.shared.worker().log()
    }

    pub fn scrape(&self) -> String {
        self.shared.worker().scrape()
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        // Wakes each listener, which then sees the flag.
        for port in self.ports.get_mut().expect("nothing panics under this lock") {
            TcpStream::connect((Ipv4Addr::LOCALHOST, *port)).ok();
        }
    }
}

impl Shared {
    fn worker(&self) -> MutexGuard<'_, Worker> {
        self.worker.lock().expect("the stand-in panicked")
    }

    fn spawn(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let shared = Arc::clone(self);
        thread::spawn(move || work(&shared));
    }

    fn is_running(&self) -> bool {
        !self.stopped.load(Ordering::SeqCst)
    }

    fn accept(self: &Arc<Self>, listener: &TcpListener, route: Route) {
        for client in listener.incoming().flatten().take_while(|_| self.is_running()) {
            self.spawn(move |shared| drop(proxy::serve(shared, route, client)));
        }
    }

    fn tick(self: &Arc<Self>) {
        while self.is_running() {
            thread::sleep(TIMER_RESOLUTION);
            let mut worker = self.worker();
            let Some(mut root) = worker.root_with_due_tick() else { continue };
            let Ok(Some(done)) = worker.call(&mut root, &mut None, Step::Tick, &[]) else { continue };
            for call in done.calls {
                self.spawn(move |shared| {
                    let response = call.perform();
                    drop(shared.worker().deliver_response(&mut root, &mut None, response));
                });
            }
        }
    }
}
