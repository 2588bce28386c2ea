//! The state machine behind the list filter: it follows the brackets around the items and writes those that stay.
//!
//! Items that lie within one chunk are read where they are. Only one that a chunk breaks off in is copied.

use super::carry::Carry;
use super::item::{self, Element, Item, Items, Kind, OwnerField};
use super::{JsonFault, MAX_DEPTH, Tally, scan};

/// What one call works with.
pub(super) struct Pass<'a> {
    pub(super) field: &'a OwnerField,
    pub(super) keep: &'a mut dyn FnMut(&Item<'_>) -> bool,
    pub(super) out: &'a mut Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Walk {
    items: Items,
    item_bytes: usize,
    depth: usize,
    expect: Expect,
    carry: Option<Carry>,
    /// The document's array, if it is one.
    array: Option<Array>,
    collection: Collection,
    tally: Tally,
}

#[derive(Clone, Copy, Debug)]
enum Expect {
    Document,
    In(Level, Gap),
    Colon(Member),
    Value(Member),
    End,
    Failed(JsonFault),
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Level {
    Array,
    /// Among the members of a FeatureCollection.
    Members,
    Features,
}

#[derive(Clone, Copy, Debug)]
enum Gap {
    AtStart,
    AfterComma,
    AfterValue,
}

/// A member of a FeatureCollection.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Member {
    Features,
    Kept(&'static str),
    Dropped,
}

#[derive(Debug, Default)]
struct Array {
    written: bool,
}

#[derive(Debug, Default)]
struct Collection {
    seen: Vec<Member>,
    /// Kept members that are not written yet, each followed by a comma.
    held: Vec<u8>,
    written: bool,
}

impl Walk {
    pub(super) fn new(items: Items, item_bytes: usize, depth: usize) -> Self {
        Self {
            items,
            item_bytes,
            depth: depth.min(MAX_DEPTH),
            expect: Expect::Document,
            carry: None,
            array: None,
            collection: Collection::default(),
            tally: Tally::default(),
        }
    }

    pub(super) fn push(&mut self, bytes: &[u8], pass: &mut Pass<'_>) -> Result<(), JsonFault> {
        self.resume(bytes, pass).inspect_err(|&fault| self.expect = Expect::Failed(fault))
    }

    pub(super) fn finish(&self) -> Result<(), JsonFault> {
        match self.expect {
            Expect::End => Ok(()),
            Expect::Failed(fault) => Err(fault),
            _ => Err(JsonFault::Incomplete),
        }
    }

    pub(super) fn tally(&self) -> Tally {
        self.tally
    }

    fn resume(&mut self, mut bytes: &[u8], pass: &mut Pass<'_>) -> Result<(), JsonFault> {
        if let Expect::Failed(fault) = self.expect {
            return Err(fault);
        }
        while let Some(mut carry) = self.carry.take() {
            if !carry.fill(&mut bytes, self.item_bytes) {
                self.carry = Some(carry);
                return Ok(());
            }
            self.run(carry.bytes(), pass)?;
        }
        self.run(bytes, pass)
    }

    fn run(&mut self, bytes: &[u8], pass: &mut Pass<'_>) -> Result<(), JsonFault> {
        let mut at = 0;
        while let Ok((byte, start)) = scan::token(bytes, at) {
            let rest = scan::span(bytes, start, bytes.len());
            at = start + if self.punctuation(byte, pass.out)? { 1 } else { self.value(rest, pass)? };
        }
        Ok(())
    }

    /// Follows a bracket, comma or colon. Returns false where `byte` starts a value that is read whole.
    fn punctuation(&mut self, byte: u8, out: &mut Vec<u8>) -> Result<bool, JsonFault> {
        self.expect = match (self.expect, byte) {
            (Expect::In(level, Gap::AfterValue), b',') => Expect::In(level, Gap::AfterComma),
            (Expect::In(level, Gap::AtStart | Gap::AfterValue), _) if byte == level.closer() => {
                self.close(level, out)?
            }
            (Expect::In(Level::Members, Gap::AtStart | Gap::AfterComma), b'"')
            | (Expect::In(Level::Array | Level::Features, Gap::AtStart | Gap::AfterComma), _)
            | (Expect::Value(Member::Kept(_) | Member::Dropped), _) => return Ok(false),
            (Expect::Document, b'[') => {
                self.array = Some(Array::default());
                self.open(Level::Array)?
            }
            (Expect::Document, b'{') => self.open(Level::Members)?,
            (Expect::Colon(member), b':') => Expect::Value(member),
            (Expect::Value(Member::Features), b'[') => self.open(Level::Features)?,
            (Expect::Document | Expect::Value(Member::Features), _) => return Err(JsonFault::UnknownShape),
            _ => return Err(JsonFault::Malformed),
        };
        Ok(true)
    }

    /// Reads the value at the start of `rest`, or keeps it for the next chunk. Returns how many bytes were used.
    fn value(&mut self, rest: &[u8], pass: &mut Pass<'_>) -> Result<usize, JsonFault> {
        let window = rest.get(..self.item_bytes.saturating_add(1)).unwrap_or(rest);
        let read = match self.expect {
            Expect::In(Level::Members, _) => self.name(window),
            Expect::In(level, _) => self.element(window, level, pass),
            Expect::Value(member) => self.member(window, member),
            _ => Err(JsonFault::Malformed),
        };
        match read {
            Err(JsonFault::Incomplete) if rest.len() <= self.item_bytes => {
                self.carry = Some(Carry::new(rest));
                Ok(rest.len())
            }
            Err(JsonFault::Incomplete | JsonFault::ItemTooLarge) => self.oversized(rest),
            read => read,
        }
    }

