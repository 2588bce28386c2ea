//! Writes a copy of an item with some of its values dropped or replaced.

use super::ItemAction;
use crate::base::json::{JsonError, MAX_DEPTH, Node, scan};

impl Node<'_> {
    /// This object with each member kept, dropped or given another value. Anything but an object gives `null`.
    pub fn map_members(self, mut decide: impl FnMut(&str, Self) -> ItemAction) -> Vec<u8> {
        let (object, mut out) = (self.bytes().unwrap_or_default(), vec![b'{']);
        let walked = scan::members(object, 0, |name, at| {
            let end = scan::value(object, at, MAX_DEPTH)?;
            let (name, value) = (String::from_utf8_lossy(name), scan::span(object, at, end));
            if let Some(value) = decide(&name, self.child(value)).apply(value) {
                separate(&mut out);
                serde_json::to_writer(&mut out, &name).map_err(|_| JsonError::Malformed)?;
                out.push(b':');
                out.extend_from_slice(&value);
            }
            Ok::<_, JsonError>(end)
        });
        out.push(b'}');
        walked.map_or_else(|_| b"null".into(), |_| out)
    }

    /// This array with each element kept, dropped or replaced. Anything but an array gives `[]`.
    pub fn map_elements(self, mut decide: impl FnMut(Self) -> ItemAction) -> Vec<u8> {
        let mut out = vec![b'['];
        for element in self.elements().filter_map(|element| decide(element).apply(element.bytes()?)) {
            separate(&mut out);
            out.extend_from_slice(&element);
        }
        out.push(b']');
        out
    }
}

/// Writes a comma, unless `out` holds only its opening bracket.
fn separate(out: &mut Vec<u8>) {
    if out.len() > 1 {
        out.push(b',');
    }
}
