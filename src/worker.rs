//! What one configuration's root context and its streams share, in one worker.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use postern_engine::Gate;
use postern_engine::job::{Call, CallFault, Given, Job, Step, Want};

use crate::call::{self, Ticket};
use crate::held::HeldStreams;
use crate::host::Host;
use crate::platform::ProxyPlatform;
use crate::stream::Stream;

pub struct Worker {
    pub gate: Rc<Gate>,
    pub host: &'static dyn Host,
    pub platform: Rc<ProxyPlatform>,
    /// Only a root context gets ticks, so it passes the next one on to these.
    pub sleepers: RefCell<Vec<Weak<RefCell<Stream>>>>,
    /// The root looks at these on a timer, since an idle socket gets no callback.
    pub sockets: RefCell<Vec<Weak<RefCell<Stream>>>>,
    pub held: RefCell<HeldStreams>,
}

/// How far a job has come.
pub enum Progress<T> {
    Done(T),
    Waiting(Wait, Job<T>),
}

#[derive(Clone, Copy)]
pub enum Wait {
    Call(Ticket),
    /// For the request's body, or the answer's next chunk.
    Bytes,
    Tick,
}

impl Worker {
    pub fn new(gate: Rc<Gate>, host: &'static dyn Host, platform: Rc<ProxyPlatform>) -> Self {
        Self {
            gate,
            host,
            platform,
            sleepers: RefCell::default(),
            sockets: RefCell::default(),
            held: RefCell::default(),
        }
    }

    /// The streams that the root is to wake at this tick.
    pub fn take_due_streams(&self) -> Vec<Weak<RefCell<Stream>>> {
        let mut due = self.sleepers.take();
        due.extend(self.held.borrow().overdue(self.gate.platform.now()));
        due
    }

    /// Sends the call that `step` wants, if it wants one. A call that cannot be sent fails at once.
    pub fn pursue<T>(&self, step: Step<T>) -> Progress<T> {
        Self::pursue_with(step, |call| call::dispatch(call, self.host, &self.gate.config))
    }

    pub fn pursue_with<T>(mut step: Step<T>, dispatch: impl Fn(&Call) -> Result<Ticket, CallFault>) -> Progress<T> {
        loop {
            step = match step {
                Step::Done(result) => return Progress::Done(result),
                Step::Wants(Want::Tick, job) => return Progress::Waiting(Wait::Tick, job),
                Step::Wants(Want::Body | Want::Chunk, job) => return Progress::Waiting(Wait::Bytes, job),
                Step::Wants(Want::Call(call), job) => match dispatch(&call) {
                    Ok(ticket) => return Progress::Waiting(Wait::Call(ticket), job),
                    Err(fault) => job.resume(Given::Call(Err(fault))),
                },
            };
        }
    }
}
