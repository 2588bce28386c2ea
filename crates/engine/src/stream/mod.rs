//! Reads and filters bytes as they pass: the items of a list or of a socket message, and WebSocket frames.

mod carry;
mod envelope;
mod filter;
pub mod frame;
mod item;
mod mask;
mod message;
#[cfg(test)]
mod tests;
mod walk;

pub use envelope::Envelope;
pub use filter::{ItemAction, ItemFilter, ItemLimits, ItemPolicy, Tally};
pub use item::{Item, Shape, published_items};
pub use message::{MessageFilter, MessagePolicy, PayloadAction};
