//! The proxy-wasm adapter: the only code that calls the host. It translates, and decides nothing.

mod abi;
mod call;
mod host;
mod platform;
mod root;
mod stream;

#[cfg(target_arch = "wasm32")]
#[global_allocator]
static ALLOCATOR: talc::wasm::WasmDynamicTalc = talc::wasm::new_wasm_dynamic_allocator();

proxy_wasm::main! {{
    // This also installs the hook that logs a panic.
    proxy_wasm::set_log_level(proxy_wasm::types::LogLevel::Info);
    proxy_wasm::set_root_context(|id| Box::new(root::Root::new(id)));
}}
