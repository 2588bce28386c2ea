//! Parses the three languages that join terms with `;` and `|`: `q`, `scopeQ` and a selection of types.
//!
//! Scorpio puts an expression into its SQL without brackets, so what follows a `|` outside any brackets is free of the
//! query's types and ids. It also ignores quotes, and decodes once more. What passes here is safe on that reading too.

use std::borrow::Cow;

use super::NgsiError;
use super::id::escaped_byte;
use super::syntax::is_name_character;

pub(super) const MAX_DEPTH: usize = 16;

/// Longer ones first.
const COMPARISONS: [&str; 6] = ["==", "!=", ">=", "<=", ">", "<"];
const MATCHES: [&str; 2] = ["~=", "!~="];

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Language {
    Q,
    Scopes,
    Types,
}

impl Language {
    /// Checks that `text` is well formed and reads no linked entity. The result narrows whatever else a query selects.
    pub fn bracket(self, text: &str) -> Result<Cow<'_, str>, NgsiError> {
        let mut parser = Parser { rest: text, language: self, has_bare_or: false };
        parser.sequence(0)?;
        parser.expect(parser.rest.is_empty())?;
        // Scorpio brackets a selection of types itself, and fails on some that come in brackets.
        Ok(if parser.has_bare_or && self != Self::Types { format!("({text})").into() } else { text.into() })
    }
}

struct Parser<'a> {
    rest: &'a str,
    language: Language,
    has_bare_or: bool,
}

impl<'a> Parser<'a> {
    /// `operand (operator operand)*`, where an operand is a term or a sequence in brackets.
    fn sequence(&mut self, depth: usize) -> Result<(), NgsiError> {
        if depth > MAX_DEPTH {
            return Err(NgsiError::TooDeep);
        }
        loop {
            if self.eat("(") {
                self.sequence(depth + 1)?;
                let is_closed = self.eat(")");
                self.expect(is_closed)?;
            } else {
                self.term(depth)?;
            }
            if self.eat("|") {
                self.has_bare_or |= depth == 0;
            } else if !(self.eat(";") || (self.language != Language::Q && self.eat(","))) {
                return Ok(());
            }
        }
    }

    fn term(&mut self, depth: usize) -> Result<(), NgsiError> {
        let language = self.language;
        let is_negated = language == Language::Q && self.eat("!");
        let is_in_name = |character| match (language, character) {
            (Language::Q, '!' | '~') => false,
            (Language::Scopes, '+') => true,
            _ => is_name_character(character),
        };
        let name = self.take(self.rest.find(|character| !is_in_name(character)).unwrap_or(self.rest.len()));
        self.expect(!name.is_empty())?;
        if language != Language::Q || is_negated {
            return Ok(());
        }
        let is_pattern = MATCHES.iter().any(|operator| self.eat(operator));
        if is_pattern || COMPARISONS.iter().any(|operator| self.eat(operator)) {
            let value = self.value(is_pattern)?;
            self.check_without_quotes(value, is_pattern)?;
            self.has_bare_or |= depth == 0 && value.contains('|');
        }
        Ok(())
    }

    /// A number, date, URI, string, list or range; or a pattern, which may have groups.
    fn value(&mut self, is_pattern: bool) -> Result<&'a str, NgsiError> {
        let (mut end, mut groups, mut is_quoted, mut is_escaped) = (self.rest.len(), 0usize, false, false);
        for (position, character) in self.rest.char_indices() {
            match character {
                _ if is_escaped => is_escaped = false,
                '\\' if is_quoted => is_escaped = true,
                '"' => is_quoted = !is_quoted,
                _ if is_quoted => {}
                '(' if is_pattern => groups += 1,
                ')' if groups > 0 => groups -= 1,
                ')' | ';' | '|' if groups == 0 => {
                    end = position;
                    break;
                }
                // Orion-LD reads `&` as `;`.
                '(' | '&' | '\'' => return Err(self.malformed()),
                _ => {}
            }
        }
        let value = self.take(end);
        self.expect(!value.is_empty() && !is_quoted && groups == 0).map(|()| value)
    }

    /// No reading of a value may close a bracket that the value did not open, or name a linked entity.
    fn check_without_quotes(&self, value: &str, is_pattern: bool) -> Result<(), NgsiError> {
        let bytes: Vec<u8> = value.bytes().filter(|byte| *byte != b'"').collect();
        let (mut rest, mut groups) = (bytes.as_slice(), 0usize);
        // FIWARE's tutorials write quotes so in a body. In pairs around plain text, they hide no bracket.
        let may_encode_quotes = value.matches("%22").count().is_multiple_of(2)
            && !value.contains(['"', '(', ')', '|', '\\'])
            && !["%5C", "%5c"].iter().any(|backslash| value.contains(backslash));
        while let [byte, after @ ..] = rest {
            rest = after;
            match byte {
                b'(' => groups += 1,
                b')' => groups = groups.checked_sub(1).ok_or(self.malformed())?,
                b'{' if is_pattern => rest = after_repetition(after).ok_or(NgsiError::LinkedEntity)?,
                b'{' | b'}' => return Err(NgsiError::LinkedEntity),
                b'%' => match escaped_byte(after) {
                    Some(b'{' | b'}') => return Err(NgsiError::LinkedEntity),
                    Some(b'"') if may_encode_quotes => {}
                    Some(b'(' | b')' | b'|' | b'%' | b'"') => return Err(self.malformed()),
                    // Java also takes the digits of other scripts for those of an escape.
                    _ if !after.iter().take(2).all(u8::is_ascii) => return Err(self.malformed()),
                    _ => {}
                },
                _ if byte.is_ascii_control() && !byte.is_ascii_whitespace() => return Err(self.malformed()),
                _ => {}
            }
        }
        Ok(())
    }

    fn eat(&mut self, token: &str) -> bool {
        if self.language == Language::Q {
            self.rest = self.rest.trim_start_matches(' ');
        }
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn take(&mut self, length: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at_checked(length).unwrap_or((self.rest, ""));
        taken
    }

    fn expect(&self, holds: bool) -> Result<(), NgsiError> {
        match holds {
            true => Ok(()),
            false if self.rest.starts_with('{') => Err(NgsiError::LinkedEntity),
            false => Err(self.malformed()),
        }
    }

    fn malformed(&self) -> NgsiError {
        NgsiError::Malformed(match self.language {
            Language::Q => "q",
            Language::Scopes => "scopeQ",
            Language::Types => "type",
        })
    }
}

