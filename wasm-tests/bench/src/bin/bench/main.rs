//! `make bench`. Arguments pick suites by name. `ROUNDS` is how often each side takes its turn, and `BASELINE`
//! names an earlier module to compare with.

mod baseline;
mod instructions;
mod load;
mod memory;
mod models;
mod peers;
mod probe;
mod report;
mod requests;
mod start;
mod streams;

use std::env;

use report::Report;

type Suite = fn(&mut Report);

const SUITES: [(&str, Suite); 13] = [
    ("known", requests::known_token),
    ("profile", requests::profile),
    ("new", requests::new_tokens),
    ("scale", requests::scale),
    ("reload", requests::reload_pause),
    ("list", streams::list),
    ("sockets", streams::socket_events),
    ("memory", memory::measure),
    ("start", start::measure),
    ("stellio", models::stellio),
    ("ishare", models::ishare),
    ("instructions", instructions::count),
    ("baseline", baseline::compare),
];

fn main() {
    let asked: Vec<_> = env::args().skip(1).collect();
    let names = SUITES.map(|(name, _)| name);
    assert!(asked.iter().all(|name| names.contains(&name.as_str())), "the suites are {names:?}");
    let mut report = Report::new(env::var("ROUNDS").map_or(11, |rounds| rounds.parse().expect("ROUNDS is a number")));
    for (name, suite) in SUITES.iter().filter(|(name, _)| asked.is_empty() || asked.iter().any(|asked| asked == name)) {
        eprintln!("measuring: {name}");
        suite(&mut report);
    }
    print!("{report}");
    if let Some((path, chart)) = env::var_os("CHART").zip(report.chart()) {
        std::fs::write(path, chart).unwrap();
    }
}
