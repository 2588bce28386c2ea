//! The heads and bodies of a proxy with one request a connection.

use std::io::{self, Write};
use std::sync::mpsc::{self, SyncSender};
use std::thread;

use postern_wasm_tests::{Headers, Wire};

/// The size of nginx's proxy buffers, and so of the pieces in which a filter sees a response.
const PIECE_BYTES: usize = 4096;

pub struct RequestHead {
    pub method: String,
    pub target: String,
    pub headers: Headers,
}

impl RequestHead {
    pub fn read(from: &mut Wire) -> io::Result<Self> {
        let (line, headers) = from.read_head()?;
        let mut words = line.split(' ').map(String::from);
        Ok(Self { method: words.next().unwrap_or_default(), target: words.next().unwrap_or_default(), headers })
    }

    /// Sends the request, and reads the head of its response.
    pub fn send(&self, body: &[u8], to: &mut Wire) -> io::Result<ResponseHead> {
        to.write_all(&self.headers.encode(format!("{} {} HTTP/1.1", self.method, self.target).as_bytes()))?;
        to.write_all(body)?;
        let (line, headers) = to.read_head()?;
        let status = line.split(' ').nth(1).unwrap_or_default().parse().map_err(io::Error::other)?;
        Ok(ResponseHead { status, headers })
    }
}

#[derive(Clone)]
pub struct ResponseHead {
    pub status: u16,
    pub headers: Headers,
}

impl ResponseHead {
    pub fn write(&self, to: &mut Wire) -> io::Result<()> {
        to.write_all(&self.headers.encode(format!("HTTP/1.1 {} Stand-in", self.status).as_bytes()))
    }

    pub fn has_body(&self, method: &str) -> bool {
        method != "HEAD" && !matches!(self.status, 101 | 204 | 304)
    }

    /// The body that follows this head, as it arrives.
    pub fn pieces(&self, mut from: Wire) -> impl Iterator<Item = io::Result<Vec<u8>>> + use<> {
        let (sender, pieces) = mpsc::sync_channel(1);
        let headers = self.headers.clone();
        thread::spawn(move || {
            let mut sink = Pieces(sender);
            let read = if headers.is_chunked() || headers.length().is_some() {
                from.read_body(&headers, &mut sink).map(drop)
            } else {
                io::copy(&mut from, &mut sink).map(drop)
            };
            read.map_err(|error| sink.0.send(Err(error)))
        });
        pieces.into_iter()
    }
}

pub trait HeadersExt {
    fn of(pairs: &[(&str, &str)]) -> Self;
    fn set(&mut self, name: &str, value: impl AsRef<[u8]>);
}

impl HeadersExt for Headers {
    fn of(pairs: &[(&str, &str)]) -> Self {
        Self(pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect())
    }

    fn set(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.remove(name);
        self.add(name, value);
    }
}

struct Pieces(SyncSender<io::Result<Vec<u8>>>);

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        self.0.send(Ok(piece.into())).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
