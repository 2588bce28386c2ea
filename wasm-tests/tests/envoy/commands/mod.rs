//! What the `postern` command writes and serves, on Envoy. The command's other tests are in `crates/cli/tests`.

mod bundles;
mod init;
mod shipped;

pub use postern_wasm_tests::Folder;
use postern_wasm_tests::{assert_says, outcome};
