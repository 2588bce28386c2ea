//! The state machine behind the item filter: it follows the brackets around the items and writes those that stay.
//!
//! Items that lie within one chunk are read where they are. Only one that a chunk breaks off in is copied.

use std::borrow::Cow;

use super::carry::{Carry, ValueEnd};
use super::{ItemLimits, ItemPolicy, Shape, Tally, item};
use crate::base::json::{JsonError, MAX_DEPTH, OwnerField, scan};

#[derive(Debug)]
pub(super) struct Walk {
    framing: Framing,
    shape: Shape,
    field: OwnerField,
    limits: ItemLimits,
    expect: Expect,
    unfinished: Option<Unfinished>,
    /// The outermost value, if it is an array.
    array: Option<Array>,
    collection: Collection,
    tally: Tally,
}

/// What surrounds the list.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Framing {
    /// Nothing. It is an array or a FeatureCollection, and is written even if it is left empty.
    Document,
    /// A message. It is an array or an object, which may be one item, and nothing is written unless an item is kept.
    Payload,
}

/// The value that the last chunk broke off in.
#[derive(Debug)]
enum Unfinished {
    Held(Carry),
    Skipped(ValueEnd),
}

#[derive(Clone, Copy, Debug)]
enum Expect {
    Start,
    In(Level, Gap),
    Colon(Member),
    Value(Member),
    End,
    Failed(JsonError),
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
    /// It has turned out to be no FeatureCollection, so its other members are dropped.
    is_refused: bool,
}

impl Walk {
    pub(super) fn new(framing: Framing, shape: Shape, field: OwnerField, limits: ItemLimits) -> Self {
        Self {
            framing,
            shape,
            field,
            limits: ItemLimits { depth: limits.depth.min(MAX_DEPTH), ..limits },
            expect: Expect::Start,
            unfinished: None,
            array: None,
            collection: Collection::default(),
            tally: Tally::default(),
        }
    }

