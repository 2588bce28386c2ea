//! One nginx worker: a single instance of the module, which a trap replaces and a crash ends.

use std::collections::HashMap;
use std::time::{Duration, Instant};
use std::{io, mem};

use wasmi::{Engine, Error, Instance, Linker, Module, Store, Val};

use super::calls::{Answer, Call};
use super::imports::linker;
use super::state::{Exchange, State, Step};
use crate::{CRASH_MARK, Setup, TRAP_MARK};

/// The runtime takes a checksum of the configuration, so any number can be a root's.
const ROOT: u32 = 0x9136_e463;

pub struct Worker {
    module: Module,
    linker: Linker<State>,
    store: Store<State>,
    /// Absent after a trap, until the next callback makes another.
    instance: Option<Instance>,
    instances_made: u32,
    crashed: bool,
    contexts_made: u32,
}

/// A context of the module, and the instance that knows it.
#[derive(Clone, Copy)]
pub struct Context {
    id: u32,
    instance: u32,
    /// After a trap in one of its callbacks, a context gets no others.
    trapped: bool,
}

/// What a callback did.
pub struct Done {
    pub paused: bool,
    pub calls: Vec<Call>,
}

impl Worker {
    pub fn start(setup: &Setup) -> Result<Self, String> {
        let engine = Engine::default();
        let module = Module::new(&engine, &setup.host.module).map_err(|error| error.to_string())?;
        let shared = setup.host.shared_zone.then(HashMap::new);
        let store = Store::new(&engine, State { config: setup.config.clone().into(), shared, ..State::default() });
        let linker = linker(&engine);
        let mut worker =
            Self { module, linker, store, instance: None, instances_made: 0, crashed: false, contexts_made: 0 };
        match worker.instance() {
            Ok(_) => Ok(worker),
            Err(error) => Err(format!("{}{error}", worker.log())),
        }
    }

    pub fn log(&self) -> String {
        self.store.data().log.clone()
    }

    pub fn root(&self) -> Context {
        Context { id: ROOT, instance: self.instances_made, trapped: false }
    }

    /// The module learns of it with its first callback.
    pub fn new_context(&mut self) -> Context {
        self.contexts_made += 1;
        Context { id: self.contexts_made, instance: 0, trapped: false }
    }

    /// Takes one timer that is due, and sets it again.
    pub fn tick_is_due(&mut self) -> bool {
        let state = self.store.data_mut();
        let Some(due) = state.timers.iter().position(|timer| *timer <= Instant::now()) else { return false };
        state.timers.swap_remove(due);
        if !state.tick_period.is_zero() {
            state.timers.push(Instant::now() + state.tick_period);
        }
        true
    }

    /// Runs a callback, whose first argument is the context. `None` is a trap, and an error the worker's death.
    pub fn call(
        &mut self,
        context: &mut Context,
        exchange: &mut Option<Exchange>,
        step: Step,
        arguments: &[usize],
    ) -> io::Result<Option<Done>> {
        if self.crashed {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        if context.trapped {
            return Ok(None);
        }
        let result = self.instance().and_then(|instance| {
            mem::swap(&mut self.store.data_mut().exchange, exchange);
            let result = self.enter(instance, context, step, arguments);
            mem::swap(&mut self.store.data_mut().exchange, exchange);
            result
        });
        let calls = mem::take(&mut self.store.data_mut().calls);
        if let Some(why) = self.store.data_mut().crash.take() {
            return Err(self.crash(why));
        }
        match result {
            Ok(action) => Ok(Some(Done { paused: action == 1, calls })),
            Err(error) => {
                self.store.data_mut().log.push_str(&format!("[error] {TRAP_MARK} in {step:?}: {error}\n"));
                self.instance = None;
                context.trapped = true;
                Ok(None)
            }
        }
    }

    /// Like [`Self::call`], for the response to a call that `context` made.
    pub fn answer(
        &mut self,
        context: &mut Context,
        exchange: &mut Option<Exchange>,
        answer: Answer,
    ) -> io::Result<Option<Done>> {
        if self.instance.is_none() || context.instance != self.instances_made {
            return Err(self.crash("a call outlived its instance"));
        }
        let arguments = [answer.token as usize, answer.headers.0.len(), answer.body.len(), 0];
        self.store.data_mut().answer = Some(answer);
        let done = self.call(context, exchange, Step::CallResponse, &arguments);
        self.store.data_mut().answer = None;
        done
    }

    /// From now on every connection is dropped.
    pub fn crash(&mut self, why: &str) -> io::Error {
        self.store.data_mut().log.push_str(&format!("[alert] {CRASH_MARK}: {why}\n"));
        self.crashed = true;
        io::ErrorKind::ConnectionAborted.into()
    }

    fn instance(&mut self) -> Result<Instance, Error> {
        if let Some(instance) = self.instance {
            return Ok(instance);
        }
        let instance = self.linker.instantiate_and_start(&mut self.store, &self.module)?;
        let state = self.store.data_mut();
        (state.step, state.tick_period) = (Step::Configure, Duration::ZERO);
        let config_bytes = state.config.len() as u32;
        self.export(instance, "_initialize", &[])?;
        self.export(instance, "proxy_on_context_create", &[ROOT, 0])?;
        for (callback, size) in [("proxy_on_vm_start", 0), ("proxy_on_configure", config_bytes)] {
            if self.export(instance, callback, &[ROOT, size])? == 0 {
                return Err(Error::new(format!("{callback} failed")));
            }
        }
        self.instances_made += 1;
        Ok(*self.instance.insert(instance))
    }

    fn enter(&mut self, instance: Instance, context: &mut Context, step: Step, rest: &[usize]) -> Result<i32, Error> {
        // A request that outlives an instance goes on in the next, which has seen nothing of it.
        if mem::replace(&mut context.instance, self.instances_made) != self.instances_made && context.id != ROOT {
            self.export(instance, "proxy_on_context_create", &[context.id, ROOT])?;
        }
        self.store.data_mut().step = step;
        let id = if step == Step::CallResponse { ROOT } else { context.id };
        let arguments: Vec<u32> = [id].into_iter().chain(rest.iter().map(|number| *number as u32)).collect();
        let callbacks: &[&str] = match step {
            Step::Configure => &[],
            Step::Tick => &["proxy_on_tick"],
            Step::RequestHeaders => &["proxy_on_request_headers"],
            Step::RequestBody => &["proxy_on_request_body"],
            Step::CallResponse => &["proxy_on_http_call_response"],
            Step::ResponseHeaders => &["proxy_on_response_headers"],
            Step::ResponseBody => &["proxy_on_response_body"],
            Step::Log => &["proxy_on_done", "proxy_on_log", "proxy_on_delete"],
        };
        callbacks.iter().try_fold(0, |_, callback| self.export(instance, callback, &arguments))
    }

    fn export(&mut self, instance: Instance, name: &str, arguments: &[u32]) -> Result<i32, Error> {
        let Some(function) = instance.get_func(&self.store, name) else { return Ok(0) };
        let arguments: Vec<Val> = arguments.iter().map(|number| Val::I32(*number as i32)).collect();
        let mut results = vec![Val::I32(0); function.ty(&self.store).results().len()];
        function.call(&mut self.store, &arguments, &mut results)?;
        Ok(results.first().and_then(Val::i32).unwrap_or(0))
    }
}
