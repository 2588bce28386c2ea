//! Finds whose an item of a service's list is.

use std::borrow::Cow;

use serde::Deserialize;

use super::{JsonFault, MAX_DEPTH, scan};

/// Where an item names its owner: a member, and any steps below it, as in `collisions[0].id`.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq)]
#[serde(try_from = "String")]
pub struct OwnerField {
    pub member: Box<str>,
    pub below: Box<[Step]>,
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Step {
    Member(Box<str>),
    Index(usize),
}

impl OwnerField {
    /// A top-level member, whatever characters its name has.
    pub fn named(member: &str) -> Self {
        Self { member: member.into(), below: Box::default() }
    }

    /// Reads `name`, `name.name` or `name[0].name`.
    pub fn parse(path: &str) -> Option<Self> {
        let mut steps = Vec::new();
        for part in path.split('.') {
            let mut pieces = part.split('[');
            steps.push(Step::Member(pieces.next().filter(|name| !name.is_empty() && !name.contains(']'))?.into()));
            for index in pieces {
                steps.push(Step::Index(index.strip_suffix(']')?.parse().ok()?));
            }
        }
        let mut steps = steps.into_iter();
        let Step::Member(member) = steps.next()? else { return None };
        Some(Self { member, below: steps.collect() })
    }
}

impl TryFrom<String> for OwnerField {
    type Error = &'static str;

    fn try_from(path: String) -> Result<Self, Self::Error> {
        Self::parse(&path).ok_or("expected a member's name, or a way down such as `collisions[0].id`")
    }
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Owner<'a> {
    Id(Cow<'a, str>),
    /// The field is absent, or no string.
    Missing,
    /// Readers could disagree on it: it comes twice or in other letter case.
    Ambiguous,
}

/// One item of a list, already checked as JSON.
#[derive(Debug)]
pub struct Item<'a> {
    /// The value that holds the item's ids: the item itself, or a Feature's `properties`.
    holder: Found<'a>,
    /// The member of the owner field that the list is read for.
    member: Found<'a>,
    field: &'a OwnerField,
}

impl<'a> Item<'a> {
    /// The id in the field that the list is read for. A string item is its own id.
    pub fn owner(&self) -> Owner<'a> {
        match self.holder {
            Found::Once(text @ [b'"', ..]) => Found::Once(text).owner(),
            Found::Ambiguous => Owner::Ambiguous,
            _ => self.member.descend(&self.field.below).owner(),
        }
    }

    /// The id in another field, which costs a second pass over the item.
    pub fn other_id(&self, field: &OwnerField) -> Owner<'a> {
        self.holder.member(&field.member).descend(&field.below).owner()
    }
}

/// What the items of a list may be.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Items {
    /// Id strings, objects, Features with their owner in `properties`, and FeatureCollections.
    Mixed,
    /// Objects with their owner at the top, Features included.
    Flat,
}

pub(super) enum Element<'a> {
    /// An item, and its length.
    Item(Item<'a>, usize),
    /// A FeatureCollection, perhaps not read to its end.
    Collection,
}

/// Reads the list element at the start of `bytes`, in one pass. Where `may_nest` is false, a FeatureCollection is
/// an item that nobody owns.
pub(super) fn read<'a>(
    bytes: &'a [u8],
    depth: usize,
    field: &'a OwnerField,
    items: Items,
    may_nest: bool,
) -> Result<Element<'a>, JsonFault> {
    if bytes.first() != Some(&b'{') {
        let end = scan::value(bytes, 0, depth)?;
        let holder = if items == Items::Mixed { Found::Once(scan::span(bytes, 0, end)) } else { Found::Absent };
        return Ok(Element::Item(Item { holder, member: Found::Absent, field }, end));
    }
    let depth = depth.checked_sub(1).ok_or(JsonFault::TooDeep)?;
    let mut seen = Seen::default();
    let walked = scan::members(bytes, 0, |name, at| {
        let first = bytes.get(at);
        let end = match name {
            _ if items == Items::Flat => scan::value(bytes, at, depth)?,
            b"type" => {
                let end = scan::value(bytes, at, depth)?;
                seen.kind = if seen.kind == Kind::Unsaid { Kind::of(scan::span(bytes, at, end)) } else { Kind::Twice };
                end
            }
            b"features" if first == Some(&b'[') => {
                if may_nest && seen.kind == Kind::Collection {
                    return Err(Stop::Collection);
                }
                seen.has_features = true;
                scan::value(bytes, at, depth)?
            }
            b"properties" => seen.read_properties(bytes, at, depth, field)?,
            _ => scan::value(bytes, at, depth)?,
        };
        seen.member.note(name, &field.member, scan::span(bytes, at, end));
        Ok(end)
    });
    let end = match walked {
        Ok(end) => end,
        Err(Stop::Collection) => return Ok(Element::Collection),
        Err(Stop::Fault(fault)) => return Err(fault),
    };
    let (holder, member) = match (seen.kind, seen.has_features) {
        (Kind::Unsaid | Kind::Collection, true) if may_nest => return Ok(Element::Collection),
        (Kind::Unsaid, true) | (Kind::Collection | Kind::Twice, _) => (Found::Ambiguous, Found::Absent),
        (Kind::Feature, _) => (seen.properties, seen.property),
        (Kind::Unsaid | Kind::Other, _) => (Found::Once(scan::span(bytes, 0, end)), seen.member),
    };
    Ok(Element::Item(Item { holder, member, field }, end))
}

