//! What the module asks of its host.

use postern_wasm_tests::module_path;
use wasmparser::{Parser, Payload, TypeRef};

/// The proxy-wasm ABI lists these among its host functions.
const FROM_WASI: [&str; 3] = ["environ_sizes_get", "environ_get", "random_get"];

#[test]
fn the_module_imports_only_proxy_wasm_functions() {
    let imports = imports(&std::fs::read(module_path()).unwrap());
    assert!(imports.contains(&"env.proxy_log".to_owned()), "{imports:?}");
    let is_wasi =
        |name: &str| name.strip_prefix("wasi_snapshot_preview1.").is_some_and(|name| FROM_WASI.contains(&name));
    let foreign: Vec<_> = imports.iter().filter(|name| !name.starts_with("env.proxy_") && !is_wasi(name)).collect();
    assert!(foreign.is_empty(), "Envoy would refuse {foreign:?}");
    assert!(!imports.contains(&"env.proxy_get_log_level".to_owned()), "Kong would refuse the module");
}

fn imports(module: &[u8]) -> Vec<String> {
    let mut names = Vec::new();
    for payload in Parser::new(0).parse_all(module) {
        let Payload::ImportSection(section) = payload.unwrap() else { continue };
        for import in section.into_iter().map(Result::unwrap) {
            let name = format!("{}.{}", import.module, import.name);
            assert!(matches!(import.ty, TypeRef::Func(_)), "{name} is no function");
            names.push(name);
        }
    }
    names
}
