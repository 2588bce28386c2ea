//! Reads and filters bytes as they pass: the items of a list, and WebSocket frames.

pub mod frame;