/// What an object's `type` says.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) enum Kind {
    #[default]
    Unsaid,
    Feature,
    Collection,
    Other,
    Twice,
}

impl Kind {
    pub(super) fn of(value: &[u8]) -> Self {
        // Most types are neither word, however they are escaped.
        if !matches!(value, [b'"', b'F' | b'\\', ..]) {
            return Self::Other;
        }
        match scan::text(value).as_deref() {
            Some("Feature") => Self::Feature,
            Some("FeatureCollection") => Self::Collection,
            _ => Self::Other,
        }
    }
}

#[derive(Default)]
struct Seen<'a> {
    kind: Kind,
    has_features: bool,
    member: Found<'a>,
    properties: Found<'a>,
    /// The owner's member inside `properties`.
    property: Found<'a>,
}

impl<'a> Seen<'a> {
    fn read_properties(
        &mut self,
        bytes: &'a [u8],
        at: usize,
        depth: usize,
        field: &OwnerField,
    ) -> Result<usize, JsonFault> {
        if bytes.get(at) != Some(&b'{') {
            self.properties.add(b"null");
            return scan::value(bytes, at, depth);
        }
        let depth = depth.checked_sub(1).ok_or(JsonFault::TooDeep)?;
        let end = self.property.search(bytes, at, depth, &field.member)?;
        self.properties.add(scan::span(bytes, at, end));
        Ok(end)
    }
}

#[derive(Clone, Copy, Debug, Default)]
enum Found<'a> {
    #[default]
    Absent,
    Once(&'a [u8]),
    Ambiguous,
}

impl<'a> Found<'a> {
    fn add(&mut self, value: &'a [u8]) {
        *self = if matches!(self, Self::Absent) { Self::Once(value) } else { Self::Ambiguous };
    }

    #[inline(always)]
    fn note(&mut self, name: &[u8], wanted: &str, value: &'a [u8]) {
        // The lengths spare most members a call.
        if name.len() == wanted.len() && name.eq_ignore_ascii_case(wanted.as_bytes()) {
            if name == wanted.as_bytes() { self.add(value) } else { *self = Self::Ambiguous }
        }
    }

    /// Notes the member `wanted` of the object at `at`, and returns the object's end.
    fn search(&mut self, bytes: &'a [u8], at: usize, depth: usize, wanted: &str) -> Result<usize, JsonFault> {
        scan::members(bytes, at, |name, at| {
            let end = scan::value(bytes, at, depth)?;
            self.note(name, wanted, scan::span(bytes, at, end));
            Ok(end)
        })
    }

    fn member(self, wanted: &str) -> Self {
        let Self::Once(object) = self else { return self };
        let mut found = Self::Absent;
        found.search(object, 0, MAX_DEPTH, wanted).map_or(Self::Absent, |_| found)
    }

    fn descend(self, steps: &[Step]) -> Self {
        steps.iter().fold(self, |found, step| match (found, step) {
            (_, Step::Member(name)) => found.member(name),
            (Self::Once(array), Step::Index(index)) => scan::element(array, *index).map_or(Self::Absent, Self::Once),
            (Self::Absent | Self::Ambiguous, Step::Index(_)) => found,
        })
    }

    fn owner(self) -> Owner<'a> {
        match self {
            Self::Once(text @ [b'"', ..]) => scan::text(text).map_or(Owner::Ambiguous, Owner::Id),
            Self::Absent | Self::Once(_) => Owner::Missing,
            Self::Ambiguous => Owner::Ambiguous,
        }
    }
}

enum Stop {
    Collection,
    Fault(JsonFault),
}

impl From<JsonFault> for Stop {
    fn from(fault: JsonFault) -> Self {
        Self::Fault(fault)
    }
}
