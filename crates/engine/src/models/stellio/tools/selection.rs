//! NGSI-LD's type selections and scope queries: terms with `;` for and, `,` or `|` for or, and parentheses.

use super::bad_request;
use crate::base::Denial;

const MAX_DEPTH: usize = 16;

pub(super) enum Selection {
    Term(String),
    /// Alternatives, each with the parts that must all hold.
    Any(Vec<Vec<Selection>>),
}

type Resolve<'a> = &'a dyn Fn(&str) -> Result<String, Denial>;

impl Selection {
    /// `resolve` gives each term its meaning.
    pub fn parse(mut text: &str, resolve: Resolve<'_>) -> Result<Self, Denial> {
        let selection = Self::alternatives(&mut text, resolve, MAX_DEPTH)?;
        if text.is_empty() { Ok(selection) } else { Err(malformed()) }
    }

    pub fn holds(&self, has: &dyn Fn(&str) -> bool) -> bool {
        match self {
            Self::Term(term) => has(term),
            Self::Any(alternatives) => alternatives.iter().any(|parts| parts.iter().all(|part| part.holds(has))),
        }
    }

    fn alternatives(text: &mut &str, resolve: Resolve<'_>, depth: usize) -> Result<Self, Denial> {
        let mut alternatives = Vec::new();
        loop {
            let mut factors = vec![Self::factor(text, resolve, depth)?];
            while skip(text, &[';']) {
                factors.push(Self::factor(text, resolve, depth)?);
            }
            alternatives.push(factors);
            if !skip(text, &[',', '|']) {
                return Ok(Self::Any(alternatives));
            }
        }
    }

    fn factor(text: &mut &str, resolve: Resolve<'_>, depth: usize) -> Result<Self, Denial> {
        if skip(text, &['(']) {
            let inner = Self::alternatives(text, resolve, depth.checked_sub(1).ok_or_else(malformed)?)?;
            return if skip(text, &[')']) { Ok(inner) } else { Err(malformed()) };
        }
        let term;
        (term, *text) = text.split_at(text.find([';', ',', '|', '(', ')']).unwrap_or(text.len()));
        if term.is_empty() { Err(malformed()) } else { resolve(term).map(Self::Term) }
    }
}

/// In `pattern`, `+` is one level, and a final `#` the scope so far with all below it.
pub(super) fn scope_matches(pattern: &str, scope: &str) -> bool {
    let (mut wanted, mut levels): (Vec<_>, _) = (pattern.split('/').collect(), scope.split('/'));
    let is_open_ended = wanted.pop_if(|last| *last == "#").is_some();
    wanted.iter().all(|level| levels.next().is_some_and(|given| *level == "+" || *level == given))
        && (is_open_ended || levels.next().is_none())
}

fn skip(text: &mut &str, marks: &[char]) -> bool {
    text.strip_prefix(marks).map(|rest| *text = rest).is_some()
}

fn malformed() -> Denial {
    bad_request("`targetType` or `targetScopeQ` is malformed")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Selection, Denial> {
        Selection::parse(text, &|term| Ok(term.into()))
    }

    /// An expression in which `t` is true and `f` false, with its value.
    fn draw(random: &mut fastrand::Rng, depth: usize) -> (String, bool) {
        if depth == 0 {
            return if random.bool() { ("t".into(), true) } else { ("f".into(), false) };
        }
        let [(a, x), (b, y), (c, z)] = [(); 3].map(|()| draw(random, depth - 1));
        match random.usize(..3) {
            0 => (format!("({a};{b},{c})"), (x && y) || z),
            1 => (format!("({a}|{b};{c})"), x || (y && z)),
            _ => (format!("(({a},{b});{c})"), (x || y) && z),
        }
    }

    #[test]
    fn and_binds_tighter_than_or() {
        let mut random = fastrand::Rng::with_seed(5);
        for depth in (0..4).cycle().take(400) {
            let (text, want) = draw(&mut random, depth);
            assert_eq!(parse(&text).unwrap().holds(&|term| term == "t"), want, "{text}");
        }
        for text in ["", "a;", ",a", "(a", "a)", "a(b)", "()", &"(".repeat(10_000)] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn scopes_match_by_level() {
        for (pattern, yes, no) in
            [("/A/+", "/A/B", "/A/B/C"), ("/A/#", "/A/B/C", "/AB"), ("/#", "/A", "@none"), ("/A", "/A", "/A/B")]
        {
            assert!(scope_matches(pattern, yes) && !scope_matches(pattern, no), "{pattern}");
        }
    }
}
