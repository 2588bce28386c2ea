//! The module's size, and how long Envoy takes to compile it.

use std::fs;
use std::time::Instant;

use postern_bench::meter::MIB;
use postern_wasm_tests::{Envoy, module_path};

use crate::report::{Report, Series};

pub fn measure(report: &mut Report) {
    let bytes = fs::metadata(module_path()).unwrap().len();
    report.add("The module, in MiB", Series(vec![bytes as f64 / MIB]), 0.0..=6.0);
    let [seconds] = report.interleave(|_| {
        let start = Instant::now();
        let _envoy = Envoy::start(1);
        start.elapsed().as_secs_f64()
    });
    report.add("Envoy's start with the module, in s", Series(seconds), 0.0..=3.0);
}
