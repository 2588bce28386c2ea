//! Two hosts that behave as Kong 3.9 does, for the harness in `wasm-tests/`.
//!
//! One is an nginx with Kong's runtime, given in `POSTERN_NGINX`. The other needs nothing, and so also runs in CI.

mod nginx;
mod strict;

use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs, thread};

use postern_wasm_tests::{Gateway, Guarded, Host, Request, Response, module_path};

use self::nginx::Nginx;
use self::strict::{Route, StrictHost};

/// What the log says of a trap, and of a worker's death.
const TRAP_MARK: &str = "error while executing";
const CRASH_MARK: &str = "the worker died";

/// What the log says when `on_configure` has failed or trapped.
const FAILURE_MARK: &str = "failed initializing";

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
    resolves_services: bool,
}

impl OnKong {
    /// The strict host alone, for what Kong does and its bare runtime does not.
    pub fn strict() -> Self {
        Self {
            nginx: None,
            module: fs::read(module_path()).unwrap(),
            shared_zone: false,
            body_buffer_bytes: 1 << 20,
            may_fail: false,
            hides_framing: false,
            resolves_services: true,
        }
    }

    /// The strict host, showing a chunked request as the runtime shows one that came over HTTP/2 without a length.
    pub fn as_over_http2() -> Self {
        Self { hides_framing: true, ..Self::strict() }
    }

    /// The strict host, with a service whose name does not resolve.
    pub fn without_dns() -> Self {
        Self { resolves_services: false, ..Self::strict() }
    }

    /// One worker of the strict host with a service for each configuration. As Kong does, it starts whatever they are.
    pub fn services<const N: usize>(&self, configs: [&str; N]) -> [Guarded<Kong>; N] {
        let host = Arc::new(StrictHost::start(self, &configs).unwrap());
        std::array::from_fn(|root| Guarded::behind(|service| self.route(&host, root, service.port())))
    }

    /// Lets the built module trap.
    pub fn may_trap(&self) -> Self {
        Self { may_fail: true, ..self.clone() }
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

    fn route(&self, host: &Arc<StrictHost>, root: usize, service_port: u16) -> Kong {
        let port = host.listen(Route { root, service_port });
        Kong { runtime: Runtime::Strict(host.clone(), port), may_fail: self.may_fail }
    }
}

impl Host for OnKong {
    type Gateway = Kong;

    fn serve(&self, config: &str, service_port: u16) -> Result<Kong, String> {
        if let Some(program) = &self.nginx {
            let nginx = Nginx::start(program, &Setup { host: self.clone(), config: config.into(), service_port })?;
            return Ok(Kong { runtime: Runtime::Real(nginx), may_fail: self.may_fail });
        }
        let host = Arc::new(StrictHost::start(self, &[config])?);
        if host.log().contains(FAILURE_MARK) { Err(host.log()) } else { Ok(self.route(&host, 0, service_port)) }
    }
}

/// One service, with its configuration of the filter, on one worker.
pub struct Kong {
    runtime: Runtime,
    may_fail: bool,
}

impl Kong {
    pub fn port(&self) -> u16 {
        match &self.runtime {
            Runtime::Real(nginx) => nginx.port,
            Runtime::Strict(_, port) => *port,
        }
    }

    /// The metrics as Kong's Prometheus plugin writes them. Only on the strict host.
    pub fn scrape(&self) -> String {
        match &self.runtime {
            Runtime::Real(_) => panic!("the bare runtime has no Prometheus plugin"),
            Runtime::Strict(host, _) => host.scrape(),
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
            Runtime::Strict(host, _) => host.log(),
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
    Strict(Arc<StrictHost>, u16),
}

struct Setup {
    host: OnKong,
    config: String,
    service_port: u16,
}
