//! The thread on which the store's tasks run. The engine cannot change threads, so only their calls go elsewhere.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use percent_encoding::percent_decode_str;
use postern_engine::tools::{HostIo, Task};
use postern_engine::{Call, CallError, Config, Executor, Response, Url};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::catalog::Catalog;
use super::health::StoreHealth;
use super::log::Log;
use super::service::{StoreRequest, StoreService};
use crate::web;

const TICK: Duration = Duration::from_millis(100);

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

pub enum Message {
    /// With its place in the queue.
    Request(StoreRequest, oneshot::Sender<Response>, OwnedSemaphorePermit),
    CallResult(u64, Result<Response, CallError>),
}

struct StoreThread {
    /// This server, as filters know it.
    own_url: Url,
    catalog: Arc<Catalog>,
    sender: Sender<Message>,
    tasks: Executor,
}

/// Returns once the store is open.
pub fn start(
    config: Config,
    location: String,
    own_url: Url,
    catalog: Arc<Catalog>,
    health: Arc<StoreHealth>,
    log: Log,
) -> Result<Sender<Message>> {
    let ((sender, messages), (opened, opening)) = (mpsc::channel(), mpsc::channel());
    let own_sender = sender.clone();
    thread::spawn(move || match StoreService::open(config, &location, health, log) {
        Ok(service) => {
            _ = opened.send(Ok(()));
            StoreThread { own_url, catalog, sender: own_sender, tasks: Executor::default() }.run(&service, &messages);
        }
        Err(error) => _ = opened.send(Err(error)),
    });
    opening.recv().context("the store's thread has ended")?.map(|()| sender)
}

impl StoreThread {
    fn run(&mut self, service: &Rc<StoreService>, messages: &Receiver<Message>) {
        let (mut next_tick, mut next_probe) = (Instant::now(), Instant::now());
        loop {
            if Instant::now() >= next_probe {
                _ = service.refresh();
                next_probe = Instant::now() + PROBE_INTERVAL;
            }
            if Instant::now() >= next_tick {
                next_tick = Instant::now() + TICK;
                self.tasks.tick(service.authorizer.tick());
            }
            while let Some((number, call)) = self.tasks.next_call() {
                self.make(number, call);
            }
            match messages.recv_timeout(next_tick.saturating_duration_since(Instant::now())) {
                // Nobody is waiting for it any longer.
                Ok(Message::Request(_, sender, _)) if sender.is_closed() => {}
                Ok(Message::Request(request, sender, _permit)) => {
                    let (service, io) = (service.clone(), HostIo::default());
                    self.tasks.add(Task::start(io.clone(), async move {
                        _ = sender.send(service.handle(request, &io).await)
                    }));
                }
                Ok(Message::CallResult(number, result)) => self.tasks.finish_call(number, result),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn make(&mut self, number: u64, call: Box<Call>) {
        if call.url.shares_origin(&self.own_url) {
            return self.tasks.finish_call(number, Ok(self.own_bundle(&call)));
        }
        let sender = self.sender.clone();
        let perform = move || _ = sender.send(Message::CallResult(number, web::perform(&call)));
        if let Err(error) = thread::Builder::new().spawn(perform) {
            self.tasks.finish_call(number, Err(CallError::NotSent(error.to_string())));
        }
    }

    /// The name by which filters know this server need not resolve here.
    fn own_bundle(&self, call: &Call) -> Response {
        let name = call.url.target.split('?').next().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
        let served = self
            .catalog
            .entries()
            .get(&*percent_decode_str(name).decode_utf8_lossy())
            .and_then(|entry| entry.served.clone());
        served.map_or(Response { status: 404, ..Response::default() }, |served| {
            Response::new(200, "application/json", served.bundle)
        })
    }
}
