//! The proxy-wasm adapter: the only code that calls the host. It translates, and decides nothing.

mod call;
mod host;
mod platform;
mod root;
mod stream;
mod wasi;

use proxy_wasm::traits::RootContext;
use proxy_wasm::types::LogLevel;

proxy_wasm::main! {{
    // This also installs the hook that logs a panic.
    proxy_wasm::set_log_level(LogLevel::Info);
    proxy_wasm::set_root_context(|id| -> Box<dyn RootContext> { Box::new(root::Root::new(id)) });
}}
