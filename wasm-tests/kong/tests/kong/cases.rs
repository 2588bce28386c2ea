//! The case files.

use postern_kong_tests::{OnKong, on_each_host};
use postern_wasm_tests::{ishare, models};

on_each_host![deephub, orchestra, webtsm, stellio, ishare];

fn deephub(host: &OnKong) {
    models::deephub(host).assert_passed();
}

fn orchestra(host: &OnKong) {
    models::orchestra(host).assert_passed();
}

fn webtsm(host: &OnKong) {
    models::webtsm(host).assert_passed();
}

fn stellio(host: &OnKong) {
    models::stellio(host, true).assert_passed();
}

fn ishare(host: &OnKong) {
    ishare::run_cases(host, 1).assert_passed();
}
