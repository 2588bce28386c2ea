//! What one configuration's root context and its streams share, in one worker.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use postern_engine::Authorizer;
use postern_engine::base::task::{Call, CallError, HostRequest, HostResponse, Task, TaskState};

use crate::call::{self, Ticket};
use crate::held::HeldStreams;
use crate::host::Host;
use crate::platform::ProxyPlatform;
use crate::stream::Stream;

pub struct Worker {
    pub authorizer: Rc<Authorizer>,
    pub host: &'static dyn Host,
    pub platform: Rc<ProxyPlatform>,
    /// Only a root context gets ticks, so it passes the next one on to these.
    pub sleepers: RefCell<Vec<Weak<RefCell<Stream>>>>,
    /// The root looks at these on a timer, since an idle socket gets no callback.
    pub sockets: RefCell<Vec<Weak<RefCell<Stream>>>>,
    pub held: RefCell<HeldStreams>,
}

/// How far a task has come.
pub enum Progress<T> {
    Done(T),
    Waiting(Wait, Task<T>),
}

#[derive(Clone, Copy)]
pub enum Wait {
    Call(Ticket),
    /// For the request's body, or the answer's next chunk.
    Bytes,
    Tick,
}

impl Worker {
    pub fn new(authorizer: Rc<Authorizer>, host: &'static dyn Host, platform: Rc<ProxyPlatform>) -> Self {
        Self {
            authorizer,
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
        due.extend(self.held.borrow().overdue(self.authorizer.platform.now()));
        due
    }

    /// Sends the call that `step` wants, if it wants one. A call that cannot be sent fails at once.
    pub fn pursue<T>(&self, step: TaskState<T>) -> Progress<T> {
        Self::pursue_with(step, |call| call::dispatch(call, self.host, &self.authorizer.config))
    }

    pub fn pursue_with<T>(
        mut step: TaskState<T>,
        dispatch: impl Fn(&Call) -> Result<Ticket, CallError>,
    ) -> Progress<T> {
        loop {
            step = match step {
                TaskState::Done(result) => return Progress::Done(result),
                TaskState::Wants(HostRequest::Tick, task) => return Progress::Waiting(Wait::Tick, task),
                TaskState::Wants(HostRequest::Body | HostRequest::Chunk, task) => {
                    return Progress::Waiting(Wait::Bytes, task);
                }
                TaskState::Wants(HostRequest::Call(call), task) => match dispatch(&call) {
                    Ok(ticket) => return Progress::Waiting(Wait::Call(ticket), task),
                    Err(fault) => task.resume(HostResponse::Call(Err(fault))),
                },
            };
        }
    }
}
