//! An HTTP/1.1 client that sends bytes as given, and reports a response that was cut off.

use std::fmt;
use std::io::{self, ErrorKind, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::Value;
use tungstenite::WebSocket;
use tungstenite::protocol::Role;

use crate::wire::excerpt;
use crate::{Headers, PATIENCE, Wire};

/// Tells one request from another at the mock server.
pub(crate) const ID_HEADER: &str = "x-test-id";

#[derive(Clone)]
pub struct Request {
    pub method: String,
    pub target: Vec<u8>,
    pub headers: Headers,
    pub body: Vec<u8>,
    chunk_size: usize,
    trailers: Headers,
}

impl Request {
    /// A request with a `host` and a unique `x-test-id`.
    pub fn new(method: &str, target: impl AsRef<[u8]>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let request = Self {
            method: method.into(),
            target: target.as_ref().into(),
            headers: Headers::default(),
            body: Vec::new(),
            chunk_size: usize::MAX,
            trailers: Headers::default(),
        };
        request.header("host", "localhost").header(ID_HEADER, NEXT_ID.fetch_add(1, Ordering::Relaxed).to_string())
    }

    pub fn get(target: impl AsRef<[u8]>) -> Self {
        Self::new("GET", target)
    }

    /// A WebSocket upgrade.
    pub fn upgrade(target: impl AsRef<[u8]>) -> Self {
        Self::get(target)
            .header("connection", "Upgrade")
            .header("upgrade", "websocket")
            .header("sec-websocket-version", "13")
            .header("sec-websocket-key", tungstenite::handshake::client::generate_key())
    }

    /// Adds a header line, beside any of the same name.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.add(name, value);
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    pub fn body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        let length = self.body.len().to_string();
        self.header("content-length", length)
    }

    /// Sends `body` as `application/json`, unless the request has a content type already.
    pub fn json(mut self, body: &Value) -> Self {
        if self.headers.get("content-type").is_none() {
            self.headers.add("content-type", "application/json");
        }
        self.body(body.to_string())
    }

    /// Sends the body in chunks of `size` bytes, with no length.
    pub fn chunked(mut self, size: usize) -> Self {
        self.chunk_size = size;
        self.headers.remove("content-length");
        self.header("transfer-encoding", "chunked")
    }

    /// Adds a trailer to a chunked body.
    pub fn trailer(mut self, name: &str, value: &str) -> Self {
        self.trailers.add(name, value);
        self
    }

    pub fn id(&self) -> &str {
        self.headers.get(ID_HEADER).expect("the request has lost its id")
    }

    /// The request line and headers, as they are sent.
    pub fn head(&self) -> Vec<u8> {
        self.headers.encode(&[self.method.as_bytes(), b" ", &self.target, b" HTTP/1.1"].concat())
    }

    /// Sends this on a new connection to a loopback port.
    pub fn send(&self, port: u16) -> Response {
        Connection::open(port).send(self)
    }

    fn write(&self, wire: &mut Wire) -> io::Result<()> {
        if !self.headers.is_chunked() {
            return wire.write_all(&[&self.head(), &self.body[..]].concat());
        }
        wire.write_all(&self.head())?;
        self.body.chunks(self.chunk_size).try_for_each(|chunk| wire.write_chunk(chunk))?;
        wire.write_trailers(&self.trailers)
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {:?} {}", self.method, excerpt(&self.target), self.headers, excerpt(&self.body))
    }
}

#[derive(Clone, Default)]
pub struct Response {
    /// 0 if the connection ended before a status came.
    pub status: u16,
    pub headers: Headers,
    /// As much as came.
    pub body: Vec<u8>,
    pub trailers: Headers,
    /// False if the response was cut off.
    pub whole: bool,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        assert!(self.whole, "{self:?}");
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = if self.whole { "" } else { " (cut off)" };
        write!(f, "{} {:?} {}{end}", self.status, self.headers, excerpt(&self.body))
    }
}

/// One connection, which may carry many requests. Write to `wire` to send a request in steps.
pub struct Connection {
    pub wire: Wire,
}

impl Connection {
    pub fn open(port: u16) -> Self {
        Self::try_open(port).unwrap_or_else(|error| panic!("cannot connect to port {port}: {error}"))
    }

    pub fn try_open(port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { wire: Wire::new(stream) })
    }

    pub fn send(&mut self, request: &Request) -> Response {
        // A server may refuse and hang up before the body is sent; its response can still be read.
        let _ = request.write(&mut self.wire);
        self.receive(request)
    }

    /// Reads the response to `request`. One that never ends fails the test.
    pub fn receive(&mut self, request: &Request) -> Response {
        let mut response = Response::default();
        match self.read(request, &mut response) {
            Ok(()) => response.whole = true,
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {
                panic!("{request:?} hangs after {response:?}")
            }
            Err(_) => {}
        }
        response
    }

    /// The client's end of a socket, once an upgrade has got its 101.
    pub fn into_websocket(self) -> WebSocket<Wire> {
        WebSocket::from_raw_socket(self.wire, Role::Client, None)
    }

    fn read(&mut self, request: &Request, response: &mut Response) -> io::Result<()> {
        while matches!(response.status, 0 | 100) {
            let (line, headers) = self.wire.read_head()?;
            response.status = line.split(' ').nth(1).and_then(|code| code.parse().ok()).expect("a status line");
            response.headers = headers;
        }
        if request.method == "HEAD" || matches!(response.status, 101 | 204 | 304) {
            return Ok(());
        }
        if response.headers.is_chunked() || response.headers.length().is_some() {
            response.trailers = self.wire.read_body(&response.headers, &mut response.body)?;
            return Ok(());
        }
        io::copy(&mut self.wire, &mut response.body).map(drop)
    }
}
