//! One direction of a socket, written to with the care that [parking](crate::parking) describes.
//!
//! An answer can wait for its next chunk. A socket cannot, so it is resumed from outside its callbacks, and Envoy
//! then puts one more read through the paused buffer.

use proxy_wasm::types::BufferType;

use crate::parking::{BodyBuffer, MAX_PAUSED_BYTES, SPARE_ROOM};

/// `size` is always what the host holds now, filler included.
pub struct Lane {
    buffer: BodyBuffer,
    /// The room that a write is known to have. `None` while reads bypass the buffer.
    room: Option<usize>,
}

impl Lane {
    /// The host may have buffered reads while the upgrade was undecided.
    pub fn new(kind: BufferType) -> Self {
        Self { buffer: BodyBuffer::new(kind), room: Some(MAX_PAUSED_BYTES) }
    }

    pub fn is_paused(&self) -> bool {
        self.buffer.parked().is_some()
    }

    /// The `size` outside a callback.
    pub fn held(&self) -> usize {
        self.buffer.parked().unwrap_or(0)
    }

    pub fn read(&self, size: usize) -> Option<Vec<u8>> {
        self.buffer.read(size)
    }

    /// Prepares a pause, keeping room for the `owed` bytes.
    pub fn park(&mut self, size: usize, owed: usize) {
        let filler = (owed + SPARE_ROOM).min(self.room.map_or(usize::MAX, |room| room.max(size)));
        self.buffer.fill(size, filler);
        self.room = self.room.max(Some(filler.max(MAX_PAUSED_BYTES)));
    }

    /// Puts in what is to leave; `None` stands for the read as it came. Returns false where it does not fit.
    #[must_use]
    pub fn release(&mut self, size: usize, bytes: Option<Vec<u8>>) -> bool {
        let bytes = bytes.or_else(|| self.is_paused().then(|| self.read(size).unwrap_or_default()));
        if let Some(bytes) = bytes {
            if self.room.is_some_and(|room| bytes.len() > room.max(size)) {
                return false;
            }
            self.buffer.put(size, &bytes);
        }
        true
    }

    /// Notes that a callback has let its read go on.
    pub fn note_flowing(&mut self) {
        self.room = None;
    }
}
