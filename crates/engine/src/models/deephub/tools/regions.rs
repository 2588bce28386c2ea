//! One example of each kind of path that some rules can tell apart.

use std::collections::BTreeMap;

use crate::rules::{Endpoints, PathRule, Pattern, Segment};

/// A pattern, and the rule that it belongs to. Endpoints and topics belong to none.
type Shape<'a> = (Vec<Segment<'a>>, Option<PathRule<'a>>);

pub type Visit<'a, 'r> = &'a mut dyn FnMut(&[&str], &[PathRule<'r>]);

/// The paths at which the engine treats a request differently, whatever the rules are.
pub fn landmarks(endpoints: &Endpoints) -> Vec<Pattern> {
    let topics =
        endpoints.topics.all().iter().flat_map(|topic| [topic.name.clone(), format!("{}:geojson", topic.name)]);
    let topics = topics
        .chain([":topic".into()])
        .flat_map(|topic| ["v1", "v2"].map(|version| format!("/{version}/ws/socket/{topic}/:id")));
    let known = endpoints.all().map(|(path, _)| path).chain(endpoints.reserved_paths()).cloned();
    known.chain(topics.filter_map(|text| text.try_into().ok())).collect()
}

/// Visits each example with the rules that may match it, or a path that starts with it.
pub fn explore<'r>(rules: impl Iterator<Item = PathRule<'r>>, landmarks: &'r [Pattern], visit: Visit<'_, 'r>) {
    let rules = rules.map(|rule| (rule.pattern.segments().collect(), Some(rule)));
    let shapes: Vec<Shape<'r>> = rules.chain(landmarks.iter().map(|path| (path.segments().collect(), None))).collect();
    descend(&shapes.iter().collect::<Vec<_>>(), &[], visit);
}

fn descend<'r>(live: &[&Shape<'r>], path: &[&str], visit: Visit<'_, 'r>) {
    let rules: Vec<_> = live.iter().filter_map(|(_, rule)| *rule).collect();
    if rules.is_empty() {
        return;
    }
    visit(path, &rules);
    let (mut by_literal, mut open, mut tells_more) = (BTreeMap::<&str, Vec<&Shape<'r>>>::new(), Vec::new(), false);
    for shape @ (segments, _) in live.iter().copied() {
        let is_past_wildcard = segments.len() <= path.len() && segments.last() == Some(&Segment::Wildcard);
        tells_more |= !is_past_wildcard;
        match segments.get(path.len()) {
            Some(Segment::Literal(word)) => by_literal.entry(word).or_default().push(shape),
            Some(Segment::Placeholder(_) | Segment::Wildcard) => open.push(shape),
            None => open.extend(is_past_wildcard.then_some(shape)),
        }
    }
    if !tells_more {
        return;
    }
    let mut other = format!("x{}", path.len() + 1);
    while by_literal.contains_key(other.as_str()) {
        other.push('x');
    }
    // A topic's rules also count for its GeoJSON form.
    let inherited =
        |word: &str| word.strip_suffix(":geojson").and_then(|base| by_literal.get(base)).into_iter().flatten();
    let below = |word| {
        by_literal.get(word).into_iter().flatten().chain(inherited(word)).chain(&open).copied().collect::<Vec<_>>()
    };
    let geojson: Vec<_> = by_literal
        .keys()
        .filter(|_| matches!(path, [_, "ws", "socket"]))
        .map(|topic| format!("{topic}:geojson"))
        .collect();
    let geojson = geojson
        .iter()
        .map(String::as_str)
        .filter(|word| !by_literal.contains_key(word) && !word.ends_with(":geojson:geojson"));
    for word in [other.as_str()].into_iter().chain(by_literal.keys().copied()).chain(geojson) {
        descend(&below(word), &[path, &[word]].concat(), visit);
    }
}
