//! Writing to a body buffer that the host holds for a paused stream.
//!
//! If a write takes such a buffer past the listener's limit, Envoy ends the stream from inside the write, which
//! traps the module and crashes the proxy. The limit cannot be asked for. So the room that a later write may need
//! is taken when pausing, where going past the limit fails only the stream, and no write exceeds that room.

use proxy_wasm::types::BufferType;

use crate::host;

/// Envoy's default `per_connection_buffer_limit_bytes`.
pub const USUAL_BUFFER_LIMIT: usize = 1 << 20;

/// What any such buffer is taken to have room for: Envoy advises a limit of 32 KiB at the edge.
pub const MAX_PAUSED_BYTES: usize = 24 << 10;

/// Room for an error reply, or for what the filter adds to the bytes that it has read.
pub const SPARE_ROOM: usize = 4 << 10;

/// One direction's body buffer. `size` is always what the host holds now, filler included.
pub struct BodyBuffer {
    kind: BufferType,
    /// The filler left in it by [`Self::park`].
    parked: Option<usize>,
}

impl BodyBuffer {
    pub fn new(kind: BufferType) -> Self {
        Self { kind, parked: None }
    }

    /// The size of a paused buffer, outside its callbacks.
    pub fn parked(&self) -> Option<usize> {
        self.parked
    }

    /// How many bytes have come since the last callback.
    pub fn fresh(&self, size: usize) -> usize {
        size.saturating_sub(self.parked.unwrap_or(0))
    }

    /// Those bytes.
    pub fn read(&self, size: usize) -> Option<Vec<u8>> {
        let mut bytes = host::read_buffer(self.kind, size)?;
        bytes.drain(..size - self.fresh(size));
        Some(bytes)
    }

    /// Prepares a pause, keeping `room` bytes for a later write. A buffer that is paused already cannot grow.
    pub fn park(&mut self, size: usize, room: usize) {
        self.fill(size, if self.parked.is_some() { size } else { room });
    }

    /// Leaves only `filler` in the buffer. The caller must know that it fits.
    pub fn fill(&mut self, size: usize, filler: usize) {
        host::replace_buffer(self.kind, size, &vec![b' '; filler]);
        self.parked = Some(filler);
    }

    pub fn has_room(&self, size: usize, bytes: &[u8]) -> bool {
        self.parked.is_none() || bytes.len() <= size
    }

    /// Puts in what is to leave. Without [room](Self::has_room), nothing leaves.
    pub fn release(&mut self, size: usize, bytes: &[u8]) {
        self.put(size, if self.has_room(size, bytes) { bytes } else { &[] });
    }

    /// Puts in what is to leave. The caller must know that it fits.
    pub fn put(&mut self, size: usize, bytes: &[u8]) {
        host::replace_buffer(self.kind, size, bytes);
        self.parked = None;
    }
}
