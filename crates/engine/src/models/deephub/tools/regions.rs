//! One example of each kind of path that some rules can tell apart.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::folded_id;
use crate::models::deephub::VERSIONS;
use crate::rules::{Endpoints, PathRule, Pattern, Segment, base_of};

/// A pattern, and the rule that it belongs to. Endpoints and topics belong to none.
type Shape<'a, 'r> = (Vec<Segment<'a>>, Option<&'r PathRule>);

pub type Visit<'a, 'r> = &'a mut dyn FnMut(&[&str], &[&'r PathRule]);

/// The paths at which the engine treats a request differently, whatever the rules are.
pub fn known_paths(endpoints: &Endpoints) -> Vec<Pattern> {
    let topics = endpoints.topics.iter().flat_map(|(topic, _)| [topic.name.clone(), format!("{}:geojson", topic.name)]);
    let topics =
        topics.chain([":topic".into()]).flat_map(|it| VERSIONS.map(|version| format!("/{version}/ws/socket/{it}/:id")));
    let known = endpoints.paths.iter().filter(|path| !path.text().ends_with('*')).cloned();
    known.chain(topics.filter_map(|text| text.try_into().ok())).collect()
}

/// Visits each example with the rules that may match it, or a path that starts with it.
pub fn explore<'r>(
    rules: impl Iterator<Item = &'r PathRule>,
    endpoints: &Endpoints,
    known_paths: &[Pattern],
    visit: Visit<'_, 'r>,
) {
    let rules: Vec<_> = rules.collect();
    // Where a rule spans the versions, one that narrows it does so under each.
    let spans = rules.iter().any(|rule| !rule.pattern.has_literal_at(0));
    let twins = |rule: &&'r PathRule| endpoints.under_other_versions(&rule.pattern).zip(std::iter::repeat(*rule));
    let twins: Vec<_> = rules.iter().filter(|_| spans).flat_map(twins).collect();
    let patterns =
        rules.iter().map(|rule| (&rule.pattern, *rule)).chain(twins.iter().map(|(path, rule)| (path, *rule)));
    let patterns = patterns.map(|(path, rule)| (path, Some(rule))).chain(known_paths.iter().map(|path| (path, None)));
    let shapes: Vec<Shape<'_, 'r>> = patterns.map(|(path, rule)| (path.segments().collect(), rule)).collect();
    descend(&shapes.iter().collect::<Vec<_>>(), &[], visit);
}

fn descend<'r>(live: &[&Shape<'_, 'r>], path: &[&str], visit: Visit<'_, 'r>) {
    let rules: Vec<_> = live.iter().filter_map(|(_, rule)| *rule).collect();
    if rules.is_empty() {
        return;
    }
    visit(path, &rules);
    let (mut by_literal, mut words) = (BTreeMap::<_, Vec<&Shape<'_, 'r>>>::new(), BTreeSet::new());
    let (mut open, mut tells_more) = (Vec::new(), false);
    for shape @ (segments, _) in live.iter().copied() {
        let is_past_wildcard = segments.len() <= path.len() && segments.last() == Some(&Segment::Wildcard);
        tells_more |= !is_past_wildcard;
        match segments.get(path.len()) {
            Some(Segment::Literal(word)) => {
                // A rule also narrows the other spellings of its words.
                by_literal.entry(folded_id(word).into_owned()).or_default().push(shape);
                words.insert(&**word);
            }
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
    let with = |word: &str| by_literal.get(&*folded_id(word)).into_iter().flatten();
    let below =
        |word| with(word).chain(base_of(word).into_iter().flat_map(with)).chain(&open).copied().collect::<Vec<_>>();
    let topics = words.iter().filter(|word| matches!(path, [_, "ws", "socket"]) && !word.ends_with(":geojson"));
    let geojson: Vec<_> = topics.map(|topic| format!("{topic}:geojson")).collect();
    let geojson = geojson.iter().map(String::as_str).filter(|word| !words.contains(word));
    for word in [other.as_str()].into_iter().chain(words.iter().copied()).chain(geojson) {
        descend(&below(word), &[path, &[word]].concat(), visit);
    }
}
