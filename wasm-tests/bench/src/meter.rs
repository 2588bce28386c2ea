//! A process's CPU time and memory.

use std::fs;

use postern_wasm_tests::{Envoy, Process};

pub const MIB: f64 = 1024.0 * 1024.0;

/// Over all its threads, in microseconds.
pub fn cpu(process: &Process) -> f64 {
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).expect("this needs Linux").flatten();
    let nanoseconds = threads.filter_map(|thread| {
        fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse::<f64>().ok()
    });
    nanoseconds.sum::<f64>() / 1e3
}

/// The CPU time of `processes` while `work` runs, for each of the units that it returns.
pub fn cpu_for_each(processes: &[&Process], work: impl FnOnce() -> f64) -> f64 {
    let total = || processes.iter().map(|process| cpu(process)).sum::<f64>();
    let before = total();
    let units = work();
    (total() - before) / units
}

/// The bytes of the largest wasm memory in Envoy, which never shrinks. V8 puts gigabytes of guard pages behind each.
pub fn module_memory(envoy: &Envoy) -> f64 {
    let maps = fs::read_to_string(format!("/proc/{}/maps", envoy.process().id())).expect("this needs Linux");
    let region = |line: &str| {
        let (range, rest) = line.split_once(' ')?;
        let (start, end) = range.split_once('-')?;
        Some((u64::from_str_radix(end, 16).ok()? - u64::from_str_radix(start, 16).ok()?, rest.starts_with("rw")))
    };
    let regions: Vec<_> = maps.lines().filter_map(region).collect();
    let memories = regions
        .windows(2)
        .filter(|pair| pair[0].1 && !pair[1].1 && pair[1].0 > 3 << 30 && pair[0].0.is_multiple_of(1 << 16));
    memories.map(|pair| pair[0].0).max().expect("Envoy has a wasm memory") as f64
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
