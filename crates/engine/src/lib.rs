//! Postern's decisions. The filter, the `postern` command and the tests all drive this one engine.
//!
//! It opens no socket and reads no clock. It borrows the time, a log and shared memory from a [`Platform`], and
//! whatever must be fetched comes back as a [`job::Want`]. Start at [`Gate`] and [`Inquiry`].

#[cfg(all(test, target_arch = "wasm32"))]
#[macro_use(test)]
extern crate postern_wasm32_test;

pub mod answer;
pub mod budget;
pub mod bundle;
pub mod config;
mod decision;
pub mod diagnostic;
pub mod feed;
pub mod gate;
pub mod http;
pub mod job;
pub mod jose;
pub mod json;
pub mod model;
pub mod ngsi;
pub mod platform;
pub mod socket;
pub mod store;
#[cfg(test)]
mod testing;
pub mod text;
mod time;
pub mod token;
pub mod yaml;

pub use decision::{Denial, Permit, Reason, Rule, Then};
pub use gate::{Gate, Inquiry};
pub use platform::Platform;
pub use time::Time;
