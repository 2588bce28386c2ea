//! Makes a worker from a configuration's text, in steps that can be put off.

use std::cell::RefCell;
use std::mem;
use std::rc::Rc;

use postern_engine::Authorizer;
use postern_engine::authorizer::config::{Config, HostName};
use postern_engine::base::platform::Level;

use crate::host::{self, Callback};
use crate::platform::{ProxyPlatform, log};
use crate::worker::Worker;

const NO_SHARED_MEMORY: &str = "`shared_memory` needs `nginx_wasm_shm_kv` in kong.conf";

pub struct Loader {
    /// The proxy that really runs the module, whatever the configuration says.
    proxy: HostName,
    stage: RefCell<Stage>,
}

enum Stage {
    Unread(Vec<u8>),
    /// The proxy has not yet shown that it has the shared memory which the configuration asks for.
    Waiting {
        config: Box<Config>,
        is_reported: bool,
    },
    Loaded(Rc<Worker>),
    Refused,
}

impl Loader {
    pub fn new(proxy: HostName, text: Vec<u8>) -> Self {
        Self { proxy, stage: RefCell::new(Stage::Unread(text)) }
    }

    /// Loads as far as it can. `None` means that every request must be refused.
    pub fn worker(&self, callback: Callback) -> Option<Rc<Worker>> {
        let mut stage = self.stage.borrow_mut();
        if let Stage::Unread(_) | Stage::Waiting { .. } = *stage {
            *stage = self.advance(mem::replace(&mut stage, Stage::Refused), callback).unwrap_or_else(|cause| {
                log(Level::Error, &format!("postern: {cause}"));
                Stage::Refused
            });
        }
        match &*stage {
            Stage::Loaded(worker) => Some(worker.clone()),
            _ => None,
        }
    }

    fn advance(&self, stage: Stage, callback: Callback) -> Result<Stage, String> {
        let (config, is_reported) = match stage {
            Stage::Unread(text) => (Box::new(self.parse(&text)?), false),
            Stage::Waiting { config, is_reported } => (config, is_reported),
            Stage::Loaded(_) | Stage::Refused => return Ok(stage),
        };
        if config.shared_memory == Some(true) {
            match host::named(self.proxy).find_shared_memory(callback) {
                Some(true) => {}
                Some(false) if !is_reported => {
                    log(Level::Error, &format!("postern: the configuration is refused: {NO_SHARED_MEMORY}"));
                    return Ok(Stage::Waiting { config, is_reported: true });
                }
                Some(false) | None => return Ok(Stage::Waiting { config, is_reported }),
            }
        }
        let host = host::named(config.host.unwrap_or(self.proxy));
        let platform = Rc::new(ProxyPlatform::new(host, &config));
        let authorizer = Authorizer::new(*config, platform.clone()).map_err(|fault| fault.to_string())?;
        Ok(Stage::Loaded(Rc::new(Worker { authorizer, host, platform, streams: RefCell::default() })))
    }

    fn parse(&self, text: &[u8]) -> Result<Config, String> {
        let (config, warnings) =
            Config::parse(text).map_err(|found| format!("the configuration is refused: {found}"))?;
        warnings.iter().for_each(|warning| log(Level::Warn, &format!("postern: the configuration: {warning}")));
        // What is safe on Envoy lets requests and headers through on Kong.
        if (self.proxy, config.host) == (HostName::Kong, Some(HostName::Envoy)) {
            return Err("the configuration is refused: it has `host: envoy`, but the proxy is Kong".into());
        }
        Ok(config)
    }
}
