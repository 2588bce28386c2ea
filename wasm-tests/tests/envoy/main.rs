//! The built module on a real Envoy. One binary, with a module for each topic, so that all share one Envoy.

mod harness;
mod istio;
mod sockets;