    /// The limit is for each Feature, so an object past it may still be a FeatureCollection.
    fn oversized(&mut self, rest: &[u8]) -> Result<usize, JsonFault> {
        let (Expect::In(Level::Array, _), Items::Mixed, [b'{', ..]) = (self.expect, self.items, rest) else {
            return Err(JsonFault::ItemTooLarge);
        };
        self.expect = self.open(Level::Members)?;
        Ok(1)
    }

    fn element(&mut self, bytes: &[u8], level: Level, pass: &mut Pass<'_>) -> Result<usize, JsonFault> {
        let depth = self.depth_inside(level)?;
        let Element::Item(item, end) = item::read(bytes, depth, pass.field, self.items, level == Level::Array)? else {
            self.expect = self.open(Level::Members)?;
            return Ok(1);
        };
        let whole = self.within_limit(bytes, end)?;
        if (pass.keep)(&item) {
            self.tally.kept += 1;
            self.write_up_to_item(level, pass.out);
            pass.out.extend_from_slice(whole);
        } else {
            self.tally.removed += 1;
        }
        self.expect = Expect::In(level, Gap::AfterValue);
        Ok(end)
    }

    fn name(&mut self, bytes: &[u8]) -> Result<usize, JsonFault> {
        let name = self.within_limit(bytes, scan::value(bytes, 0, 0)?)?;
        let member = match scan::text(name).as_deref() {
            Some("features") => Member::Features,
            Some("type") => Member::Kept("type"),
            Some("crs") => Member::Kept("crs"),
            Some("@context") if self.items == Items::Flat => Member::Kept("@context"),
            _ => Member::Dropped,
        };
        if self.collection.seen.contains(&member) {
            return Err(JsonFault::RepeatedMember);
        }
        if member != Member::Dropped {
            self.collection.seen.push(member);
        }
        self.expect = Expect::Colon(member);
        Ok(name.len())
    }

    fn member(&mut self, bytes: &[u8], member: Member) -> Result<usize, JsonFault> {
        let value = self.within_limit(bytes, scan::value(bytes, 0, self.depth_inside(Level::Members)?)?)?;
        if let Member::Kept(name) = member {
            if name == "type" && Kind::of(value) != Kind::Collection {
                return Err(self.no_collection());
            }
            for piece in [b"\"", name.as_bytes(), b"\":", value, b","] {
                self.collection.held.extend_from_slice(piece);
            }
        }
        self.expect = Expect::In(Level::Members, Gap::AfterValue);
        Ok(value.len())
    }

    fn open(&self, level: Level) -> Result<Expect, JsonFault> {
        self.depth_inside(level)?;
        Ok(Expect::In(level, Gap::AtStart))
    }

    fn close(&mut self, level: Level, out: &mut Vec<u8>) -> Result<Expect, JsonFault> {
        match level {
            Level::Features => Ok(Expect::In(Level::Members, Gap::AfterValue)),
            Level::Array => {
                out.extend_from_slice(if self.array.as_ref().is_some_and(|it| it.written) { b"]" } else { b"[]" });
                Ok(Expect::End)
            }
            Level::Members if !self.collection.seen.contains(&Member::Features) => Err(self.no_collection()),
            Level::Members if self.array.is_some() => {
                self.collection.write_end(out);
                Ok(Expect::In(Level::Array, Gap::AfterValue))
            }
            Level::Members => {
                if !self.collection.written {
                    self.collection.write_start(out);
                }
                self.collection.write_end(out);
                Ok(Expect::End)
            }
        }
    }

    /// Writes the brackets that have waited for a kept item, or else a comma.
    fn write_up_to_item(&mut self, level: Level, out: &mut Vec<u8>) {
        if self.collection.written {
            return out.push(b',');
        }
        if let Some(array) = &mut self.array {
            out.push(if array.written { b',' } else { b'[' });
            array.written = true;
        }
        if level == Level::Features {
            self.collection.write_start(out);
        }
    }

    /// The fault for an object that was walked as a FeatureCollection and is none.
    fn no_collection(&self) -> JsonFault {
        if self.array.is_some() { JsonFault::ItemTooLarge } else { JsonFault::UnknownShape }
    }

    fn within_limit<'a>(&self, bytes: &'a [u8], end: usize) -> Result<&'a [u8], JsonFault> {
        bytes.get(..end).filter(|_| end <= self.item_bytes).ok_or(JsonFault::ItemTooLarge)
    }

    fn depth_inside(&self, level: Level) -> Result<usize, JsonFault> {
        let below_array = match level {
            Level::Array => 0,
            Level::Members => 1,
            Level::Features => 2,
        };
        self.depth.checked_sub(usize::from(self.array.is_some()) + below_array).ok_or(JsonFault::TooDeep)
    }
}

impl Level {
    fn closer(self) -> u8 {
        if self == Self::Members { b'}' } else { b']' }
    }
}

impl Collection {
    fn write_start(&mut self, out: &mut Vec<u8>) {
        out.push(b'{');
        out.append(&mut self.held);
        out.extend_from_slice(b"\"features\":[");
        self.written = true;
    }

    /// Ends what was started, if anything, and makes ready for the next collection.
    fn write_end(&mut self, out: &mut Vec<u8>) {
        if self.written {
            out.push(b']');
            if let Some((_comma, members)) = self.held.split_last() {
                out.push(b',');
                out.extend_from_slice(members);
            }
            out.push(b'}');
        }
        self.seen.clear();
        self.held.clear();
        self.written = false;
    }
}
