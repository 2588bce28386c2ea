//! WebSockets, with tungstenite as the client and as the hub.

mod buffers;
mod cases;
mod costs;
mod events;
mod frames;
mod lifetime;
mod order;
mod upgrades;
