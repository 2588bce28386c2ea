//! HTTP/1.1 on the wire, for the client and the mock server. Nothing here tidies what it is given.

use std::fmt;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};

/// Header lines in their order and spelling. Look-ups ignore case.
#[derive(Clone, Default)]
pub struct Headers(pub Vec<(String, Vec<u8>)>);

impl Headers {
    pub fn add(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.0.push((name.into(), value.as_ref().into()));
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self.0.iter().filter(|(other, _)| other.eq_ignore_ascii_case(name));
        named.map(|(_, value)| str::from_utf8(value).unwrap_or("(not UTF-8)")).collect()
    }

    pub fn is_chunked(&self) -> bool {
        self.get("transfer-encoding").is_some_and(|coding| coding.eq_ignore_ascii_case("chunked"))
    }

    pub fn length(&self) -> Option<u64> {
        self.get("content-length").and_then(|length| length.parse().ok())
    }

    /// The lines and the empty line after them, following `first_line`.
    pub fn encode(&self, first_line: &[u8]) -> Vec<u8> {
        let mut bytes = [first_line, b"\r\n"].concat();
        for (name, value) in &self.0 {
            bytes.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
        }
        bytes.extend(b"\r\n");
        bytes
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.0.iter().map(|(name, value)| (name, excerpt(value)))).finish()
    }
}

/// A TCP connection that loses none of what it has read ahead, so it can be handed on after an upgrade.
#[derive(Debug)]
pub struct Wire(BufReader<TcpStream>);

impl Wire {
    pub fn new(stream: TcpStream) -> Self {
        let _ = stream.set_nodelay(true);
        Self(BufReader::with_capacity(1 << 16, stream))
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn close(&self) {
        let _ = self.stream().shutdown(Shutdown::Both);
    }

    /// Writes one chunk of a chunked body. An empty one ends the body.
    pub fn write_chunk(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(&[format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat())
    }

    /// Ends a chunked body with trailers.
    pub fn write_trailers(&mut self, trailers: &Headers) -> io::Result<()> {
        self.write_all(&trailers.encode(b"0"))
    }

    /// Reads a request or status line, and the headers.
    pub fn read_head(&mut self) -> io::Result<(String, Headers)> {
        Ok((String::from_utf8_lossy(&self.read_line()?).into_owned(), self.read_headers()?))
    }

    /// Copies the body that `headers` announce to `sink`, and returns the trailers. Fails if it is cut off.
    pub fn read_body(&mut self, headers: &Headers, sink: &mut impl Write) -> io::Result<Headers> {
        if !headers.is_chunked() {
            self.copy(headers.length().unwrap_or(0), sink)?;
            return Ok(Headers::default());
        }
        loop {
            let size = u64::from_str_radix(&String::from_utf8_lossy(&self.read_line()?), 16);
            match size.map_err(io::Error::other)? {
                0 => return self.read_headers(),
                size => self.copy(size, sink)?,
            }
            self.read_line()?;
        }
    }

    fn copy(&mut self, length: u64, sink: &mut impl Write) -> io::Result<()> {
        if io::copy(&mut (&mut self.0).take(length), sink)? < length {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }

    fn read_headers(&mut self) -> io::Result<Headers> {
        let mut headers = Headers::default();
        loop {
            let line = self.read_line()?;
            let Some(colon) = line.iter().position(|&byte| byte == b':') else { return Ok(headers) };
            headers.add(&String::from_utf8_lossy(&line[..colon]), line[colon + 1..].trim_ascii());
        }
    }

    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        Ok(line.strip_suffix(b"\r\n").ok_or(ErrorKind::UnexpectedEof)?.to_vec())
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Wire {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.get_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The start of `bytes`, for a failure message.
pub(crate) fn excerpt(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(500)]).into_owned()
}
