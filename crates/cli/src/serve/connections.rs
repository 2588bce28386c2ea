//! Accepts connections, and bounds how many there are and how long each may stall.

use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{interval, sleep, timeout};

/// For a client to take its last response and send the next headers, and again for its body. It is no multiple of a
/// usual `poll_seconds`, since a poll fails if its connection closes at that moment.
pub const CLIENT_TIMEOUT: Duration = Duration::from_secs(23);

const MAX_CONNECTIONS: u64 = 2048;

/// For the request line and the headers, beside a token.
const MAX_HEAD_BYTES: usize = 96 << 10;

/// How long open requests may take once the server is told to stop.
const GRACE: Duration = Duration::from_secs(3);

struct Connection {
    activity: Activity,
    task: JoinHandle<()>,
}

#[derive(Clone)]
struct Activity(Arc<Mutex<Phase>>);

/// Each holds when it began.
#[derive(Clone, Copy)]
enum Phase {
    WaitingForClient(Instant),
    /// The routes have their own timeouts.
    Handling(Instant),
}

pub async fn serve(listener: TcpListener, routes: Router, token_bytes: usize, stop: impl Future<Output = ()>) {
    let (capacity, mut open) = (capacity(), Vec::<Connection>::new());
    let (begin_closing, closing) = watch::channel(());
    let (mut stop, mut sweep) = (pin!(stop), interval(Duration::from_secs(1)));
    let mut settings = http1::Builder::new();
    settings.max_buf_size(MAX_HEAD_BYTES.saturating_add(token_bytes));
    loop {
        tokio::select! {
            () = &mut stop => break,
            _ = sweep.tick() => {
                open.retain(|connection| !connection.task.is_finished());
                open.iter().filter(|connection| connection.is_stalled()).for_each(|stalled| stalled.task.abort());
            }
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => {
                    make_room(&mut open, capacity).await;
                    open.push(Connection::start(stream, settings.clone(), routes.clone(), closing.clone()));
                }
                // The client has gone, or the system lacks something for the moment.
                Err(_) => sleep(Duration::from_millis(10)).await,
            }
        }
    }
    drop((listener, closing));
    begin_closing.send_replace(());
    _ = timeout(GRACE, begin_closing.closed()).await;
}

impl Connection {
    fn start(stream: TcpStream, settings: http1::Builder, routes: Router, mut closing: watch::Receiver<()>) -> Self {
        let activity = Activity(Arc::new(Mutex::new(Phase::WaitingForClient(Instant::now()))));
        let (routes, shared) = (TowerToHyperService::new(routes), activity.clone());
        let service = service_fn(move |request| {
            *shared.phase() = Phase::Handling(Instant::now());
            let (response, shared) = (routes.call(request), shared.clone());
            async move {
                let response = response.await;
                *shared.phase() = Phase::WaitingForClient(Instant::now());
                response
            }
        });
        let task = tokio::spawn(async move {
            let mut connection = pin!(settings.serve_connection(TokioIo::new(stream), service));
            tokio::select! {
                _ = connection.as_mut() => return,
                _ = closing.changed() => connection.as_mut().graceful_shutdown(),
            }
            _ = connection.await;
        });
        Self { activity, task }
    }

    fn is_stalled(&self) -> bool {
        matches!(*self.activity.phase(), Phase::WaitingForClient(since) if since.elapsed() > CLIENT_TIMEOUT)
    }

    fn last_progress(&self) -> Instant {
        let (Phase::WaitingForClient(since) | Phase::Handling(since)) = *self.activity.phase();
        since
    }
}

impl Activity {
    fn phase(&self) -> MutexGuard<'_, Phase> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Closes the connection that has made no progress for the longest, so that stalled ones keep nobody out.
async fn make_room(open: &mut Vec<Connection>, capacity: usize) {
    if open.len() >= capacity {
        open.retain(|connection| !connection.task.is_finished());
    }
    if open.len() < capacity {
        return;
    }
    if let Some((oldest, _)) = open.iter().enumerate().min_by_key(|(_, connection)| connection.last_progress()) {
        let task = open.swap_remove(oldest).task;
        task.abort();
        _ = task.await;
    }
}

/// Half of the file descriptors stay free for the store, the policies and the server's own calls.
fn capacity() -> usize {
    let (wanted, Rlimit { current, maximum }) = (2 * MAX_CONNECTIONS, getrlimit(Resource::Nofile));
    if current.is_some_and(|current| current < wanted) {
        _ = setrlimit(Resource::Nofile, Rlimit { current: Some(maximum.unwrap_or(wanted).min(wanted)), maximum });
    }
    (getrlimit(Resource::Nofile).current.unwrap_or(wanted).min(wanted) / 2) as usize
}
