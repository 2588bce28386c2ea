//! Postern's decisions. The filter, the `postern` command and the tests all drive this one engine.
//!
//! It opens no socket and reads no clock. It borrows the time, a log and shared memory from a [`Platform`], and
//! whatever must be fetched comes back as a [`Command`]. Start at [`Authorizer`] and [`Exchange`].

#[cfg(all(test, target_arch = "wasm32"))]
#[macro_use(test)]
extern crate postern_wasm32_test;

pub mod authorizer;
pub mod authz;
pub mod base;
pub mod identity;
pub mod jose;
pub mod models;
pub mod rules;
pub mod stream;
pub mod sync;
#[cfg(test)]
mod testing;

pub use authorizer::Authorizer;
pub use authorizer::exchange::{Backlog, Command, Decision, Event, Exchange, Interest, Side};
pub use authz::{Obligation, Permit, RequestContext};
pub use base::denial::{Denial, Reason, Rule};
pub use base::platform::Platform;
pub use base::time::Time;
