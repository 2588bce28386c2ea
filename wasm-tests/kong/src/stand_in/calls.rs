//! The HTTP calls that a module makes. Each has a connection of its own, and reaches loopback only.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use postern_wasm_tests::{Headers, Wire};

use super::wire::{HeadersExt, RequestHead, ResponseHead};

/// The runtime cannot read a longer line of a response's head.
const HEADER_LINE_BYTES: usize = 8192;

pub struct Call {
    pub token: u32,
    host: String,
    port: u16,
    tls: bool,
    head: RequestHead,
    body: Vec<u8>,
    timeout: Duration,
}

pub struct CallResponse {
    pub token: u32,
    /// `:status`, or `:dispatch_status` after a failure. The callback's count leaves them out.
    pub pseudo: Headers,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Call {
    /// Fails where the runtime traps.
    pub fn new(
        token: u32,
        target: &str,
        mut headers: Headers,
        body: Vec<u8>,
        timeout: Duration,
    ) -> Result<Self, String> {
        let tls = headers.get(":scheme") == Some("https");
        let (host, port) = target.rsplit_once(':').unwrap_or((target, if tls { "443" } else { "80" }));
        let port = port.parse().map_err(|_| format!("invalid port in {target:?}"))?;
        if host.is_empty() || host.contains('/') {
            return Err(format!("invalid host in {target:?}"));
        }
        let method = headers.get(":method").ok_or("no :method")?.to_owned();
        let path = headers.get(":path").ok_or("no :path")?.to_owned();
        let authority = headers.get(":authority").unwrap_or(target).to_owned();
        headers.set("Host", authority);
        headers.set("Connection", "close");
        headers.set("Content-Length", body.len().to_string());
        headers.0.retain(|(name, _)| !name.starts_with(':'));
        let head = RequestHead { method, target: path, headers };
        Ok(Self { token, host: host.to_owned(), port, tls, head, body, timeout })
    }

    pub fn has_body(&self) -> bool {
        !self.body.is_empty()
    }

    pub fn perform(self) -> CallResponse {
        let (pseudo, headers, body) = match self.exchange() {
            Ok((head, body)) => (Headers::of(&[(":status", &head.status.to_string())]), head.headers, body),
            Err(error) => (Headers::of(&[(":dispatch_status", &error.to_string())]), Headers::default(), Vec::new()),
        };
        CallResponse { token: self.token, pseudo, headers, body }
    }

    fn exchange(&self) -> io::Result<(ResponseHead, Vec<u8>)> {
        let address =
            self.host.parse().ok().filter(Ipv4Addr::is_loopback).ok_or(io::Error::other("resolver failure"))?;
        if self.tls {
            return Err(io::Error::other("tls handshake failure"));
        }
        let peer = TcpStream::connect(SocketAddr::from((address, self.port)))?;
        peer.set_read_timeout(Some(self.timeout).filter(|timeout| !timeout.is_zero()))?;
        let mut peer = Wire::new(peer);
        let head = self.head.send(&self.body, &mut peer)?;
        if head.headers.0.iter().any(|(name, value)| name.len() + value.len() > HEADER_LINE_BYTES) {
            return Err(io::Error::other("reader failure"));
        }
        let body =
            if head.has_body(&self.head.method) { head.pieces(peer).collect::<io::Result<_>>()? } else { Vec::new() };
        Ok((head, body.concat()))
    }
}
