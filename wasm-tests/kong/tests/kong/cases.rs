//! The case files.

use postern_kong_tests::each_host;
use postern_wasm_tests::{ishare, models};

#[test]
fn deephub() {
    each_host(|host| models::deephub(host).assert_passed());
}

#[test]
fn orchestra() {
    each_host(|host| models::orchestra(host).assert_passed());
}

#[test]
fn webtsm() {
    each_host(|host| models::webtsm(host).assert_passed());
}

#[test]
fn stellio() {
    each_host(|host| models::stellio(host, true).assert_passed());
}

#[test]
fn ishare() {
    each_host(|host| ishare::run_cases(host, 1).assert_passed());
}
