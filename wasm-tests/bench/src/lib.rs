//! What the benchmark and the stress run share. They read `/proc`, so they run on Linux only.

pub mod meter;
pub mod sockets;
pub mod upstream;
pub mod workload;
