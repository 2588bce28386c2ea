//! The pieces of a list from a deferred item on, which wait so that the list keeps its order.

use super::Item;
use super::writer::Piece;
use crate::base::json::scan;

/// A batch that takes this much memory is resolved before more is read.
const FULL_BYTES: usize = 256 << 10;

#[derive(Debug, Default)]
pub(super) struct Batch {
    values: Vec<u8>,
    /// Each with the start and the end of its value.
    pieces: Vec<(Piece, usize, usize)>,
}

impl Batch {
    pub fn push(&mut self, piece: Piece, value: &[u8]) {
        self.pieces.push((piece, self.values.len(), self.values.len() + value.len()));
        self.values.extend_from_slice(value);
    }

    pub fn pieces(&self) -> impl Iterator<Item = (Piece, &[u8])> {
        self.pieces.iter().map(|&(piece, start, end)| (piece, scan::span(&self.values, start, end)))
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.weight() >= FULL_BYTES
    }

    /// The memory that it takes while it is resolved.
    pub fn weight(&self) -> usize {
        self.values.len() + self.pieces.len() * size_of::<(Piece, Item<'_>)>()
    }
}
