//! `make stress`. Any wrong verdict, trap or growth without end stops it with a message.

mod callers;
mod kills;
mod limits;
mod soak;
mod vanishing;

fn main() {
    let asked: Vec<_> = std::env::args().skip(1).collect();
    let parts: [(&str, fn()); 4] =
        [("soak", soak::run), ("limits", limits::run), ("callers", callers::run), ("kills", kills::run)];
    assert!(
        asked.iter().all(|name| parts.iter().any(|(known, _)| name == known)),
        "the parts are soak, limits, callers and kills"
    );
    parts
        .iter()
        .filter(|(name, _)| asked.is_empty() || asked.iter().any(|asked| asked == name))
        .for_each(|(_, run)| run());
}
