//! Writes what stays of a list. A bracket waits for the first item that is kept inside it.

use super::Shape;

/// A part of a list that may be written.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Piece {
    /// An item that is a message's whole payload.
    Lone,
    /// An item of the outermost array.
    Element,
    Feature,
    /// The value of a FeatureCollection's member with this name.
    Member(&'static str),
    EndOfCollection,
    EndOfArray,
}

#[derive(Debug, Default)]
pub(super) struct Writer {
    /// Whether the outermost value is written even if it is left empty.
    writes_empty: bool,
    /// Whether the outermost value is an array.
    pub is_array: bool,
    is_array_open: bool,
    is_collection_open: bool,
    /// A FeatureCollection's members that are not written yet, each followed by a comma.
    members: Vec<u8>,
}

impl Piece {
    pub fn is_item(self) -> bool {
        matches!(self, Self::Lone | Self::Element | Self::Feature)
    }

    /// What an item is at this place in a list of the shape `list`.
    pub fn shape(self, list: Shape) -> Shape {
        match (self, list) {
            (_, Shape::Entities) => Shape::Entities,
            (Self::Feature, _) => Shape::GeoJson,
            // No owner writes the outermost value. So where that is a FeatureCollection, it is one under any shape.
            (Self::Lone, Shape::Plain) => Shape::GeoJsonOrPlain,
            _ => list,
        }
    }
}

impl Writer {
    pub fn new(writes_empty: bool) -> Self {
        Self { writes_empty, ..Self::default() }
    }

    pub fn write(&mut self, piece: Piece, value: &[u8], out: &mut Vec<u8>) {
        match piece {
            Piece::Lone => {}
            Piece::Element | Piece::Feature if self.is_collection_open => out.push(b','),
            Piece::Element | Piece::Feature => {
                if self.is_array {
                    out.push(if self.is_array_open { b',' } else { b'[' });
                    self.is_array_open = true;
                }
                if piece == Piece::Feature {
                    self.open_collection(out);
                }
            }
            Piece::Member(name) => return self.members.extend([b"\"", name.as_bytes(), b"\":", value, b","].concat()),
            Piece::EndOfCollection => self.close_collection(out),
            Piece::EndOfArray if self.is_array_open => out.push(b']'),
            Piece::EndOfArray if self.writes_empty => out.extend_from_slice(b"[]"),
            Piece::EndOfArray => {}
        }
        out.extend_from_slice(value);
    }

    pub fn held(&self) -> usize {
        self.members.len()
    }

    fn open_collection(&mut self, out: &mut Vec<u8>) {
        out.push(b'{');
        out.append(&mut self.members);
        out.extend_from_slice(b"\"features\":[");
        self.is_collection_open = true;
    }

    fn close_collection(&mut self, out: &mut Vec<u8>) {
        if self.writes_empty && !self.is_array && !self.is_collection_open {
            self.open_collection(out);
        }
        if self.is_collection_open {
            out.push(b']');
            if let Some((_comma, members)) = self.members.split_last() {
                out.push(b',');
                out.extend_from_slice(members);
            }
            out.push(b'}');
        }
        self.members.clear();
        self.is_collection_open = false;
    }
}
