//! One example of each kind of path that some rules can tell apart.

use std::collections::BTreeMap;

use crate::models::deephub::VERSIONS;
use crate::rules::{Endpoints, PathRule, Pattern, Segment, base_of};

/// A pattern, and the rule that it belongs to. Endpoints and topics belong to none.
type Shape<'a> = (Vec<Segment<'a>>, Option<&'a PathRule>);

pub type Visit<'a, 'r> = &'a mut dyn FnMut(&[&str], &[&'r PathRule]);

/// The paths at which the engine treats a request differently, whatever the rules are.
pub fn known_paths(endpoints: &Endpoints) -> Vec<Pattern> {
    let topics = endpoints.topics.iter().flat_map(|(topic, _)| [topic.name.clone(), format!("{}:geojson", topic.name)]);
    let topics =
        topics.chain([":topic".into()]).flat_map(|it| VERSIONS.map(|version| format!("/{version}/ws/socket/{it}/:id")));
    let reserved = endpoints.reserved.entries().iter().map(|(path, ())| path);
    let known = endpoints.known.entries().iter().map(|(path, _)| path).chain(reserved).cloned();
    known.chain(topics.filter_map(|text| text.try_into().ok())).collect()
}

/// Visits each example with the rules that may match it, or a path that starts with it.
pub fn explore<'r>(rules: impl Iterator<Item = &'r PathRule>, known_paths: &'r [Pattern], visit: Visit<'_, 'r>) {
    let rules = rules.map(|rule| (rule.pattern.segments().collect(), Some(rule)));
    let shapes: Vec<Shape<'r>> =
        rules.chain(known_paths.iter().map(|path| (path.segments().collect(), None))).collect();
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
    let with = |word| by_literal.get(word).into_iter().flatten();
    let below =
        |word| with(word).chain(base_of(word).into_iter().flat_map(with)).chain(&open).copied().collect::<Vec<_>>();
    let topics = by_literal.keys().filter(|word| matches!(path, [_, "ws", "socket"]) && !word.ends_with(":geojson"));
    let geojson: Vec<_> = topics.map(|topic| format!("{topic}:geojson")).collect();
    let geojson = geojson.iter().map(String::as_str).filter(|word| !by_literal.contains_key(word));
    for word in [other.as_str()].into_iter().chain(by_literal.keys().copied()).chain(geojson) {
        descend(&below(word), &[path, &[word]].concat(), visit);
    }
}
