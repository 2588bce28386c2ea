//! Two hosts that behave as Kong 3.9 does, for the harness in `wasm-tests/`.
//!
//! One is an nginx with Kong's runtime, given in `POSTERN_NGINX`. The other needs nothing, and so also runs in CI.

mod nginx;
mod strict;

use std::path::PathBuf;
use std::{env, fs, thread};

use postern_wasm_tests::{Gateway, Host, Request, Response, module_path};

use self::nginx::Nginx;
use self::strict::StrictHost;

/// What the log says of a trap, and of a worker's death.
const TRAP_MARK: &str = "error while executing";
const CRASH_MARK: &str = "the worker died";

/// Runs `test` on the strict host, and then on Kong's real runtime if there is one.
pub fn each_host(test: impl Fn(&OnKong)) {
    let strict = OnKong::strict();
    println!("on the strict host");
    test(&strict);
    let Some(nginx) = env::var_os("POSTERN_NGINX").filter(|path| !path.is_empty()) else {
        return println!("skipped on Kong's runtime: POSTERN_NGINX is not set");
    };
    println!("on Kong's runtime");
    test(&OnKong { nginx: Some(nginx.into()), ..strict });
}

/// A host and its settings. By default it runs the built module, and any trap or crash fails the test.
#[derive(Clone)]
pub struct OnKong {
    nginx: Option<PathBuf>,
    module: Vec<u8>,
    shared_zone: bool,
    body_buffer_bytes: usize,
    may_fail: bool,
    hides_framing: bool,
}

impl OnKong {
    fn strict() -> Self {
        Self {
            nginx: None,
            module: fs::read(module_path()).unwrap(),
            shared_zone: false,
            body_buffer_bytes: 1 << 20,
            may_fail: false,
            hides_framing: false,
        }
    }

    /// The strict host, showing a chunked request as the runtime shows one that came over HTTP/2 without a length.
    pub fn as_over_http2() -> Self {
        Self { hides_framing: true, ..Self::strict() }
    }

    /// Runs another module, which may trap and crash the worker.
    pub fn module(&self, module: Vec<u8>) -> Self {
        Self { module, may_fail: true, ..self.clone() }
    }

    /// Declares a `shm_kv` zone.
    pub fn shared_zone(&self) -> Self {
        Self { shared_zone: true, ..self.clone() }
    }

    /// Sets `client_body_buffer_size`, which is 1 MiB by default, as in `kong/kong.conf`.
    pub fn body_buffer(&self, bytes: usize) -> Self {
        Self { body_buffer_bytes: bytes, ..self.clone() }
    }
}

impl Host for OnKong {
    type Gateway = Kong;

    fn serve(&self, config: &str, service_port: u16) -> Result<Kong, String> {
        let setup = Setup { host: self.clone(), config: config.into(), service_port };
        let runtime = match &self.nginx {
            Some(program) => Runtime::Real(Nginx::start(program, &setup)?),
            None => Runtime::Strict(StrictHost::start(&setup)?),
        };
        Ok(Kong { runtime, may_fail: self.may_fail })
    }
}

/// One worker with one configuration.
pub struct Kong {
    runtime: Runtime,
    may_fail: bool,
}

impl Kong {
    pub fn port(&self) -> u16 {
        match &self.runtime {
            Runtime::Real(nginx) => nginx.port,
            Runtime::Strict(host) => host.port,
        }
    }

    pub fn has_trapped(&self) -> bool {
        self.log().contains(TRAP_MARK)
    }

    pub fn has_crashed(&self) -> bool {
        self.log().contains(CRASH_MARK)
    }
}

impl Gateway for Kong {
    fn send(&self, request: &Request) -> Response {
        request.send(self.port())
    }

    fn log(&self) -> String {
        match &self.runtime {
            Runtime::Real(nginx) => nginx.log(),
            Runtime::Strict(host) => host.log(),
        }
    }

    fn holds_request_headers(&self) -> bool {
        true
    }

    fn cuts_answers_off(&self) -> bool {
        false
    }

    fn holds_response_headers(&self) -> bool {
        false
    }
}

impl Drop for Kong {
    fn drop(&mut self) {
        if !self.may_fail && !thread::panicking() {
            assert!(!self.has_trapped() && !self.has_crashed(), "the module trapped or crashed:\n{}", self.log());
        }
    }
}

enum Runtime {
    Real(Nginx),
    Strict(StrictHost),
}

#[derive(Clone)]
struct Setup {
    host: OnKong,
    config: String,
    service_port: u16,
}
