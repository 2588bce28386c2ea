//! Imported with `#[macro_use]`, this takes the place of the built-in `#[test]` in a whole crate.
#![cfg(target_arch = "wasm32")]

pub use wasm_bindgen_test::wasm_bindgen_test as test;
