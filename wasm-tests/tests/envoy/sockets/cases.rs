//! The scripts in `cases/deephub-sockets.json`.

use postern_wasm_tests::{Guarded, OnEnvoy, Site, socket_cases};

#[test]
fn the_cases_pass_with_envoys_defaults() {
    run(|site| site);
}

#[test]
fn the_cases_pass_with_the_flag_that_stops_iteration() {
    run(|site| OnEnvoy::StopIteration.apply(site));
}

#[test]
fn the_cases_pass_with_held_headers() {
    run(Site::hold_headers);
}

#[test]
fn the_cases_pass_over_http2() {
    run(Site::http2);
}

fn run(change: impl Fn(Site) -> Site) {
    socket_cases::run(|config| Guarded::with(config, &change));
}
