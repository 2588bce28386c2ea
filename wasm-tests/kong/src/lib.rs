//! Two hosts that behave as Kong 3.9 does, for the harness in `wasm-tests/`.
