//! Work that has to wait for its host: for a body, the answer to a call, or just a later tick.
//!
//! Such work is written as `async` code against a [`Port`], and compiles to a state machine. No runtime is
//! involved: whoever holds the [`Job`] is told what it wants, gets that, and resumes it.

use std::cell::Cell;
use std::fmt;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use crate::Denial;
use crate::http::{Headers, Response, Url};

/// The result of an `async` method of a trait object.
pub type Pending<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

pub struct Job<T> {
    work: Pending<'static, T>,
    port: Port,
}

pub enum Step<T> {
    Done(T),
    /// Resume the job with the [`Given`] of the same name.
    Wants(Want, Job<T>),
}

#[derive(Debug)]
pub enum Want {
    Call(Box<Call>),
    /// The request's whole body.
    Body,
    /// The next piece of the service's answer.
    Chunk,
    Tick,
}

pub enum Given {
    Call(Result<Response, CallFault>),
    Body(Result<Vec<u8>, Denial>),
    /// `None` after the last.
    Chunk(Option<Vec<u8>>),
    Tick,
}

impl<T> Job<T> {
    /// Runs `work`, which talks to the outside through `port` alone, up to its first want.
    pub fn start(port: Port, work: impl Future<Output = T> + 'static) -> Step<T> {
        Self { work: Box::pin(work), port }.run()
    }

    pub fn resume(self, given: Given) -> Step<T> {
        self.port.0.given.set(Some(given));
        self.run()
    }

    fn run(mut self) -> Step<T> {
        match self.work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => Step::Done(result),
            Poll::Pending => Step::Wants(self.port.0.wanted.take().unwrap_or(Want::Tick), self),
        }
    }
}

impl<T> Step<T> {
    /// Runs to the end, for callers that can `supply` each want on the spot.
    pub fn finish(mut self, mut supply: impl FnMut(Want) -> Given) -> T {
        loop {
            match self {
                Self::Done(result) => return result,
                Self::Wants(want, job) => self = job.resume(supply(want)),
            }
        }
    }
}

/// A job's side of its exchange with the host. One want at a time.
#[derive(Clone, Default)]
pub struct Port(Rc<Slots>);

#[derive(Default)]
struct Slots {
    wanted: Cell<Option<Want>>,
    given: Cell<Option<Given>>,
}

impl Port {
    pub async fn call(&self, call: Call) -> Result<Response, CallFault> {
        let most_bytes = call.most_bytes;
        let response = match self.ask(Want::Call(Box::new(call))).await {
            Some(Given::Call(result)) => result?,
            _ => return Err(CallFault::NoAnswer),
        };
        let length = response.body.len();
        match response.headers.content_length() {
            _ if length > most_bytes => Err(CallFault::TooLarge(most_bytes)),
            Some(announced) if announced != length as u64 && response.status == 200 => Err(CallFault::BrokeOff),
            _ => Ok(response),
        }
    }

    /// Only where the host [`waits`](crate::platform::Abilities::waits), or in a job of no request.
    pub async fn next_tick(&self) {
        self.ask(Want::Tick).await;
    }

    pub(crate) async fn ask(&self, want: Want) -> Option<Given> {
        let mut unasked = Some(want);
        std::future::poll_fn(|_| match unasked.take() {
            Some(want) => {
                self.0.wanted.set(Some(want));
                Poll::Pending
            }
            None => Poll::Ready(self.0.given.take()),
        })
        .await
    }
}

/// An HTTP request of the filter's own. Redirects are not followed.
pub struct Call {
    pub method: &'static str,
    pub url: Url,
    pub headers: Headers,
    pub body: Vec<u8>,
    pub timeout_seconds: f64,
    /// The largest answer to take.
    pub most_bytes: usize,
}

impl Call {
    pub fn get(url: Url, timeout_seconds: f64, most_bytes: usize) -> Self {
        Self { method: "GET", url, headers: Headers::default(), body: Vec::new(), timeout_seconds, most_bytes }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push(name, value);
        self
    }
}

/// Without the headers and body, which may hold credentials.
impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.method, self.url)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum CallFault {
    /// The host would not make the call; the text says why.
    NotSent(String),
    NoAnswer,
    BrokeOff,
    TooLarge(usize),
}

impl fmt::Display for CallFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotSent(cause) => f.write_str(cause),
            Self::NoAnswer => f.write_str("no whole answer came: the connection failed, broke off or timed out"),
            Self::BrokeOff => f.write_str("the answer is shorter than its Content-Length"),
            Self::TooLarge(limit) => write!(f, "the answer is larger than the limit of {limit} bytes"),
        }
    }
}
