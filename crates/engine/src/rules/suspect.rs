//! Finds paths that load but cannot mean what their author meant. As a hole, such a path would deny nothing.

use percent_encoding::percent_decode_str;

use super::{PathRule, Pattern, Rights, Role, RuleSet, Segment, Verb};
use crate::base::{Diagnostic, Diagnostics, Member, Node, Place, Quoted};

/// Bounds the work on a file full of suspect paths. Past it, each counts as one that narrows.
const MAX_COMPARISONS: usize = 1_000_000;

/// What is wrong with a segment as it is written.
pub(super) struct Typo {
    pub what: String,
    pub help: &'static str,
    /// The literal that was probably meant. `None` where it may have been anything.
    meant: Option<String>,
}

impl Typo {
    pub fn in_segment(part: &str) -> Option<Self> {
        const PLACEHOLDER: &str = "write a placeholder as `:id`, or percent-encode a character that is meant as it is";
        if let Some(meant) = part.strip_suffix(':').filter(|meant| !meant.is_empty() && !meant.contains(':')) {
            let help = "remove it, or write it as `%3A` if it is meant";
            return Some(Self { what: "`:` at the end of a segment".into(), help, meant: Some(meant.into()) });
        }
        if part.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b':' | b'*')) {
            return None;
        }
        let typo = |what, help, meant: Option<&str>| Some(Self { what, help, meant: meant.map(str::to_owned) });
        let name = |letter: char| match letter {
            ' ' => "a space".to_owned(),
            _ if letter.is_ascii_graphic() => format!("`{letter}`"),
            _ => format!("the character U+{:04X}", u32::from(letter)),
        };
        let is_unseen = |letter: char| {
            matches!(letter, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
                || letter.is_control()
                || (letter.is_whitespace() && letter != ' ')
        };
        let is_stray =
            |letter| matches!(letter, ' ' | ',' | '\'' | '"' | '`' | '‘' | '’' | '“' | '”') || is_unseen(letter);
        let decoded = percent_decode_str(part).decode_utf8_lossy();
        let is_template =
            |letter: &char| matches!(letter, '{' | '}' | '<' | '>' | '^' | '…' | '＊' | '∗' | '／' | '：');
        let opens = |letter: &char| matches!(letter, '[' | '(');
        if let Some(letter) = part.chars().find(is_template).or(part.chars().next().filter(opens)) {
            return typo(name(letter), PLACEHOLDER, None);
        }
        if matches!(part, "..." | ".+") || part.ends_with('$') {
            return typo(Quoted(part).to_string(), "only `:name` and a final `*` stand for other segments", None);
        }
        if let Some((meant, rest)) = part.find(['?', '#', ';']).and_then(|at| part.split_at_checked(at)) {
            let help = "a rule covers a path with any query, so end it before that";
            return typo(
                name(rest.chars().next()?),
                help,
                Some(meant).filter(|it| !it.is_empty() && !it.starts_with(':')),
            );
        }
        if let Some(letter) = decoded.chars().find(|letter| matches!(letter, '/' | '\\')) {
            return typo(format!("{} inside a segment", name(letter)), "no request with such a segment passes", None);
        }
        let ends = [part.chars().next(), part.chars().next_back()].into_iter().flatten();
        let unseen = part.chars().find(|letter| is_unseen(*letter)).or(decoded.chars().find(|it| it.is_control()));
        let letter = unseen.or(ends.into_iter().find(|letter| is_stray(*letter)))?;
        let meant = decoded.trim_matches(is_stray).replace(is_unseen, "");
        let what = if unseen.is_some() { name(letter) } else { format!("{} at the edge of a segment", name(letter)) };
        let is_literal = !meant.is_empty() && !meant.starts_with(':');
        typo(what, "remove it, or percent-encode it if it is meant", is_literal.then_some(&meant))
    }
}

