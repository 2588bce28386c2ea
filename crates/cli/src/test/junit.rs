//! Results as JUnit XML, which CI systems show test by test.

use quick_junit::{NonSuccessKind, Report, SerializeError, TestCase, TestCaseStatus, TestSuite};

use super::SuiteResult;
use super::suite::TestResult;
use crate::console::printable;

pub(super) fn report(results: &[SuiteResult]) -> Result<String, SerializeError> {
    let mut report = Report::new("postern");
    for result in results {
        let file = printable(&result.file);
        let mut suite = TestSuite::new(&file);
        suite.add_test_cases(result.tests.iter().map(|test| case(&file, test)));
        report.add_test_suite(suite);
    }
    // XML cannot hold these two, and the writer lets them through.
    Ok(report.to_string()?.replace(['\u{fffe}', '\u{ffff}'], " "))
}

fn case(file: &str, test: &TestResult) -> TestCase {
    let mut status =
        if test.passed { TestCaseStatus::success() } else { TestCaseStatus::non_success(NonSuccessKind::Failure) };
    status.set_message(printable(&test.failures.join("; "))).set_description(test.explanation.to_string());
    let mut case = TestCase::new(printable(&test.name), status);
    case.set_classname(file)
        .extra
        .extend([("file".into(), file.into()), ("line".into(), test.line.to_string().into())]);
    case
}
