//! The built module on a real Envoy. One binary, with a module for each topic, so that all share one Envoy.

mod audit;
mod bodies;
mod deephub;
mod fixtures;
mod glewlwyd;
mod harness;
mod headers;
mod imports;
mod istio;
mod key_fetching;
mod key_sets;
mod lists;
mod loading;
mod monitoring;
mod paths;
mod polling;
mod roles;
mod sockets;
mod steady_traffic;
mod tokens;