/// A suspect path that narrows a wider rule is an error, and any other a warning.
pub(super) fn report(roles: &[Member], policy: &RuleSet, found: &mut Diagnostics) {
    let mut search = Search { comparisons: 0, found };
    for member in roles {
        let Some(role) = policy.roles.get(&member.key) else { continue };
        for rule in role.rules() {
            if let Some(Typo { what, help, .. }) = rule.pattern.parts().find_map(Typo::in_segment) {
                let finding = Finding { place: rule.place, typo: &format!("holds {what}"), help };
                search.report(rule.pattern, rule.rights, [&**role].into_iter(), finding);
            }
        }
        // A role's name may start with `/`, as Keycloak's groups do, but then it has paths and does not look like one.
        let is_empty = member.value.is_null() || member.value.members().is_some_and(<[_]>::is_empty);
        let looks_like_path = |path: &Pattern| {
            let is_versioned = path.parts().count() > 1
                && path.parts().next().is_some_and(|it| policy.endpoints.conventions.versions.contains(&it));
            member.value.members().is_some()
                && (is_versioned || path.segments().any(|it| !matches!(it, Segment::Literal(_))))
        };
        if let Some(path) = Pattern::parse(member.key.clone()).ok().filter(|path| is_empty || looks_like_path(path)) {
            let help = match looks_like_path(&path) {
                true => "indent it below its role, and give it a list",
                false => {
                    "if it is a path, indent it below its role and give it a list; if a role, give it a `description`"
                }
            };
            let finding = Finding { place: member.place, typo: "is not indented, so it is a role", help };
            search.report(&path, Rights::default(), policy.roles.values().map(|role| &**role), finding);
        }
        for (path, place) in member.value.get("description").map(paths_in_description).unwrap_or_default() {
            let help = "indent it as the role's other paths are";
            let finding = Finding { place, typo: "is indented too far, so it is part of the `description`", help };
            search.report(&path, Rights::default(), [&**role].into_iter(), finding);
        }
    }
}

struct Search<'a> {
    comparisons: usize,
    found: &'a mut Diagnostics,
}

struct Finding<'a> {
    place: Place,
    typo: &'a str,
    help: &'a str,
}

impl Search<'_> {
    fn report<'r>(
        &mut self,
        path: &Pattern,
        rights: Rights,
        roles: impl Iterator<Item = &'r Role>,
        finding: Finding<'_>,
    ) {
        let meant: Vec<_> = path.parts().zip(path.segments()).map(as_meant).collect();
        let gives_more =
            |rule: &PathRule<'_>| Verb::ALL.iter().any(|verb| rule.rights.scope(*verb) > rights.scope(*verb));
        let is_sound = |rule: &PathRule<'_>| rule.pattern.parts().all(|part| Typo::in_segment(part).is_none());
        let wider = roles.flat_map(Role::rules).find(|rule| {
            self.comparisons += 1;
            self.comparisons > MAX_COMPARISONS
                || (gives_more(rule) && overrides(&meant, rule.pattern) && is_sound(rule))
        });
        let message = format!("{} {}", Quoted(path.text()), finding.typo);
        let diagnostic = match wider {
            Some(_) if self.comparisons > MAX_COMPARISONS => Diagnostic::error(finding.place, message),
            Some(PathRule { pattern, place, .. }) => {
                let effect = format!("may not take away what {} on line {} gives", Quoted(pattern.text()), place.line);
                Diagnostic::error(finding.place, format!("{message}, and {effect}"))
            }
            None => Diagnostic::warning(finding.place, message),
        };
        self.found.add(diagnostic.help(finding.help));
    }
}

fn as_meant<'a>((part, segment): (&str, Segment<'a>)) -> Segment<'a> {
    match Typo::in_segment(part) {
        Some(Typo { meant: Some(meant), .. }) => Segment::Literal(meant.into()),
        Some(_) => Segment::Placeholder(""),
        None => segment,
    }
}

/// Whether some request matches both, and a rule with the segments `meant` would count for it.
fn overrides(meant: &[Segment<'_>], other: &Pattern) -> bool {
    let (mut others, mut wins) = (other.segments(), None);
    for segment in meant {
        match (segment, others.next()) {
            (_, Some(Segment::Wildcard)) => return wins.unwrap_or(true),
            (Segment::Wildcard, Some(_)) => return wins.unwrap_or(false),
            (Segment::Literal(own), Some(Segment::Literal(other))) if *own != other => return false,
            (Segment::Literal(_), Some(Segment::Placeholder(_))) => wins = wins.or(Some(true)),
            (Segment::Placeholder(_), Some(Segment::Literal(_))) => wins = wins.or(Some(false)),
            (_, Some(_)) => {}
            (_, None) => return false,
        }
    }
    others.next().is_none() && wins.unwrap_or(true)
}

/// The keys of a mapping, or the lines of a block of text that look like `/path: [...]`.
fn paths_in_description(description: &Node) -> Vec<(Pattern, Place)> {
    let keys = description.members().unwrap_or_default().iter().map(|member| (&*member.key, member.place));
    let lines = description.text().unwrap_or_default().lines().filter_map(|line| line.split_once(": ["));
    let lines =
        lines.filter_map(|(key, _)| Some((key.rsplit(' ').next()?.trim_matches(['\'', '"']), description.place)));
    keys.chain(lines).filter_map(|(key, place)| Some((Pattern::parse(key.into()).ok()?, place))).collect()
}
