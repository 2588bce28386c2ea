//! The paths that a service may take a request's path for. A request must be allowed as each of them.

use std::borrow::Cow;

use super::pattern::MAX_SEGMENTS;
use super::{Lookup, PathRule, Role, Segment, Verb};
use crate::base::{Denial, MAX_DECODINGS, Reason, canonical_id, decoded_again, without_format};

/// A variant's longer segments match no literal, which keeps each look-up cheap.
const MAX_LITERAL: usize = 2048;

pub struct PathVariant<'a> {
    segments: Vec<Cow<'a, str>>,
    /// Its ids are canonical, so the policy's count by their canonical form too.
    is_canonical: bool,
}

impl<'a> PathVariant<'a> {
    /// All but `path` itself, which for most paths is none. `respells` says that a rule has an id that is not canonical.
    pub fn all(path: &[&'a str], respells: bool) -> Result<Vec<Self>, Denial> {
        // Only `*` matches what is deeper.
        let path = path.get(..=MAX_SEGMENTS).unwrap_or(path);
        let is_plain = |segment: &&str| !segment.contains(['%', '.']) && canonical_id(segment) == **segment;
        if !respells && path.iter().all(is_plain) {
            return Ok(Vec::new());
        }
        let original: Vec<_> = path.iter().copied().map(Cow::Borrowed).collect();
        let decode = |path: &Vec<Cow<'a, str>>| {
            let again = |segment: &Cow<'a, str>| decoded_again(segment).map_or_else(|| segment.clone(), Cow::Owned);
            Some(path.iter().map(again).collect()).filter(|again| again != path)
        };
        let mut decodings = std::iter::successors(Some(original.clone()), decode);
        let mut paths: Vec<_> = decodings.by_ref().take(MAX_DECODINGS + 1).collect();
        if decodings.next().is_some() {
            return Err(Reason::AmbiguousPath.because("the path is percent-encoded many times over"));
        }
        paths.extend(paths.iter().flat_map(|path| stems(path)).collect::<Vec<_>>());
        let mut variants = Vec::new();
        for segments in paths {
            let canonical: Vec<_> = segments.iter().map(|segment| Cow::Owned(canonical_id(segment).into())).collect();
            let canonical = (respells || canonical != segments).then_some(canonical);
            variants.extend((segments != original).then_some(Self { segments, is_canonical: false }));
            variants.extend(canonical.map(|segments| Self { segments, is_canonical: true }));
        }
        Ok(variants)
    }

    pub fn segments(&self) -> Vec<&str> {
        self.segments.iter().map(|segment| if segment.len() > MAX_LITERAL { "" } else { segment }).collect()
    }

    /// The role's rule for this variant, whose look-up is `read`. A rule that spells out what the request wrote
    /// yields only to a more specific one, so that `/openapi.json` needs no rule for `/openapi`.
    pub fn rule<'r>(
        &self,
        role: &'r Role,
        original: &Lookup<'_>,
        read: &Lookup<'_>,
        verbs: &[Verb],
    ) -> Option<&'r PathRule> {
        let other = if self.is_canonical { role.canonical_rule_for(read, verbs) } else { role.rule_for(read) };
        let spells_out = |rule: &&PathRule| {
            let mut literals = rule.pattern.segments().enumerate().filter(|(_, it)| matches!(it, Segment::Literal(_)));
            literals.any(|(position, _)| original.segments.get(position) != read.segments.get(position))
        };
        let holds = |rule: &&PathRule| other.is_none_or(|it| rule.pattern.compare_specificity(&it.pattern).is_ge());
        role.rule_for(original).filter(spells_out).filter(holds).or(other)
    }
}

fn stems<'a>(path: &[Cow<'a, str>]) -> Vec<Vec<Cow<'a, str>>> {
    let Some((last, start)) = path.split_last() else { return Vec::new() };
    let with = |stem: &str| start.iter().cloned().chain((!stem.is_empty()).then(|| stem.to_owned().into())).collect();
    without_format(last).map(with).collect()
}