    /// Returns the bytes that follow the end of a payload.
    pub(super) fn push<'b>(
        &mut self,
        bytes: &'b [u8],
        policy: &mut dyn ItemPolicy,
        out: &mut Vec<u8>,
    ) -> Result<&'b [u8], JsonError> {
        self.resume(bytes, policy, out).inspect_err(|&fault| self.expect = Expect::Failed(fault))
    }

    pub(super) fn finish(&self) -> Result<(), JsonError> {
        match (self.expect, &self.unfinished) {
            (Expect::End, None) => Ok(()),
            (Expect::Failed(fault), _) => Err(fault),
            _ => Err(JsonError::Incomplete),
        }
    }

    pub(super) fn has_begun(&self) -> bool {
        !matches!((self.expect, &self.unfinished), (Expect::Start, None))
    }

    pub(super) fn tally(&self) -> Tally {
        self.tally
    }

    pub(super) fn held(&self) -> usize {
        let item = if let Some(Unfinished::Held(carry)) = &self.unfinished { carry.bytes().len() } else { 0 };
        item + self.collection.held.len()
    }

    fn resume<'b>(
        &mut self,
        mut bytes: &'b [u8],
        policy: &mut dyn ItemPolicy,
        out: &mut Vec<u8>,
    ) -> Result<&'b [u8], JsonError> {
        if let Expect::Failed(fault) = self.expect {
            return Err(fault);
        }
        while let Some(mut unfinished) = self.unfinished.take() {
            let has_ended = match &mut unfinished {
                Unfinished::Held(carry) => carry.fill(&mut bytes, self.limits.bytes),
                Unfinished::Skipped(end) => end.find(bytes).map(|end| bytes = after(bytes, end)).is_some(),
            };
            if !has_ended {
                self.unfinished = Some(unfinished);
                return Ok(&[]);
            }
            if let Unfinished::Held(carry) = unfinished {
                self.run(carry.bytes(), policy, out)?;
            }
        }
        self.run(bytes, policy, out)
    }

    fn run<'b>(
        &mut self,
        mut bytes: &'b [u8],
        policy: &mut dyn ItemPolicy,
        out: &mut Vec<u8>,
    ) -> Result<&'b [u8], JsonError> {
        while !matches!((self.expect, self.framing), (Expect::End, Framing::Payload)) {
            let Ok((byte, start)) = scan::token(bytes, 0) else { return Ok(&[]) };
            bytes = after(bytes, start);
            bytes = after(bytes, if self.punctuation(byte, out)? { 1 } else { self.value(bytes, policy, out)? });
        }
        Ok(bytes)
    }

    /// Follows a bracket, comma or colon. Returns false where `byte` starts a value that is read whole.
    fn punctuation(&mut self, byte: u8, out: &mut Vec<u8>) -> Result<bool, JsonError> {
        self.expect = match (self.expect, byte) {
            (Expect::In(level, Gap::AfterValue), b',') => Expect::In(level, Gap::AfterComma),
            (Expect::In(level, Gap::AtStart | Gap::AfterValue), _) if byte == level.closer() => {
                self.close(level, out)?
            }
            (Expect::In(Level::Members, Gap::AtStart | Gap::AfterComma), b'"')
            | (Expect::In(Level::Array | Level::Features, Gap::AtStart | Gap::AfterComma), _)
            | (Expect::Value(Member::Kept(_) | Member::Dropped), _) => return Ok(false),
            (Expect::Start, b'[') => {
                self.array = Some(Array::default());
                Expect::In(Level::Array, Gap::AtStart)
            }
            (Expect::Start, b'{') if self.framing == Framing::Payload => return Ok(false),
            (Expect::Start, b'{') => Expect::In(Level::Members, Gap::AtStart),
            (Expect::Start, _) => return Err(JsonError::UnknownShape),
            (Expect::Colon(member), b':') => Expect::Value(member),
            (Expect::Value(Member::Features), b'[') => Expect::In(Level::Features, Gap::AtStart),
            (Expect::Value(Member::Features), _) => {
                self.refuse_collection(JsonError::UnknownShape)?;
                self.expect = Expect::Value(Member::Dropped);
                return Ok(false);
            }
            _ => return Err(JsonError::Malformed),
        };
        Ok(true)
    }

    /// Reads the value at the start of `rest`, or leaves it unfinished. Returns how many bytes were used.
    fn value(&mut self, rest: &[u8], policy: &mut dyn ItemPolicy, out: &mut Vec<u8>) -> Result<usize, JsonError> {
        let window = rest.get(..self.limits.bytes.saturating_add(1)).unwrap_or(rest);
        let read = match self.expect {
            Expect::In(Level::Members, _) => self.name(window),
            Expect::Value(member) => self.member(window, member),
            _ => self.element(window, policy, out),
        };
        match read {
            Err(JsonError::Incomplete) if rest.len() <= self.limits.bytes => {
                self.unfinished = Some(Unfinished::Held(Carry::new(rest)));
                Ok(rest.len())
            }
            Err(JsonError::Incomplete | JsonError::ItemTooLarge | JsonError::TooDeep) => self.past_limit(rest),
            read => read,
        }
    }

    fn past_limit(&mut self, rest: &[u8]) -> Result<usize, JsonError> {
        self.expect = match self.expect {
            Expect::In(Level::Members, _) => Expect::Colon(Member::Dropped),
            Expect::Value(member) => {
                if member == Member::Kept("type") {
                    self.refuse_collection(JsonError::UnknownShape)?;
                }
                Expect::In(Level::Members, Gap::AfterValue)
            }
            // The limits are for each Feature, so an object past them may still be a FeatureCollection.
            _ if self.may_be_collection() && rest.starts_with(b"{") => return Ok(self.open_collection()),
            _ => {
                self.count_skipped();
                self.after_element()
            }
        };
        let mut end = ValueEnd::default();
        let used = end.find(rest);
        self.unfinished = used.is_none().then_some(Unfinished::Skipped(end));
        Ok(used.unwrap_or(rest.len()))
    }

    fn element(&mut self, bytes: &[u8], policy: &mut dyn ItemPolicy, out: &mut Vec<u8>) -> Result<usize, JsonError> {
        let (item, end) = item::read(bytes, self.limits.depth, &self.field, self.shape_here())?;
        let whole = self.within_limit(bytes, end)?;
        let kept = match item {
            None if self.may_be_collection() => return Ok(self.open_collection()),
            None => None,
            Some(mut item) => {
                item.is_lone = matches!(self.expect, Expect::Start);
                policy.decide(&item).apply(whole)
            }
        };
        if let Some(kept) = kept {
            self.tally.kept += 1;
            self.tally.replaced += u64::from(matches!(kept, Cow::Owned(_)));
            if let Expect::In(level, _) = self.expect {
                self.write_up_to_item(level, out);
            }
            out.extend_from_slice(&kept);
        } else {
            self.tally.removed += 1;
        }
        self.expect = self.after_element();
        Ok(end)
    }

    /// No owner writes the outermost value. So where that is a FeatureCollection, it is one under any shape.
    fn shape_here(&self) -> Shape {
        match (self.expect, self.shape) {
            (_, Shape::Entities) => Shape::Entities,
            (Expect::In(Level::Features, _), _) => Shape::GeoJson,
            (Expect::Start, Shape::Plain) => Shape::GeoJsonOrPlain,
            (_, shape) => shape,
        }
    }

    fn may_be_collection(&self) -> bool {
        matches!(self.shape_here(), Shape::GeoJson | Shape::GeoJsonOrPlain)
            && !matches!(self.expect, Expect::In(Level::Features, _))
    }

    fn after_element(&self) -> Expect {
        if let Expect::In(level, _) = self.expect { Expect::In(level, Gap::AfterValue) } else { Expect::End }
    }

    fn count_skipped(&mut self) {
        self.tally.removed += 1;
        self.tally.skipped += 1;
    }

    /// Steps into the object that starts here, and returns the length of its bracket.
    fn open_collection(&mut self) -> usize {
        self.expect = Expect::In(Level::Members, Gap::AtStart);
        1
    }

    /// An object that was walked as a FeatureCollection is none. That is `fault` only where it is the whole document.
    fn refuse_collection(&mut self, fault: JsonError) -> Result<(), JsonError> {
        if self.framing == Framing::Document && self.array.is_none() {
            return Err(fault);
        }
        self.collection.is_refused = true;
        Ok(())
    }

    fn name(&mut self, bytes: &[u8]) -> Result<usize, JsonError> {
        let name = self.within_limit(bytes, scan::value(bytes, 0, 0)?)?;
        let is_perhaps_plain = self.shape == Shape::GeoJsonOrPlain && self.array.is_some();
        let mut member = match scan::text(name).as_deref() {
            Some("features") => Member::Features,
            Some("type") => Member::Kept("type"),
            Some("crs") => Member::Kept("crs"),
            Some("@context") if self.shape == Shape::Entities => Member::Kept("@context"),
            Some(name) if is_perhaps_plain && name == &*self.field.member => {
                self.collection.is_refused = true;
                Member::Dropped
            }
            _ => Member::Dropped,
        };
        if self.collection.seen.contains(&member) {
            self.refuse_collection(JsonError::RepeatedMember)?;
        }
        if self.collection.is_refused {
            member = Member::Dropped;
        }
        if member != Member::Dropped {
            self.collection.seen.push(member);
        }
        self.expect = Expect::Colon(member);
        Ok(name.len())
    }

    fn member(&mut self, bytes: &[u8], member: Member) -> Result<usize, JsonError> {
        let value = self.within_limit(bytes, scan::value(bytes, 0, self.limits.depth)?)?;
        match member {
            Member::Kept("type") if scan::text(value).as_deref() != Some("FeatureCollection") => {
                self.refuse_collection(JsonError::UnknownShape)?;
            }
            Member::Kept(name) => {
                for piece in [b"\"", name.as_bytes(), b"\":", value, b","] {
                    self.collection.held.extend_from_slice(piece);
                }
            }
            Member::Features | Member::Dropped => {}
        }
        self.expect = Expect::In(Level::Members, Gap::AfterValue);
        Ok(value.len())
    }

    fn close(&mut self, level: Level, out: &mut Vec<u8>) -> Result<Expect, JsonError> {
        let is_document = self.framing == Framing::Document;
        match level {
            Level::Features => Ok(Expect::In(Level::Members, Gap::AfterValue)),
            Level::Array => {
                if self.array.as_ref().is_some_and(|array| array.written) {
                    out.push(b']');
                } else if is_document {
                    out.extend_from_slice(b"[]");
                }
                Ok(Expect::End)
            }
            Level::Members => {
                if !self.collection.seen.contains(&Member::Features) {
                    self.refuse_collection(JsonError::UnknownShape)?;
                }
                if self.collection.is_refused {
                    self.count_skipped();
                }
                if is_document && self.array.is_none() && !self.collection.written {
                    self.collection.write_start(out);
                }
                self.collection.write_end(out);
                Ok(if self.array.is_some() { Expect::In(Level::Array, Gap::AfterValue) } else { Expect::End })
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

    fn within_limit<'a>(&self, bytes: &'a [u8], end: usize) -> Result<&'a [u8], JsonError> {
        bytes.get(..end).filter(|_| end <= self.limits.bytes).ok_or(JsonError::ItemTooLarge)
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
        (self.written, self.is_refused) = (false, false);
    }
}

#[inline(always)]
pub(super) fn after(bytes: &[u8], used: usize) -> &[u8] {
    bytes.get(used..).unwrap_or_default()
}
