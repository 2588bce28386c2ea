//! The thread on which the store's tasks run. The engine cannot change threads, so only their calls go elsewhere.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use percent_encoding::percent_decode_str;
use postern_engine::tools::{HostIo, Task};
use postern_engine::{Call, CallError, Config, Denial, Executor, Response};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::catalog::Catalog;
use super::health::StoreHealth;
use super::mirror::Mirror;
use super::service::{StoreRequest, StoreService};
use crate::web;

const TICK: Duration = Duration::from_millis(100);

/// Lets the log and `/health` tell of a failure that no request has met yet.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

pub enum Message {
    /// With its place in the queue.
    Request(StoreRequest, oneshot::Sender<Result<Response, Denial>>, OwnedSemaphorePermit),
    CallResult(u64, Result<Response, CallError>),
}

/// Returns once the store is open.
pub fn start(config: Config, location: String, catalog: Catalog, health: Arc<StoreHealth>) -> Result<Sender<Message>> {
    let ((sender, messages), (opened, opening)) = (mpsc::channel(), mpsc::channel());
    thread::spawn(move || match StoreService::open(config, &location, health) {
        Ok(service) => {
            _ = opened.send(Ok(sender.clone()));
            run(&Rc::new(service), &catalog, &sender, &messages);
        }
        Err(error) => _ = opened.send(Err(error)),
    });
    opening.recv().context("the store's thread has ended")?
}

fn run(service: &Rc<StoreService>, catalog: &Catalog, sender: &Sender<Message>, messages: &Receiver<Message>) {
    let (mut tasks, mut next_tick, mut next_probe) = (Executor::default(), Instant::now(), Instant::now());
    loop {
        if Instant::now() >= next_probe {
            _ = service.read(Mirror::catch_up);
            next_probe = Instant::now() + PROBE_INTERVAL;
        }
        if Instant::now() >= next_tick {
            next_tick = Instant::now() + TICK;
            tasks.tick(service.authorizer.tick());
            service.look_up_intents(&mut tasks);
        }
        while let Some((number, call)) = tasks.next_call() {
            if call.url.shares_origin(&service.url) {
                tasks.finish_call(number, Ok(own_bundle(&call, catalog)));
                continue;
            }
            let sender = sender.clone();
            let perform = move || _ = sender.send(Message::CallResult(number, web::perform(&call)));
            if let Err(error) = thread::Builder::new().spawn(perform) {
                tasks.finish_call(number, Err(CallError::NotSent(error.to_string())));
            }
        }
        match messages.recv_timeout(next_tick.saturating_duration_since(Instant::now())) {
            Ok(Message::Request(request, client, _permit)) if !client.is_closed() => {
                let (service, io) = (service.clone(), HostIo::default());
                tasks.add(Task::start(io.clone(), async move { _ = client.send(service.handle(request, &io).await) }));
            }
            Ok(Message::CallResult(number, result)) => tasks.finish_call(number, result),
            // Nobody is waiting for the request any longer, or it is time for a tick.
            Ok(Message::Request(..)) | Err(_) => {}
        }
    }
}

/// The name by which filters know this server need not resolve here.
fn own_bundle(call: &Call, catalog: &Catalog) -> Response {
    let name = call.url.target.split('?').next().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
    match catalog.lock().get(&*percent_decode_str(name).decode_utf8_lossy()).and_then(|entry| entry.served.clone()) {
        Some(served) => Response::new(200, "application/json", served.bundle),
        None => Response { status: 404, ..Response::default() },
    }
}
