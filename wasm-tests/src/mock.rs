//! A scriptable HTTP server that records what it received.

use std::collections::HashMap;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::{fmt, io};

use crate::client::ID_HEADER;
use crate::wire::excerpt;
use crate::{Headers, Reply, Request, Wire};

/// A request as the server saw it. It is recorded as soon as its headers are in, and its body as it comes.
#[derive(Clone, Default)]
pub struct Received {
    pub method: String,
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
    pub trailers: Headers,
    /// False while the body is on its way, and for good if it broke off.
    pub whole: bool,
}

impl Received {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    /// The target without its query.
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }
}

impl fmt::Debug for Received {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = if self.whole { "" } else { " (unfinished)" };
        write!(f, "{} {} {:?} {}{end}", self.method, self.target, self.headers, excerpt(&self.body))
    }
}

pub struct Mock {
    port: u16,
    shared: Arc<Shared>,
    acceptor: Mutex<Option<JoinHandle<()>>>,
}

struct Shared {
    handler: Mutex<Handler>,
    on_headers: AtomicBool,
    stopped: AtomicBool,
    accepted: AtomicUsize,
    received: Mutex<Vec<Received>>,
    connections: Mutex<HashMap<usize, TcpStream>>,
}

type Handler = Arc<dyn Fn(&Received) -> Reply + Send + Sync>;

impl Mock {
    /// Starts on a free loopback port. Each connection has a thread, so `handler` may block.
    pub fn start(handler: impl Fn(&Received) -> Reply + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let shared = Arc::new(Shared {
            handler: Mutex::new(Arc::new(handler)),
            on_headers: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
            accepted: AtomicUsize::new(0),
            received: Mutex::default(),
            connections: Mutex::default(),
        });
        let mock = Self { port: listener.local_addr().unwrap().port(), shared, acceptor: Mutex::default() };
        mock.listen(listener);
        mock
    }

    /// Starts a server that gives `reply` to everything.
    pub fn replying(reply: Reply) -> Self {
        Self::start(move |_| reply.clone())
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn handle(&self, handler: impl Fn(&Received) -> Reply + Send + Sync + 'static) {
        *self.shared.handler.lock().unwrap() = Arc::new(handler);
    }

    /// Gives `reply` to everything from now on.
    pub fn reply(&self, reply: Reply) {
        self.handle(move |_| reply.clone());
    }

    /// Gives `reply` to everything from now on, but not before the result is dropped.
    #[must_use]
    pub fn reply_later(&self, reply: Reply) -> mpsc::Sender<()> {
        self.handle_later(move |_| reply.clone())
    }

    /// As [`Self::handle`], but no request is handled before the result is dropped.
    #[must_use]
    pub fn handle_later(&self, handler: impl Fn(&Received) -> Reply + Send + Sync + 'static) -> mpsc::Sender<()> {
        let (hold, released) = mpsc::channel();
        let released = Mutex::new(released);
        self.handle(move |request| {
            _ = released.lock().unwrap().recv();
            handler(request)
        });
        hold
    }

    /// Responds as soon as the headers are in, like a service that ignores the body.
    pub fn respond_on_headers(&self, on: bool) {
        self.shared.on_headers.store(on, SeqCst);
    }

    pub fn received(&self) -> Vec<Received> {
        self.shared.received.lock().unwrap().clone()
    }

    /// How many requests came for this path.
    pub fn count(&self, path: &str) -> usize {
        self.shared.received.lock().unwrap().iter().filter(|received| received.path() == path).count()
    }

    /// What has arrived of `request`, if anything.
    pub fn seen(&self, request: &Request) -> Option<Received> {
        let received = self.shared.received.lock().unwrap();
        received.iter().rfind(|received| received.header(ID_HEADER) == Some(request.id())).cloned()
    }

    /// Drops every HTTP connection, and refuses new ones until [`Mock::restart`].
    pub fn stop(&self) {
        let Some(acceptor) = self.acceptor.lock().unwrap().take() else { return };
        self.shared.stopped.store(true, SeqCst);
        // Wakes the acceptor, which hangs up first. That leaves the port in TIME_WAIT, so nobody else is given it.
        let _waker = TcpStream::connect(("127.0.0.1", self.port));
        acceptor.join().unwrap();
        for (_, connection) in self.shared.connections.lock().unwrap().drain() {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }

    /// Listens again on the same port.
    pub fn restart(&self) {
        self.stop();
        self.shared.stopped.store(false, SeqCst);
        self.listen(TcpListener::bind(("127.0.0.1", self.port)).unwrap());
    }

    fn listen(&self, listener: TcpListener) {
        let shared = self.shared.clone();
        let accept = move || {
            for stream in listener.incoming().flatten() {
                if shared.stopped.load(SeqCst) {
                    return;
                }
                let number = shared.accepted.fetch_add(1, SeqCst);
                shared.connections.lock().unwrap().insert(number, stream.try_clone().unwrap());
                let shared = shared.clone();
                thread::spawn(move || {
                    let _ = shared.converse(Wire::new(stream));
                    shared.connections.lock().unwrap().remove(&number);
                });
            }
        };
        *self.acceptor.lock().unwrap() = Some(thread::spawn(accept));
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    fn converse(&self, mut wire: Wire) -> io::Result<()> {
        loop {
            let (line, headers) = wire.read_head()?;
            let mut words = line.split(' ').map(String::from);
            let (method, target) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
            let whole = !headers.is_chunked() && headers.length().unwrap_or(0) == 0;
            let mut request = Received { method, target, headers, whole, ..Received::default() };
            let index = {
                let mut received = self.received.lock().unwrap();
                received.push(request.clone());
                received.len() - 1
            };
            let early = !whole && self.on_headers.load(SeqCst);
            if !early {
                self.read_body(&mut wire, &mut request, index)?;
            }
            let handler = self.handler.lock().unwrap().clone();
            let Some(open) = handler(&request).write(&request, wire)? else { return Ok(()) };
            wire = open;
            if early {
                self.read_body(&mut wire, &mut request, index)?;
            }
        }
    }

    fn read_body(&self, wire: &mut Wire, request: &mut Received, index: usize) -> io::Result<()> {
        let trailers = wire.read_body(&request.headers, &mut BodyRecorder { shared: self, index })?;
        let recorded = &mut self.received.lock().unwrap()[index];
        (recorded.trailers, recorded.whole) = (trailers, true);
        *request = recorded.clone();
        Ok(())
    }
}

struct BodyRecorder<'a> {
    shared: &'a Shared,
    index: usize,
}

impl io::Write for BodyRecorder<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.shared.received.lock().unwrap()[self.index].body.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
