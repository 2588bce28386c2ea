//! What every other folder builds on: time, text, YAML, JSON, HTTP, denials, tasks and the platform.

pub mod budget;
pub mod denial;
pub mod diagnostic;
pub mod http;
pub mod json;
pub mod limits;
pub mod platform;
pub mod task;
pub mod text;
pub mod time;
pub mod yaml;
