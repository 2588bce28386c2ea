//! What the module asks of its host.

use postern_wasm_tests::module_path;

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
    const IMPORT_SECTION: usize = 2;
    const FUNCTION: usize = 0;
    let mut rest = module.strip_prefix(b"\0asm\x01\0\0\0").expect("a WebAssembly module");
    while number(&mut rest) != IMPORT_SECTION {
        bytes(&mut rest);
    }
    let section = &mut bytes(&mut rest);
    let count = number(section);
    let import = |_| {
        let name = [bytes(section), bytes(section)].map(String::from_utf8_lossy).join(".");
        assert_eq!(number(section), FUNCTION, "{name} is no function");
        let _signature = number(section);
        name
    };
    (0..count).map(import).collect()
}

fn bytes<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let length = number(rest);
    rest.split_off(..length).unwrap()
}

/// Reads an unsigned LEB128 number.
fn number(rest: &mut &[u8]) -> usize {
    let length = rest.iter().position(|byte| byte & 0x80 == 0).unwrap() + 1;
    rest.split_off(..length).unwrap().iter().rfold(0, |number, byte| number << 7 | usize::from(byte & 0x7f))
}
