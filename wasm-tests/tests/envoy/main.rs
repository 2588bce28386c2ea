//! The built module on a real Envoy. One binary, with a module for each topic, so that all share one Envoy.

mod audit;
mod bodies;
mod commands;
mod deephub;
mod demo;
mod fixtures;
mod glewlwyd;
mod harness;
mod headers;
mod imports;
mod ishare;
mod istio;
mod key_fetching;
mod key_sets;
mod lists;
mod loading;
mod monitoring;
mod orchestra;
mod paths;
mod polling;
mod roles;
mod sockets;
mod steady_traffic;
mod stellio;
mod store;
mod tokens;
