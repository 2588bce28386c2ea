//! The two ends of a simulated WebSocket.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::mem;

use anyhow::Result;
use serde_json::Value;
use tungstenite::protocol::{Role, WebSocketConfig};
use tungstenite::{Error, Message, WebSocket};

use super::Content;

/// Writes and reads real frames, and responds to pings.
pub(super) struct Peer {
    socket: WebSocket<Pipe>,
    pub received: Vec<Value>,
}

#[derive(Default)]
struct Pipe {
    incoming: VecDeque<u8>,
    outgoing: Vec<u8>,
}

impl Peer {
    pub fn new(role: Role) -> Self {
        // The filter's limits are the ones under test.
        let config = WebSocketConfig::default().max_message_size(None).max_frame_size(None);
        Self { socket: WebSocket::from_raw_socket(Pipe::default(), role, Some(config)), received: Vec::new() }
    }

    pub fn send(&mut self, message: &[u8]) -> Result<()> {
        let message = str::from_utf8(message).map_or_else(|_| Message::binary(message.to_vec()), Message::text);
        Ok(self.socket.send(message)?)
    }

    /// Reads `incoming`, and returns all that this peer has written since the last time.
    pub fn exchange_bytes(&mut self, incoming: Vec<u8>) -> Result<Vec<u8>> {
        self.socket.get_mut().incoming.extend(incoming);
        while self.socket.can_read() {
            match self.socket.read() {
                Ok(message @ (Message::Text(_) | Message::Binary(_))) => {
                    self.received.push(Content::of(&message.into_data()).0);
                }
                Ok(_) => {}
                Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(mem::take(&mut self.socket.get_mut().outgoing))
    }
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.incoming.is_empty() { Err(ErrorKind::WouldBlock.into()) } else { self.incoming.read(buffer) }
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.outgoing.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
