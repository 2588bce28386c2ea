//! Every case file, on the engine alone. The same cases run through the built module on Envoy.

use postern_case_tests::OnEngine;
use postern_wasm_tests::{Guarded, ishare, models, socket_cases};

#[test]
fn deephub() {
    models::deephub(&OnEngine).assert_passed();
}

#[test]
fn deephub_sockets() {
    socket_cases::run(|config| Guarded::on(&OnEngine, config));
}

#[test]
fn orchestra() {
    models::orchestra(&OnEngine).assert_passed();
}

#[test]
fn webtsm() {
    models::webtsm(&OnEngine).assert_passed();
}

#[test]
fn stellio() {
    models::stellio(&OnEngine, false).assert_passed();
}

#[test]
fn ishare() {
    ishare::run_cases(&OnEngine, 1).assert_passed();
}
