//! One side of a comparison, under `wrk`.

use std::fs;
use std::process::Command;

use postern_bench::meter::cpu_for_each;
use postern_wasm_tests::{Process, Request, wait_until};

use crate::report::{Report, Series};

const SCRIPT: &str = r#"
local requests, position = {}, 0
function init(arguments)
  for line in io.lines(arguments[1]) do
    local path, token = line:match("(%S+) (%S+)")
    requests[#requests + 1] = wrk.format("GET", path, { Authorization = "Bearer " .. token })
  end
end
function request()
  position = position % #requests + 1
  return requests[position]
end
function done(summary, latency)
  local errors = summary.errors
  print("result", summary.requests, summary.duration, latency:percentile(50), latency:percentile(99),
    errors.status + errors.connect + errors.read + errors.write + errors.timeout)
end
"#;

pub struct Side<'a> {
    pub name: String,
    pub port: u16,
    /// Whose CPU time counts.
    pub processes: Vec<&'a Process>,
    /// Each path with its token. They are sent in turn.
    pub requests: &'a [(String, String)],
}

/// Times are in µs for the CPU, and in ms for latency.
pub struct Turn {
    pub cpu: f64,
    pub rate: f64,
    pub p50: f64,
    pub p99: f64,
}

/// Returns each side's CPU time for a request.
pub fn compare<const N: usize>(report: &mut Report, sides: [Side<'_>; N]) -> [Series; N] {
    let mut names = sides.iter().map(|side| &side.name);
    report.interleave::<_, N>(|side| sides[side].take_turn()).map(|turns| {
        let cpu = Series::of(&turns, |turn| turn.cpu);
        report.add_side(names.next().unwrap(), turns);
        cpu
    })
}

impl Side<'_> {
    /// Shows first that it lets its requests through, and refuses a forged token and a path without a rule.
    pub fn guarding(self, forbidden_path: &str) -> Self {
        let status = |path: &str, token: &str| Request::get(path).bearer(token).send(self.port).status;
        let (path, token) = &self.requests[0];
        wait_until(&self.name, || status(path, token) == 200);
        let (signed, signature) = token.split_at(token.len() - 20);
        let forged = format!("{signed}{}{}", if signature.starts_with('A') { 'B' } else { 'A' }, &signature[1..]);
        assert!(
            matches!(status(path, &forged), 401 | 403) && status(forbidden_path, token) == 403,
            "{} guards nothing",
            self.name
        );
        self
    }

    pub fn take_turn(&self) -> Turn {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("load.lua"), SCRIPT).unwrap();
        fs::write(
            folder.path().join("requests"),
            self.requests.iter().map(|(path, token)| format!("{path} {token}\n")).collect::<String>(),
        )
        .unwrap();
        let mut numbers = Vec::new();
        let cpu = cpu_for_each(&self.processes, || {
            let mut wrk = Command::new("wrk");
            wrk.args([
                "-t1",
                "-c16",
                "-d1s",
                "--timeout",
                "30s",
                "-s",
                "load.lua",
                &format!("http://127.0.0.1:{}", self.port),
                "--",
                "requests",
            ]);
            let output =
                String::from_utf8(wrk.current_dir(folder.path()).output().expect("this needs wrk").stdout).unwrap();
            numbers = output
                .split_once("result")
                .expect("wrk ran")
                .1
                .split_whitespace()
                .map(|number| number.parse::<f64>().unwrap())
                .collect();
            numbers[0]
        });
        assert!(numbers[4] == 0.0 && numbers[0] > 0.0, "{}: requests failed", self.name);
        Turn { cpu, rate: numbers[0] * 1e6 / numbers[1], p50: numbers[2] / 1e3, p99: numbers[3] / 1e3 }
    }
}
