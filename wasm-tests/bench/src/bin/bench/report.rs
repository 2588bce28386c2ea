//! The results as Markdown tables and a chart.

use std::fmt;
use std::ops::RangeInclusive;

use postern_bench::meter::median;

use crate::load::Turn;

/// For a figure that has no target.
pub const ANY: RangeInclusive<f64> = 0.0..=f64::INFINITY;

pub struct Report {
    pub rounds: usize,
    sides: Vec<(String, Vec<Turn>)>,
    figures: Vec<[String; 4]>,
}

/// One value for each round.
#[derive(Clone)]
pub struct Series(pub Vec<f64>);

impl Report {
    pub fn new(rounds: usize) -> Self {
        Self { rounds, sides: Vec::new(), figures: Vec::new() }
    }

    /// Lets `N` sides take turns, after a round to warm up. Each round starts with another side.
    pub fn interleave<T, const N: usize>(&self, mut turn: impl FnMut(usize) -> T) -> [Vec<T>; N] {
        let mut results = [(); N].map(|()| Vec::new());
        (0..N).for_each(|side| drop(turn(side)));
        for side in (0..self.rounds).flat_map(|round| (0..N).map(move |place| (round + place) % N)) {
            results[side].push(turn(side));
        }
        results
    }

    pub fn add_side(&mut self, name: &str, turns: Vec<Turn>) {
        self.sides.push((name.to_owned(), turns));
    }

    /// `target` holds the values that meet it.
    pub fn add(&mut self, name: &str, series: Series, target: RangeInclusive<f64>) {
        let wanted = match (*target.start(), *target.end()) {
            (0.0, f64::INFINITY) => String::new(),
            (0.0, most) => format!("at most {most}"),
            (least, _) => format!("at least {least}"),
        };
        let verdict = if target.contains(&series.median()) { "met" } else { "**missed**" };
        let verdict = if wanted.is_empty() { "" } else { verdict };
        self.figures.push([name.to_owned(), format!("{series:.2}"), wanted, verdict.into()]);
    }

    /// Bars of the CPU time for each request.
    pub fn chart(&self) -> Option<String> {
        let costs: Vec<_> =
            self.sides.iter().map(|(name, turns)| (name, Series::of(turns, |turn| turn.cpu).median())).collect();
        let (longest, height) = (costs.iter().map(|(_, cost)| *cost).reduce(f64::max)?, 22 * costs.len() + 44);
        let bar = |(row, (name, cost)): (usize, &(&String, f64))| {
            let (top, width) = (34 + 22 * row, 380.0 * cost / longest);
            let (baseline, colour) = (top + 12, if name.contains("Postern") { "#2563eb" } else { "#9ca3af" });
            format!(
                r#"<text x="312" y="{baseline}" text-anchor="end">{name}</text><rect x="320" y="{top}" width="{width:.0}" height="16" fill="{colour}"/><text x="{:.0}" y="{baseline}">{cost:.0}</text>"#,
                width + 326.0
            ) + "\n"
        };
        Some(format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="760" height="{height}" font-family="sans-serif" font-size="12" fill="#111827">
<rect width="100%" height="100%" fill="#fff"/><text x="320" y="20" font-weight="bold">CPU time for each request, in µs</text>
{}</svg>
"##,
            costs.iter().enumerate().map(bar).collect::<String>()
        ))
    }
}

impl Series {
    pub fn of<T>(rounds: &[T], value: impl Fn(&T) -> f64) -> Self {
        Self(rounds.iter().map(value).collect())
    }

    pub fn median(&self) -> f64 {
        median(self.0.clone())
    }

    /// Round by round, so that what slows a whole round cancels out.
    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(own, other)| own / other).collect())
    }
}

/// The median, and the range of the middle half.
impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut sorted, digits) = (self.0.clone(), f.precision().unwrap_or(0));
        sorted.sort_by(f64::total_cmp);
        let (low, high) = (sorted[sorted.len() / 4], sorted[sorted.len() - 1 - sorted.len() / 4]);
        write!(f, "{:.digits$}", self.median())?;
        if sorted.len() > 1 { write!(f, " ({low:.digits$}–{high:.digits$})") } else { Ok(()) }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| Work | Measured | Target | |\n| --- | --- | --- | --- |")?;
        self.figures.iter().try_for_each(|row| writeln!(f, "| {} |", row.join(" | ")))?;
        writeln!(f, "\n| Side | CPU, µs | Requests a second | p50, ms | p99, ms |\n| --- | --- | --- | --- | --- |")?;
        self.sides.iter().try_for_each(|(name, turns)| {
            let (cpu, rate) = (Series::of(turns, |turn| turn.cpu), Series::of(turns, |turn| turn.rate));
            let (p50, p99) = (Series::of(turns, |turn| turn.p50), Series::of(turns, |turn| turn.p99));
            writeln!(f, "| {name} | {cpu:.1} | {rate:.0} | {p50:.2} | {p99:.2} |")
        })
    }
}
