//! Collects the one value that a chunk broke off in.
//!
//! It only finds where the value ends, and looks at each byte once, so that the cost does not depend on how the
//! bytes are split. The value is checked when it is whole.

#[derive(Debug)]
pub(super) struct Carry {
    bytes: Vec<u8>,
    open: usize,
    place: Place,
}

#[derive(Clone, Copy, Debug)]
enum Place {
    Structure,
    Text,
    Escape,
    /// In a number, `true`, `false` or `null` that stands by itself.
    Word,
}

impl Carry {
    pub(super) fn new(start: &[u8]) -> Self {
        let place = if matches!(start.first(), Some(b'"' | b'[' | b'{')) { Place::Structure } else { Place::Word };
        let mut carry = Self { bytes: start.to_vec(), open: 0, place };
        carry.find_end(start);
        carry
    }

    /// Moves bytes out of `input`. Returns true once the value is whole or longer than `limit`.
    pub(super) fn fill(&mut self, input: &mut &[u8], limit: usize) -> bool {
        let room = limit.saturating_add(1).saturating_sub(self.bytes.len());
        let window = input.get(..room).unwrap_or(input);
        let end = self.find_end(window);
        let (taken, rest) = input.split_at_checked(end.unwrap_or(window.len())).unwrap_or_default();
        self.bytes.extend_from_slice(taken);
        *input = rest;
        end.is_some() || self.bytes.len() > limit
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The offset just past the byte that shows the value to be whole.
    fn find_end(&mut self, bytes: &[u8]) -> Option<usize> {
        bytes.iter().position(|&byte| self.ends_at(byte)).map(|last| last + 1)
    }

    #[inline(always)]
    fn ends_at(&mut self, byte: u8) -> bool {
        match (self.place, byte) {
            (Place::Text, b'"') => {
                self.place = Place::Structure;
                return self.open == 0;
            }
            (Place::Structure, b']' | b'}') => {
                self.open = self.open.saturating_sub(1);
                return self.open == 0;
            }
            (Place::Word, _) => return !(byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.')),
            (Place::Text, b'\\') => self.place = Place::Escape,
            (Place::Escape, _) | (Place::Structure, b'"') => self.place = Place::Text,
            (Place::Structure, b'[' | b'{') => self.open += 1,
            (Place::Text | Place::Structure, _) => {}
        }
        false
    }
}
