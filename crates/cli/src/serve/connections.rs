//! Accepts connections, and bounds how many there are and how long each may stall.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};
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
    phase: Arc<Mutex<Phase>>,
    task: JoinHandle<()>,
}

struct Phase {
    since: Instant,
    /// False while a route handles a request, under its own timeouts.
    waits_for_client: bool,
}

pub async fn serve(listener: TcpListener, routes: Router, token_bytes: usize, stop: impl Future<Output = ()>) {
    let (capacity, mut open, graceful) = (capacity(), Vec::<Connection>::new(), GracefulShutdown::new());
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
                    open.push(Connection::start(stream, &settings, routes.clone(), &graceful));
                }
                // The client has gone, or the system lacks something for the moment.
                Err(_) => sleep(Duration::from_millis(10)).await,
            }
        }
    }
    drop(listener);
    _ = timeout(GRACE, graceful.shutdown()).await;
}

impl Connection {
    fn start(stream: TcpStream, settings: &http1::Builder, routes: Router, graceful: &GracefulShutdown) -> Self {
        let begin = |waits_for_client| Phase { since: Instant::now(), waits_for_client };
        let phase = Arc::new(Mutex::new(begin(true)));
        let (routes, shared) = (TowerToHyperService::new(routes), phase.clone());
        let service = service_fn(move |request| {
            *shared.lock() = begin(false);
            let (response, shared) = (routes.call(request), shared.clone());
            async move { response.await.inspect(|_| *shared.lock() = begin(true)) }
        });
        let connection = graceful.watch(settings.serve_connection(TokioIo::new(stream), service));
        Self { phase, task: tokio::spawn(async move { _ = connection.await }) }
    }

    fn is_stalled(&self) -> bool {
        let phase = self.phase.lock();
        phase.waits_for_client && phase.since.elapsed() > CLIENT_TIMEOUT
    }
}

/// Closes the connection that has made no progress for the longest, so that stalled ones keep nobody out.
async fn make_room(open: &mut Vec<Connection>, capacity: usize) {
    if open.len() >= capacity {
        open.retain(|connection| !connection.task.is_finished());
    }
    if open.len() >= capacity
        && let Some((oldest, _)) = open.iter().enumerate().min_by_key(|(_, connection)| connection.phase.lock().since)
    {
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
