//! The way from an item to one of its ids.

use std::fmt;

use serde::Deserialize;

/// A member, and any steps below it, as in `owner.id` or `collisions[0].id`.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema), schemars(inline, with = "String"))]
#[serde(try_from = "String")]
pub struct OwnerField {
    pub member: Box<str>,
    pub below: Box<[Step]>,
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Step {
    Member(Box<str>),
    Index(usize),
    /// Every element of an array.
    Each,
}

impl OwnerField {
    /// A top-level member, whatever characters its name has.
    pub fn named(member: &str) -> Self {
        Self { member: member.into(), below: Box::default() }
    }

    /// Reads `name`, `name.name`, `name[0].name` or `name[].name`. A name with dots or brackets is written `["a.b"]`.
    pub fn parse(path: &str) -> Option<Self> {
        let (Step::Member(member), mut rest) = bracketed(path).or_else(|| bare(path))? else { return None };
        let mut below = Vec::new();
        while !rest.is_empty() {
            let (step, after) = rest.strip_prefix('.').map_or_else(|| bracketed(rest), bare)?;
            below.push(step);
            rest = after;
        }
        Some(Self { member, below: below.into() })
    }
}

fn bare(path: &str) -> Option<(Step, &str)> {
    let (name, rest) = path.split_at_checked(path.find(['.', '[', ']']).unwrap_or(path.len()))?;
    (!name.is_empty()).then(|| (Step::Member(name.into()), rest))
}

fn bracketed(path: &str) -> Option<(Step, &str)> {
    if let Some(quoted) = path.strip_prefix("[\"") {
        return quoted.split_once("\"]").map(|(name, rest)| (Step::Member(name.into()), rest));
    }
    let (index, rest) = path.strip_prefix('[')?.split_once(']')?;
    Some((if index.is_empty() { Step::Each } else { Step::Index(index.parse().ok()?) }, rest))
}

impl TryFrom<String> for OwnerField {
    type Error = &'static str;

    fn try_from(path: String) -> Result<Self, Self::Error> {
        Self::parse(&path).ok_or("expected a member's name, or a way down such as `owner.id` or `collisions[0].id`")
    }
}

impl fmt::Display for OwnerField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let member = |f: &mut fmt::Formatter<'_>, dot: &str, name: &str| match bare(name) {
            Some((_, "")) => write!(f, "{dot}{name}"),
            _ => write!(f, "[\"{name}\"]"),
        };
        member(f, "", &self.member)?;
        self.below.iter().try_for_each(|step| match step {
            Step::Member(name) => member(f, ".", name),
            Step::Index(index) => write!(f, "[{index}]"),
            Step::Each => f.write_str("[]"),
        })
    }
}
