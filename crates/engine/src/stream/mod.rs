//! Reads and filters bytes as they pass: the items of a list or of a socket message, and WebSocket frames.

mod batch;
mod envelope;
mod filter;
pub mod frame;
mod item;
mod mask;
mod message;
mod partial;
mod policy;
#[cfg(test)]
mod tests;
mod writer;

pub use envelope::Envelope;
pub use filter::{ItemFilter, ItemLimits, Tally};
pub use item::{Item, Shape, published_items};
pub use message::{MessageFilter, MessagePolicy, PayloadAction};
pub use policy::{ItemAction, ItemPolicy};
