//! The root context: loads the configuration, and runs on its ticks whatever belongs to no request.

mod loader;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::mem;
use std::rc::{Rc, Weak};
use std::time::Duration;

use postern_engine::base::task::{HostResponse, Task, TaskState};
use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext, RootContext};
use proxy_wasm::types::{BufferType, ContextType};

use self::loader::Loader;
use crate::call::Ticket;
use crate::host::{self, Callback};
use crate::stream::{Stream, StreamContext, Unconfigured};
use crate::worker::{Progress, Wait, Worker};

/// The longest that a worker lags behind a fetch, and that a held request sleeps.
const TICK: Duration = Duration::from_millis(100);

/// Every so many ticks, each socket is judged again.
const TICKS_A_SWEEP: u8 = 4;

pub struct Root {
    id: u32,
    loader: Option<Loader>,
    /// Tasks to go on with at the next tick. A call made from a root's call response would crash Kong.
    ready: Vec<TaskState<()>>,
    sleeping: Vec<Task<()>>,
    calls: BTreeMap<u32, (Ticket, Waiter)>,
    ticks_since_sweep: u8,
}

enum Waiter {
    Task(Task<()>),
    /// The SDK gives the root the answer to a call that a stream made while the root had woken it.
    Stream(Weak<RefCell<Stream>>),
}

impl Root {
    pub fn new(id: u32) -> Self {
        Self { id, loader: None, ready: Vec::new(), sleeping: Vec::new(), calls: BTreeMap::new(), ticks_since_sweep: 0 }
    }

    fn worker(&self, callback: Callback) -> Option<Rc<Worker>> {
        self.loader.as_ref()?.worker(callback)
    }

    fn wake(&mut self, stream: Weak<RefCell<Stream>>, given: HostResponse) {
        let Some(awake) = stream.upgrade() else { return };
        let mut awake = awake.borrow_mut();
        if hostcalls::set_effective_context(awake.id).is_ok() {
            awake.wake(given);
            self.calls.extend(awake.pending_call().map(|ticket| (ticket.token, (ticket, Waiter::Stream(stream)))));
            _ = hostcalls::set_effective_context(self.id);
        }
    }

    fn sweep(&self, worker: &Worker) {
        let now = worker.authorizer.platform.now();
        worker.sockets.borrow_mut().retain(|stream| {
            let Some(stream) = stream.upgrade() else { return false };
            let stream = &mut *stream.borrow_mut();
            let id = stream.id;
            let Some(relay) = stream.relay() else { return false };
            if relay.needs_sweep(now) && hostcalls::set_effective_context(id).is_ok() {
                relay.on_sweep();
                stream.resume_socket();
                _ = hostcalls::set_effective_context(self.id);
            }
            true
        });
    }
}

impl RootContext for Root {
    fn on_configure(&mut self, size: usize) -> bool {
        let proxy = host::detect();
        let loader = Loader::new(proxy, host::read_buffer(BufferType::PluginConfiguration, size).unwrap_or_default());
        // Elsewhere nothing may fail or trap here, so the first tick or request loads the configuration.
        if host::named(proxy).refuses_configurations() && loader.worker(Callback::Root).is_none() {
            return false;
        }
        // Setting the period a second time would trap on Kong.
        if self.loader.replace(loader).is_none() {
            _ = hostcalls::set_tick_period(TICK);
        }
        true
    }

    fn on_tick(&mut self) {
        let Some(worker) = self.worker(Callback::Root) else { return };
        let woken = mem::take(&mut self.sleeping).into_iter().map(|task| task.resume(HostResponse::Tick));
        for step in mem::take(&mut self.ready).into_iter().chain(woken).chain(worker.authorizer.tick()) {
            match worker.pursue(step) {
                Progress::Done(()) => {}
                Progress::Waiting(Wait::Call(ticket), task) => {
                    _ = self.calls.insert(ticket.token, (ticket, Waiter::Task(task)))
                }
                Progress::Waiting(Wait::Tick | Wait::Bytes, task) => self.sleeping.push(task),
            }
        }
        worker.take_due_streams().into_iter().for_each(|stream| self.wake(stream, HostResponse::Tick));
        self.ticks_since_sweep = (self.ticks_since_sweep + 1) % TICKS_A_SWEEP;
        if self.ticks_since_sweep == 0 {
            self.sweep(&worker);
        }
        worker.platform.send_counts();
    }

    fn create_http_context(&self, id: u32) -> Option<Box<dyn HttpContext>> {
        Some(match self.worker(Callback::Request) {
            Some(worker) => Box::new(StreamContext::new(id, worker)),
            None => Box::new(Unconfigured),
        })
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }
}

impl Context for Root {
    fn on_http_call_response(&mut self, token: u32, header_count: usize, body_size: usize, _: usize) {
        let Some((ticket, waiter)) = self.calls.remove(&token) else { return };
        let answer = HostResponse::Call(ticket.collect(header_count, body_size));
        match waiter {
            Waiter::Task(task) => self.ready.push(task.resume(answer)),
            Waiter::Stream(stream) => self.wake(stream, answer),
        }
    }
}
