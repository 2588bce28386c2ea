//! Modules that decide nothing, to show what Envoy's own side of each step costs.

use std::fs;

use postern_wasm_tests::Envoy;
use postern_wasm_tests::envoy::Listener;
use postern_wasm_tests::envoy::resources::extension;
use serde_json::json;

use crate::peers;

/// Each does what those before it do.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Probe {
    Idle,
    ListsHeaders,
    SetsSubject,
    ReadsResponses,
}

/// It has the callbacks that the SDK exports, and gives the host the same memory every time.
const MODULE: &str = r#"(module
  (import "env" "proxy_get_header_map_pairs" (func $list (param i32 i32 i32) (result i32)))
  (import "env" "proxy_replace_header_map_value" (func $set (param i32 i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_get_buffer_bytes" (func $read (param i32 i32 i32 i32 i32) (result i32)))
  (memory (export "memory") 32)
  (data (i32.const 16) "x-postern-subject5f0c2a1e-7d43-4b0e-9a55-000000000000")
  (func (export "proxy_abi_version_0_2_1"))
  (func (export "malloc") (param i32) (result i32) (i32.const 1024))
  (func (export "proxy_on_context_create") (param i32 i32))
  (func (export "proxy_on_request_headers") (param i32 i32 i32) (result i32) LIST SET (i32.const 0))
  (func (export "proxy_on_response_headers") (param i32 i32 i32) (result i32) (i32.const 0))
  (func (export "proxy_on_response_body") (param i32 i32 i32) (result i32) READ (i32.const 0))
  (func (export "proxy_on_done") (param i32) (result i32) (i32.const 1))
  (func (export "proxy_on_log") (param i32))
  (func (export "proxy_on_delete") (param i32)))"#;

const STEPS: [(&str, Probe, &str); 3] = [
    ("LIST", Probe::ListsHeaders, "$list (i32.const 0) (i32.const 0) (i32.const 4)"),
    ("SET", Probe::SetsSubject, "$set (i32.const 0) (i32.const 16) (i32.const 17) (i32.const 33) (i32.const 36)"),
    ("READ", Probe::ReadsResponses, "$read (i32.const 1) (i32.const 0) (local.get 1) (i32.const 0) (i32.const 4)"),
];

impl Probe {
    pub fn listen(self, envoy: &Envoy, upstream: u16) -> Listener {
        let text = STEPS.iter().fold(MODULE.to_owned(), |text, (mark, step, call)| {
            text.replace(mark, &if self >= *step { format!("(drop (call {call}))") } else { String::new() })
        });
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, wat::parse_str(text).unwrap()).unwrap();
        let vm = json!({ "runtime": "envoy.wasm.runtime.v8", "code": { "local": { "filename": file.path() } } });
        let filter = extension("probe", "filters.http.wasm.v3.Wasm", json!({ "config": { "vm_config": vm } }));
        peers::listen(envoy, upstream, vec![filter], None)
    }
}
