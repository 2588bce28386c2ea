//! The root context: loads the configuration, and runs on its ticks whatever belongs to no request.

mod loader;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::Duration;

use postern_engine::Executor;
use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext, RootContext};
use proxy_wasm::types::{BufferType, ContextType};

pub use self::loader::{Loader, Worker};
use crate::call::{self, PendingCall};
use crate::host::{self, Callback};
use crate::stream::{Stream, StreamContext, Unconfigured};

/// The longest that a worker lags behind a fetch, and that a held request sleeps.
const TICK: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Root {
    id: u32,
    loader: Option<RefCell<Loader>>,
    tasks: Executor,
    calls: BTreeMap<u32, (PendingCall, Waiter)>,
}

enum Waiter {
    Task(u64),
    /// The SDK gives the root the response to a call that a stream made while the root had woken it.
    Stream(Weak<RefCell<Stream>>),
}

impl Root {
    pub fn new(id: u32) -> Self {
        Self { id, ..Self::default() }
    }

    fn worker(&self, callback: Callback) -> Option<Rc<Worker>> {
        self.loader.as_ref()?.borrow_mut().worker(callback)
    }

    /// Acts for a stream, and returns whether it still exists. `act` returns whether it has taken the host's context.
    fn visit(&mut self, handle: &Weak<RefCell<Stream>>, act: impl FnOnce(&mut Stream) -> bool) -> bool {
        let Some(stream) = handle.upgrade() else { return false };
        let stream = &mut *stream.borrow_mut();
        let earlier = stream.call.map(|call| call.token);
        if act(stream) {
            let call = stream.call.filter(|call| Some(call.token) != earlier);
            self.calls.extend(call.map(|call| (call.token, (call, Waiter::Stream(handle.clone())))));
            _ = hostcalls::set_effective_context(self.id);
        }
        true
    }
}

impl RootContext for Root {
    fn on_configure(&mut self, size: usize) -> bool {
        let (proxy, text) = (host::detect(), host::read_buffer(BufferType::PluginConfiguration, size));
        let mut loader = Loader::new(proxy, text.unwrap_or_default());
        // Elsewhere nothing may fail or trap here, so the first tick or request loads the configuration.
        if host::named(proxy).profile().refuses_configurations && loader.worker(Callback::Root).is_none() {
            return false;
        }
        // Setting the period a second time would trap on Kong.
        if self.loader.replace(loader.into()).is_none() {
            _ = hostcalls::set_tick_period(TICK);
        }
        true
    }

    fn on_tick(&mut self) {
        let Some(worker) = self.worker(Callback::Root) else { return };
        self.tasks.tick(worker.authorizer.tick());
        // Only here: a call made from a root's call response would crash Kong.
        while let Some((number, call)) = self.tasks.next_call() {
            match call::dispatch(&call, &worker) {
                Ok(call) => _ = self.calls.insert(call.token, (call, Waiter::Task(number))),
                Err(error) => self.tasks.finish_call(number, Err(error)),
            }
        }
        let now = worker.authorizer.platform.now();
        worker.streams.borrow_mut().retain(|stream| self.visit(stream, |stream| stream.on_tick(now)));
        worker.platform.send_counts();
    }

    fn create_http_context(&self, id: u32) -> Option<Box<dyn HttpContext>> {
        Some(match self.worker(Callback::Request) {
            Some(worker) => Box::new(StreamContext::new(id, &worker)),
            None => Box::new(Unconfigured),
        })
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }
}

impl Context for Root {
    fn on_http_call_response(&mut self, token: u32, header_count: usize, body_size: usize, _: usize) {
        let Some((call, waiter)) = self.calls.remove(&token) else { return };
        let result = call.collect(header_count, body_size);
        match waiter {
            Waiter::Task(number) => self.tasks.finish_call(number, result),
            Waiter::Stream(stream) => _ = self.visit(&stream, |it| it.take_context() && it.on_call_result(result)),
        }
    }
}