/// What follows the rest of a pattern's `{2}` or `{2,5}`.
fn after_repetition(after_brace: &[u8]) -> Option<&[u8]> {
    let length = after_brace.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b',').count();
    after_brace.get(length..)?.strip_prefix(b"}").filter(|_| length > 0)
}

#[cfg(test)]
mod tests {
    use percent_encoding::percent_decode_str;

    use super::Language::*;
    use super::*;

    fn written(text: &str, language: Language) -> Result<String, NgsiError> {
        language.bracket(text).map(Cow::into_owned)
    }

    #[test]
    fn an_honest_expression_without_a_bare_or_stays_as_it_is() {
        for text in [
            "a>1;b<2",
            "filling>0.6;controlledAsset==%22urn:ngsi-ld:Building:farm001%22,%22b%22",
            "a",
            "!a;b.c[d]!=1..5",
            "(a|b);c==\"x\",\"O'Brien (jr); 100% & more\"",
            "a >= 2020-01-01T00:00:00Z ; ( b==true | c==urn:ngsi-ld:A:1 )",
            "https://example.org/a#b==https://example.org/c%20d?e=f",
            "name~=(?i)^a\\d{2,3}.*;b!~=\"^x\"",
            "größe[*]==\"a\\\"b\"",
        ] {
            assert_eq!(written(text, Q).as_deref(), Ok(text));
        }
        for text in ["/N", "/N/+/x;/S/#", "(/N|/S)", "/N,/S", "@none"] {
            assert_eq!(written(text, Scopes).as_deref(), Ok(text));
        }
        for text in ["A,B", "A|B", "A;(B|C)", "https://example.org/a#B", "*"] {
            assert_eq!(written(text, Types).as_deref(), Ok(text));
        }
    }

    #[test]
    fn a_bare_or_gets_brackets_even_inside_quotes() {
        for (text, language) in
            [("eta<0|age", Q), ("(a)|(b)", Q), ("a==\"x|age\"", Q), ("a~=(x|y)", Q), ("/N|/S", Scopes)]
        {
            assert_eq!(written(text, language), Ok(format!("({text})")));
        }
    }

    #[test]
    fn refuses_what_could_leave_its_brackets_or_its_entity() {
        let deep = format!("{}a{}", "(".repeat(100_000), ")".repeat(100_000));
        assert_eq!(written(&deep, Q), Err(NgsiError::TooDeep));
        for text in ["to{age}>40", "to{age>40}", "(to {age})", "a==\"x;to{age}\"", "a~=x{age}", "a==\"%7b\"", "a==}"] {
            assert_eq!(written(text, Q), Err(NgsiError::LinkedEntity), "{text}");
        }
        for text in [
            "",
            "a)|(b",
            "(a",
            "a|",
            "a==",
            "a=1",
            "a,b",
            "a==1&b",
            "a==\"x",
            "a==\")|age|(\"",
            "a==%29%7Cage",
            "(a==%22;(b==%22)|(c==%22);d==%22)",
            "a==\"(%22)|(b==%22\"",
            "a==%22%5C%22",
            "a==%\"7C\"age",
            "a==%７Cage",
            "a%7Cage",
            "to%7Bage%7D",
            "a==1\0",
        ] {
            assert_eq!(written(text, Q), Err(NgsiError::Malformed("q")), "{text}");
        }
        for text in ["/N')or(true", "/N)|(/S", "/N%7C/S", "/N /S", "/N\\"] {
            assert_eq!(written(text, Scopes), Err(NgsiError::Malformed("scopeQ")), "{text}");
        }
        assert_eq!(written("%2A", Types), Err(NgsiError::Malformed("type")));
    }

    #[test]
    fn whatever_passes_stays_in_its_brackets_as_scorpio_reads_it() {
        let pieces = [
            "a", "a", "a==", "a==", "a~=", "1", "|", ";", "(", ")", "\"", "\"", "\\", "{", "}", "%", "7C", "29", "7B",
            "25", " ",
        ];
        let (mut random, mut passed) = (fastrand::Rng::with_seed(4), 0);
        for _ in 0..100_000 {
            let text: String = (0..random.usize(1..9)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let Ok(safe) = written(&text, Q) else { continue };
            passed += 1;
            assert_eq!(written(&safe, Q).as_ref(), Ok(&safe), "{text}");
            let (mut depth, mut previous) = (0, ' ');
            for character in percent_decode_str(&safe.replace('"', "")).decode_utf8_lossy().chars() {
                depth += i32::from(character == '(') - i32::from(character == ')');
                assert!(depth >= i32::from(character == '|'), "{text}");
                assert!(previous != '{' || character.is_ascii_digit(), "{text}");
                previous = character;
            }
        }
        assert!(passed > 5000, "{passed}");
    }
}
