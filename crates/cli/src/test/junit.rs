//! Results as JUnit XML, which CI systems show test by test.

use super::Ran;
use super::suite::Outcome;
use crate::console::printable;

pub(super) fn report(suites: &[Ran]) -> String {
    let suites: String = suites.iter().map(suite).collect();
    format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"postern\">\n{suites}</testsuites>\n")
}

fn suite(ran: &Ran) -> String {
    let (file, tests, failures) = (escaped(&printable(&ran.file)), ran.tests.len(), ran.failed().count());
    let cases: String = ran.tests.iter().map(|test| case(&file, test)).collect();
    format!(
        "  <testsuite name=\"{file}\" tests=\"{tests}\" failures=\"{failures}\" errors=\"0\">\n{cases}  </testsuite>\n"
    )
}

fn case(file: &str, test: &Outcome) -> String {
    let (name, line) = (escaped(&printable(&test.name)), test.line);
    let start = format!("    <testcase name=\"{name}\" classname=\"{file}\" file=\"{file}\" line=\"{line}\"");
    if test.passed {
        return format!("{start}/>\n");
    }
    let account = anstream::adapter::strip_str(&test.account.to_string()).to_string();
    let (message, account) = (escaped(&printable(&test.failures.join("; "))), escaped(&account));
    format!("{start}>\n      <failure message=\"{message}\">{account}</failure>\n    </testcase>\n")
}

/// XML has no way to write most control characters.
fn escaped(text: &str) -> String {
    let is_unwritable = |character| matches!(character, '\0'..='\t' | '\u{b}'..='\u{1f}' | '\u{fffe}' | '\u{ffff}');
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace(is_unwritable, " ")
}
