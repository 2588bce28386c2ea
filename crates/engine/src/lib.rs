//! Decides requests.

pub mod json;
