//! The instructions of a plain allowed request, which a busy machine does not change.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use postern_bench::upstream::Upstream;
use postern_bench::workload::{claims, policy};
use postern_wasm_tests::{Alg, Connection, Envoy, Issuer, Key, Request, Site, config, module_path};
use serde_json::json;

use crate::peers;
use crate::report::{ANY, Report, Series};

const REQUESTS: usize = 1000;

const CALLGRIND: [&str; 6] = [
    "valgrind",
    "--quiet",
    "--tool=callgrind",
    "--instr-atstart=no",
    "--separate-threads=yes",
    "--callgrind-out-file=counts",
];

pub fn count(report: &mut Report) {
    if Command::new("valgrind").arg("--version").output().is_err() {
        return eprintln!("not measured: counting instructions needs valgrind");
    }
    let (envoy, upstream) = (Envoy::start_under(&CALLGRIND, 1), Upstream::start(b"[]"));
    let issuer = Issuer::with_key(Key::new(Alg::RS256, "k1"));
    let rules = policy(10) + "  /v2/zones/*: [READ_ANY]\n";
    let site = || Site::new(config(&issuer, &rules, json!({})), upstream.port).hold_headers();
    let (bare, postern) = (peers::unguarded(&envoy, upstream.port), envoy.serve(site().module(&module_path())));
    let baseline = env::var_os("BASELINE").map(|path| envoy.serve(site().module(&PathBuf::from(path))));

    monitor(&envoy, "instrumentation on");
    let mut add = |name: String, value: f64, target| report.add(&name, Series(vec![value]), target);
    for (right, path) in [("`READ_OWN`", "/v2/things3/p3"), ("`READ_ANY`", "/v2/zones/z1")] {
        let request = Request::get(path).bearer(&issuer.token(claims(0, 10)));
        let [bare, now] = [bare.port, postern.port()].map(|port| for_each(&envoy, port, &request));
        add(format!("Thousands of instructions under {right}"), now / 1e3, ANY);
        add("The same with no filter".into(), bare / 1e3, ANY);
        if let Some(baseline) = &baseline {
            let before = for_each(&envoy, baseline.port(), &request);
            add(format!("Instructions under {right}, in percent of the baseline's"), 100.0 * now / before, 0.0..=102.0);
        }
    }
}

/// Those of the busiest thread, which is the worker.
fn for_each(envoy: &Envoy, port: u16, request: &Request) -> f64 {
    let mut connection = Connection::open(port);
    let mut send = |count| (0..count).for_each(|_| assert_eq!(connection.send(request).status, 200));
    send(REQUESTS / 10);
    monitor(envoy, "zero");
    send(REQUESTS);
    monitor(envoy, "dump");
    let files = fs::read_dir(envoy.process().folder()).unwrap().map(|entry| entry.unwrap().path());
    let totals = files.filter(|path| path.file_name().unwrap().to_string_lossy().starts_with("counts.")).map(|path| {
        let text = fs::read_to_string(&path).unwrap();
        fs::remove_file(path).unwrap();
        text.lines().find_map(|line| line.strip_prefix("totals: ")?.parse::<u64>().ok()).unwrap_or(0)
    });
    totals.max().expect("callgrind has written its counts") as f64 / REQUESTS as f64
}

fn monitor(envoy: &Envoy, command: &str) {
    let output = Command::new("vgdb").arg(format!("--pid={}", envoy.process().id())).args(command.split(' ')).output();
    assert!(output.as_ref().is_ok_and(|output| output.status.success()), "{output:?}");
}
