//! What every other folder builds on: time, text, YAML, JSON, HTTP, denials, tasks and the platform.

mod budget;
mod denial;
mod diagnostic;
mod http;
#[allow(missing_docs, reason = "only the fuzz targets see these")]
pub mod json;
mod limits;
#[cfg(feature = "tools")]
mod offline;
mod platform;
mod task;
pub mod text;
mod time;
pub mod yaml;

pub use budget::*;
pub use denial::*;
pub use diagnostic::*;
pub use json::{Owner, OwnerField};
pub use limits::*;
#[cfg(feature = "tools")]
pub use offline::Offline;
pub use platform::*;
pub use task::*;
pub use text::*;
pub use time::*;
pub use yaml::{Member, Node};

pub use self::http::spelling::*;
pub use self::http::*;
