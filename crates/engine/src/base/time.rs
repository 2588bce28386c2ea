//! Points in time. The engine reads no clock; its [`Platform`](crate::Platform) does.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// Seconds since 1970. A float, because a token's time claims may be any JSON number.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, PartialOrd, Serialize)]
pub struct Time(pub f64);

impl Time {
    pub(crate) fn earlier(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64())
    }
}

impl Add<f64> for Time {
    type Output = Self;

    fn add(self, seconds: f64) -> Self {
        Self(self.0 + seconds)
    }
}

impl Sub for Time {
    type Output = f64;

    fn sub(self, earlier: Self) -> f64 {
        self.0 - earlier.0
    }
}

/// RFC 3339 in UTC, or the bare number where no calendar reaches.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match chrono::DateTime::from_timestamp_millis((self.0 * 1000.0) as i64) {
            Some(date) => f.write_str(&date.to_rfc3339_opts(chrono::SecondsFormat::Millis, true)),
            None => write!(f, "{:e}", self.0),
        }
    }
}
