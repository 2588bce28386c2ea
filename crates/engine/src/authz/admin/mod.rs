//! Management APIs: the filter [relays](relay) their requests to `postern serve`, where an [`AdminApi`] handles them.

mod api;
mod relay;

pub use api::{AdminApi, AdminContext, AdminHost, AdminRequest, Plan};
pub use relay::relay;
