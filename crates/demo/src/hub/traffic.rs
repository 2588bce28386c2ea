//! Moves the warehouse's tags.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Hub;
use super::geo::Geometry;
use super::site::Location;

const REPORT_EVERY: Duration = Duration::from_millis(250);

/// A tag that goes round and round its corners, in metres.
struct Round {
    tag: &'static str,
    carries: Option<&'static str>,
    metres_a_second: f64,
    corners: &'static [[f64; 2]],
}

const ROUNDS: [Round; 5] = [
    Round {
        tag: "agv-1",
        carries: None,
        metres_a_second: 1.6,
        corners: &[[33.0, 10.0], [13.0, 10.0], [13.0, 26.5], [5.0, 26.5], [13.0, 26.5], [13.0, 10.0]],
    },
    Round {
        tag: "forklift-1",
        carries: None,
        metres_a_second: 2.8,
        corners: &[[17.0, 17.75], [45.0, 17.75], [45.0, 10.0], [6.0, 10.0], [6.0, 15.0], [17.0, 15.0]],
    },
    Round {
        tag: "forklift-2",
        carries: None,
        metres_a_second: 2.2,
        corners: &[[45.0, 23.25], [17.0, 23.25], [17.0, 28.5], [45.0, 28.5]],
    },
    Round { tag: "pallet-1", carries: Some("order-17"), metres_a_second: 0.0, corners: &[[6.0, 4.5]] },
    Round { tag: "pallet-2", carries: Some("order-18"), metres_a_second: 0.5, corners: &[[43.0, 2.5], [20.0, 2.5]] },
];

/// Places the tags before it returns, so that the hub's first response has them.
pub fn start(hub: Arc<Hub>) {
    let started = Instant::now();
    let report = move || hub.report(ROUNDS.iter().map(|round| round.location(started.elapsed())).collect());
    report();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(REPORT_EVERY).await;
            report();
        }
    });
}

impl Round {
    fn location(&self, elapsed: Duration) -> Location {
        let centimetres = |metres: f64| (metres * 100.0).round() / 100.0;
        let other = [("provider_type", "uwb"), ("source", "hall"), ("crs", "local")];
        Location {
            provider_id: self.tag.to_owned(),
            position: Geometry::Point { coordinates: self.position(elapsed).map(centimetres).to_vec() },
            trackables: self.carries.into_iter().map(String::from).collect(),
            other: other.into_iter().map(|(name, value)| (name.to_owned(), value.into())).collect(),
        }
    }

    fn position(&self, elapsed: Duration) -> [f64; 2] {
        let legs = self.corners.iter().zip(self.corners.iter().cycle().skip(1));
        let length = |([x1, y1], [x2, y2]): (&[f64; 2], &[f64; 2])| (x2 - x1).hypot(y2 - y1);
        let mut left = elapsed.as_secs_f64() * self.metres_a_second % legs.clone().map(length).sum::<f64>();
        for leg @ ([x1, y1], [x2, y2]) in legs {
            if left < length(leg) {
                let share = left / length(leg);
                return [x1 + (x2 - x1) * share, y1 + (y2 - y1) * share];
            }
            left -= length(leg);
        }
        // A round of one corner has no length.
        self.corners.first().copied().unwrap_or_default()
    }
}
