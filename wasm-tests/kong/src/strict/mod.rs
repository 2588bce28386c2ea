//! A proxy that runs a module on `wasmi`, and traps, crashes and fails open where Kong's runtime does.
//!
//! It stands in for that runtime where it cannot be had. `tests/kong/runtime` holds both to the same behaviour.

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
use crate::Setup;

const TIMER_RESOLUTION: Duration = Duration::from_millis(10);

pub struct StrictHost {
    pub port: u16,
    shared: Arc<Shared>,
}

struct Shared {
    setup: Setup,
    worker: Mutex<Worker>,
    stopped: AtomicBool,
}

impl StrictHost {
    /// Fails with the log when the module does not load or refuses its configuration.
    pub fn start(setup: &Setup) -> Result<Self, String> {
        let worker = Mutex::new(Worker::start(setup)?);
        let shared = Arc::new(Shared { setup: setup.clone(), worker, stopped: AtomicBool::new(false) });
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free port");
        let port = listener.local_addr().expect("a bound port").port();
        shared.spawn(move |shared| shared.accept(&listener));
        shared.spawn(Shared::tick);
        Ok(Self { port, shared })
    }

    pub fn log(&self) -> String {
        self.shared.worker().log()
    }
}

impl Drop for StrictHost {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        // Wakes the listener, which then sees the flag.
        TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).ok();
    }
}

impl Shared {
    fn worker(&self) -> MutexGuard<'_, Worker> {
        self.worker.lock().expect("the strict host panicked")
    }

    fn spawn(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let shared = Arc::clone(self);
        thread::spawn(move || work(&shared));
    }

    fn is_running(&self) -> bool {
        !self.stopped.load(Ordering::SeqCst)
    }

    fn accept(self: &Arc<Self>, listener: &TcpListener) {
        for client in listener.incoming().flatten().take_while(|_| self.is_running()) {
            self.spawn(|shared| drop(proxy::serve(shared, client)));
        }
    }

    fn tick(self: &Arc<Self>) {
        while self.is_running() {
            thread::sleep(TIMER_RESOLUTION);
            let mut worker = self.worker();
            if !worker.tick_is_due() {
                continue;
            }
            let mut root = worker.root();
            let Ok(Some(done)) = worker.call(&mut root, &mut None, Step::Tick, &[]) else { continue };
            for call in done.calls {
                self.spawn(move |shared| {
                    let answer = call.perform();
                    drop(shared.worker().answer(&mut root, &mut None, answer));
                });
            }
        }
    }
}
