//! What a model implements, and all that it may use to decide a request.

pub mod admin;
mod context;
mod decision_log;
mod obligation;
pub mod response;
mod screening;
pub mod socket;

pub use context::RequestContext;
pub use decision_log::DecisionLog;
pub use obligation::{Obligation, Permit};
pub use screening::is_reserved_header;
