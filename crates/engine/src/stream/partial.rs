//! Finds where a value ends that a chunk broke off in.
//!
//! Each byte is looked at once, so the cost does not depend on how the bytes are split. Nothing is checked here.

use crate::base::json::scan;

/// Follows one value of any length and depth without keeping it.
#[derive(Debug, Default)]
pub(super) struct ValueEnd {
    open: u64,
    place: Place,
}

#[derive(Clone, Copy, Debug, Default)]
enum Place {
    #[default]
    Start,
    Structure,
    Text,
    Escape,
    /// In a number, `true`, `false` or `null` that stands by itself.
    Word,
}

impl ValueEnd {
    /// Reads the value's next bytes. If it ends in them, returns how many are its own.
    pub(super) fn find(&mut self, bytes: &[u8]) -> Option<usize> {
        let mut at = 0;
        loop {
            if matches!(self.place, Place::Text) {
                at = scan::plain_run(bytes, at);
            }
            let byte = *bytes.get(at)?;
            at += 1;
            match (self.place, byte) {
                (Place::Text, b'"') if self.open == 0 => return Some(at),
                (Place::Text, b'"') => self.place = Place::Structure,
                (Place::Text, b'\\') => self.place = Place::Escape,
                (Place::Escape, _) | (Place::Start | Place::Structure, b'"') => self.place = Place::Text,
                (Place::Start | Place::Structure, b'[' | b'{') => {
                    (self.place, self.open) = (Place::Structure, self.open + 1);
                }
                (Place::Structure, b']' | b'}') if self.open <= 1 => return Some(at),
                (Place::Structure, b']' | b'}') => self.open -= 1,
                (Place::Start, _) => self.place = Place::Word,
                (Place::Word, b'0'..=b'9' | b'a'..=b'z' | b'E' | b'+' | b'-' | b'.') => {}
                (Place::Word, _) => return Some(at - 1),
                (Place::Text | Place::Structure, _) => {}
            }
        }
    }
}

/// Collects one value, so that it can be checked when it is whole.
#[derive(Debug)]
pub(super) struct PartialValue {
    pub bytes: Vec<u8>,
    end: ValueEnd,
}

impl PartialValue {
    pub(super) fn new(start: &[u8]) -> Self {
        let mut end = ValueEnd::default();
        end.find(start);
        Self { bytes: start.to_vec(), end }
    }

    /// Moves bytes out of `input`. Returns true once the value is whole or longer than `limit`.
    pub(super) fn fill(&mut self, input: &mut &[u8], limit: usize) -> bool {
        let room = limit.saturating_add(1).saturating_sub(self.bytes.len());
        let window = input.get(..room).unwrap_or(input);
        // Only the byte after a number shows it to be whole.
        let end = self.end.find(window).map(|end| end + usize::from(matches!(self.end.place, Place::Word)));
        let (taken, rest) = input.split_at_checked(end.unwrap_or(window.len())).unwrap_or_default();
        self.bytes.extend_from_slice(taken);
        *input = rest;
        end.is_some() || self.bytes.len() > limit
    }
}
