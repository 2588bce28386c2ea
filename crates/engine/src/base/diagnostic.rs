//! Findings about a file that someone wrote: where, what, and the likely fix.

use serde::Serialize;

/// A file can hold an error on every line; past this many, more would help nobody.
const MAX_KEPT: usize = 200;

/// A position in a file.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct Place {
    /// Counted from 1.
    pub line: u32,
    /// Counted from 1, in characters.
    pub column: u32,
}

impl Place {
    /// A file's first character.
    pub const START: Self = Self { line: 1, column: 1 };
}

/// What a finding means for its file.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// The file is refused.
    Error,
    /// The file is used all the same.
    Warning,
}

/// One finding in a file.
#[derive(Clone, Debug, Eq, PartialEq, Serialize, thiserror::Error)]
#[error("line {}: {message}{}", place.line, help.as_ref().map(|help| format!(" ({help})")).unwrap_or_default())]
pub struct Diagnostic {
    /// Whether the file is refused for it.
    pub severity: Severity,
    /// Where it is.
    #[serde(flatten)]
    pub place: Place,
    /// What is wrong.
    pub message: String,
    /// The likely fix.
    pub help: Option<String>,
}

impl Diagnostic {
    /// A finding that refuses the file.
    pub fn error(place: Place, message: impl Into<String>) -> Self {
        Self { severity: Severity::Error, place, message: message.into(), help: None }
    }

    /// A finding that does not.
    pub fn warning(place: Place, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::error(place, message) }
    }

    /// Adds the likely fix.
    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }
}

/// All that was found in one file, in the order of its lines.
#[derive(Clone, Debug, Default, thiserror::Error)]
#[error("{}", self.errors_on_one_line())]
pub struct Diagnostics {
    found: Vec<Diagnostic>,
    errors: usize,
}

impl Diagnostics {
    /// Keeps a finding, unless it is known or there are too many.
    pub fn add(&mut self, diagnostic: Diagnostic) {
        let is_error = diagnostic.severity == Severity::Error;
        let of_its_kind = if is_error { self.errors } else { self.found.len() - self.errors };
        // An anchored error is met once for each alias.
        if of_its_kind >= MAX_KEPT || self.found.contains(&diagnostic) {
            return;
        }
        self.errors += usize::from(is_error);
        self.found.insert(self.found.partition_point(|earlier| earlier.place <= diagnostic.place), diagnostic);
    }

    /// Whether the file is refused.
    pub fn has_errors(&self) -> bool {
        self.errors > 0
    }

    /// The findings, errors and warnings alike.
    pub fn iter(&self) -> impl Iterator<Item = &Diagnostic> {
        self.found.iter()
    }

    /// `value` with the warnings, unless there is an error.
    pub fn conclude<T>(self, value: Option<T>) -> Result<(T, Self), Self> {
        match value {
            Some(value) if !self.has_errors() => Ok((value, self)),
            _ => Err(self),
        }
    }

    fn errors_on_one_line(&self) -> String {
        let errors = self.iter().filter(|found| found.severity == Severity::Error);
        errors.map(Diagnostic::to_string).collect::<Vec<_>>().join("; ")
    }
}

impl From<Diagnostic> for Diagnostics {
    fn from(diagnostic: Diagnostic) -> Self {
        let mut diagnostics = Self::default();
        diagnostics.add(diagnostic);
        diagnostics
    }
}
