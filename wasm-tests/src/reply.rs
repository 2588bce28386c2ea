//! What a mock server responds with.

use std::io::{self, Write};
use std::sync::Arc;

use serde_json::Value;
use tungstenite::WebSocket;
use tungstenite::handshake::derive_accept_key;
use tungstenite::protocol::Role;

use crate::{Headers, Received, Wire};

#[derive(Clone)]
pub struct Reply {
    status: u16,
    headers: Headers,
    body: Vec<u8>,
    delivery: Delivery,
}

#[derive(Clone)]
enum Delivery {
    Sized,
    Chunked(usize, Headers),
    BrokenOff(usize),
    Stream(Script),
    Raw(Script),
}

type Script = Arc<dyn Fn(Wire) -> io::Result<()> + Send + Sync>;

impl Reply {
    /// A response with an empty body.
    pub fn status(status: u16) -> Self {
        Self { status, headers: Headers::default(), body: Vec::new(), delivery: Delivery::Sized }
    }

    pub fn json(status: u16, body: &Value) -> Self {
        Self::status(status).header("content-type", "application/json").body(body.to_string())
    }

    /// Hands the connection to `script`, which writes everything itself. It is closed afterwards.
    pub fn raw(script: impl Fn(Wire) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self { delivery: Delivery::Raw(Arc::new(script)), ..Self::status(0) }
    }

    /// Never responds.
    pub fn stall() -> Self {
        Self::raw(|mut wire| io::copy(&mut wire, &mut io::sink()).map(drop))
    }

    /// Accepts a WebSocket upgrade, and hands the bytes that follow to `script`.
    pub fn upgrade(script: impl Fn(Wire) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self { delivery: Delivery::Stream(Arc::new(script)), ..Self::status(101) }
            .header("connection", "Upgrade")
            .header("upgrade", "websocket")
    }

    /// Accepts a WebSocket upgrade, and hands the server's end to `script`, which may send it on to the test.
    pub fn websocket(script: impl Fn(WebSocket<Wire>) + Send + Sync + 'static) -> Self {
        Self::upgrade(move |wire| {
            script(WebSocket::from_raw_socket(wire, Role::Server, None));
            Ok(())
        })
    }

    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.add(name, value);
        self
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// Sends the body in chunks of `size` bytes, with no length.
    pub fn chunked(self, size: usize) -> Self {
        Self { delivery: Delivery::Chunked(size, Headers::default()), ..self }
    }

    /// Adds a trailer to a chunked body.
    pub fn trailer(mut self, name: &str, value: &str) -> Self {
        let Delivery::Chunked(_, trailers) = &mut self.delivery else { panic!("only a chunked body has trailers") };
        trailers.add(name, value);
        self
    }

    /// Announces the whole body, sends `bytes` of it and hangs up.
    pub fn broken_off(self, bytes: usize) -> Self {
        Self { delivery: Delivery::BrokenOff(bytes), ..self }
    }

    /// Sends the headers of a chunked response; `script` sends the body with [`Wire::write_chunk`], and ends it or not.
    pub fn stream(self, script: impl Fn(Wire) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self { delivery: Delivery::Stream(Arc::new(script)), ..self }
            .header("transfer-encoding", "chunked")
            .header("connection", "close")
    }

    /// Returns the connection if it can carry another request.
    pub(crate) fn write(self, request: &Received, mut wire: Wire) -> io::Result<Option<Wire>> {
        let Self { status, mut headers, body, delivery } = self;
        let bodiless = request.method == "HEAD" || matches!(status, 204 | 304);
        match &delivery {
            Delivery::Raw(script) => return script(wire).map(|()| None),
            Delivery::Chunked(..) => headers.add("transfer-encoding", "chunked"),
            Delivery::Sized | Delivery::BrokenOff(_) if !matches!(status, 204 | 304) => {
                headers.add("content-length", body.len().to_string());
            }
            _ => {}
        }
        if let (101, Some(key)) = (status, request.header("sec-websocket-key")) {
            headers.add("sec-websocket-accept", derive_accept_key(key.as_bytes()));
        }
        let head = headers.encode(format!("HTTP/1.1 {status} Mock").as_bytes());
        match delivery {
            _ if bodiless => wire.write_all(&head)?,
            Delivery::Sized => wire.write_all(&[head, body].concat())?,
            Delivery::Chunked(size, trailers) => {
                wire.write_all(&head)?;
                body.chunks(size).try_for_each(|chunk| wire.write_chunk(chunk))?;
                wire.write_trailers(&trailers)?;
            }
            Delivery::BrokenOff(bytes) => return wire.write_all(&[&head, &body[..bytes]].concat()).map(|()| None),
            Delivery::Stream(script) | Delivery::Raw(script) => {
                wire.write_all(&head)?;
                return script(wire).map(|()| None);
            }
        }
        Ok(Some(wire))
    }
}
