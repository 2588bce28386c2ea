//! The thread on which the desk's jobs run. The engine cannot change threads, so only their calls go elsewhere.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{mem, thread};

use anyhow::{Context, Result};
use percent_encoding::percent_decode_str;
use postern_engine::config::Config;
use postern_engine::http::{Response, Url};
use postern_engine::job::{Call, CallFault, Given, Job, Step, Want};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::catalog::Catalog;
use super::desk::{Desk, Errand};
use super::health::StoreHealth;
use super::log::Log;
use crate::web;

const TICK: Duration = Duration::from_millis(100);

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

pub enum Message {
    /// With its place in the queue.
    Errand(Errand, oneshot::Sender<Response>, OwnedSemaphorePermit),
    Answer(u64, Result<Response, CallFault>),
}

struct Runner {
    /// This server, as filters know it.
    own_url: Url,
    catalog: Arc<Catalog>,
    sender: Sender<Message>,
    sleeping: Vec<Job<()>>,
    calling: HashMap<u64, Job<()>>,
    calls_made: u64,
}

/// Returns once the store is open. `configuration` is the filter's, and has passed its checks.
pub fn start(
    configuration: String,
    location: String,
    own_url: Url,
    catalog: Arc<Catalog>,
    health: Arc<StoreHealth>,
    log: Log,
) -> Result<Sender<Message>> {
    let ((sender, messages), (opened, opening)) = (mpsc::channel(), mpsc::channel());
    let own_sender = sender.clone();
    thread::spawn(move || {
        let config = Config::parse(configuration.as_bytes()).map_err(anyhow::Error::from);
        match config.and_then(|(config, _)| Desk::open(config, &location, health, log)) {
            Ok(desk) => {
                _ = opened.send(Ok(()));
                let (sleeping, calling) = Default::default();
                Runner { own_url, catalog, sender: own_sender, sleeping, calling, calls_made: 0 }.run(&desk, &messages);
            }
            Err(error) => _ = opened.send(Err(error)),
        }
    });
    opening.recv().context("the store's thread has ended")?.map(|()| sender)
}

impl Runner {
    fn run(&mut self, desk: &Rc<Desk>, messages: &Receiver<Message>) {
        let (mut next_tick, mut next_probe) = (Instant::now(), Instant::now());
        loop {
            if Instant::now() >= next_probe {
                desk.probe();
                next_probe = Instant::now() + PROBE_INTERVAL;
            }
            if Instant::now() >= next_tick {
                next_tick = Instant::now() + TICK;
                let woken = mem::take(&mut self.sleeping).into_iter().map(|job| job.resume(Given::Tick));
                desk.gate.tick().into_iter().chain(woken).for_each(|step| self.pursue(step));
            }
            match messages.recv_timeout(next_tick.saturating_duration_since(Instant::now())) {
                // Nobody is waiting for it any longer.
                Ok(Message::Errand(_, reply, _)) if reply.is_closed() => {}
                Ok(Message::Errand(errand, reply, _place)) => self.pursue(desk.start(errand, reply)),
                Ok(Message::Answer(number, answer)) => {
                    if let Some(job) = self.calling.remove(&number) {
                        self.pursue(job.resume(Given::Call(answer)));
                    }
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn pursue(&mut self, step: Step<()>) {
        match step {
            Step::Done(()) => {}
            Step::Wants(Want::Call(call), job) if call.url.shares_origin(&self.own_url) => {
                self.pursue(job.resume(Given::Call(Ok(self.own_bundle(&call)))));
            }
            Step::Wants(Want::Call(call), job) => {
                self.calls_made += 1;
                let (number, sender) = (self.calls_made, self.sender.clone());
                match thread::Builder::new()
                    .spawn(move || _ = sender.send(Message::Answer(number, web::perform(&call))))
                {
                    Ok(_) => _ = self.calling.insert(number, job),
                    Err(error) => self.pursue(job.resume(Given::Call(Err(CallFault::NotSent(error.to_string()))))),
                }
            }
            Step::Wants(Want::Tick | Want::Body | Want::Chunk, job) => self.sleeping.push(job),
        }
    }

    /// The name by which filters know this server need not resolve here.
    fn own_bundle(&self, call: &Call) -> Response {
        let name = call.url.target.split('?').next().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
        let offer = self
            .catalog
            .entries()
            .get(&*percent_decode_str(name).decode_utf8_lossy())
            .and_then(|entry| entry.offer.clone());
        offer.map_or(Response { status: 404, ..Response::default() }, |offer| {
            Response::new(200, "application/json", offer.bundle)
        })
    }
}
