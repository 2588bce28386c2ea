//! Handles what needs the store: management requests, and filters' polls and intents.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result};
use postern_engine::tools::{AdminApi, AdminRequest, Caller, CleanPath, HostIo, Logged, Mode, ModelTools, collection};
use postern_engine::{Authorizer, Command, Config, Denial, Event, Exchange, Reason, Request, Response, Side, Url};
use serde_json::json;

use super::budget::Buffer;
use super::health::StoreHealth;
use super::host::{Host, RESPONSE_TIMEOUT};
use super::intents::Schedule;
use super::mirror::Mirror;
use super::platform::ServerPlatform;
use crate::console::log;
use crate::store::{self, Store, StoreError, Transaction};

pub enum StoreRequest {
    Manage { head: Request, body: Buffer },
    Changes { cursor: String },
    Intent(Buffer),
    Effects(Buffer),
}

pub struct StoreService {
    pub authorizer: Rc<Authorizer>,
    /// This server, as filters know it.
    pub url: Url,
    pub api: Rc<dyn AdminApi>,
    pub store: RefCell<Store>,
    pub mirror: RefCell<Mirror>,
    pub health: Arc<StoreHealth>,
    pub schedule: RefCell<Schedule>,
}

impl StoreService {
    pub fn open(mut config: Config, location: &str, health: Arc<StoreHealth>) -> Result<Self> {
        let (model, settings) = (config.policy.model, config.store.take().context("the configuration has no `store`")?);
        let tools = Rc::<dyn ModelTools>::from(config.tools(model));
        let api = tools.clone().admin_api().with_context(|| format!("the model `{model}` stores no rules"))?;
        // The gateway has seen to TLS and has logged its decision, and the server never only audits.
        (config.force_https, config.log.decisions, config.mode) = (false, Logged::None, Mode::Enforce);
        let authorizer = Authorizer::with_tools(tools, config, Rc::new(ServerPlatform::default()))?;
        let (store, _) = Store::open(location, false)?;
        let (url, name) = (settings.url.clone(), collection(model, settings.name()));
        let mirror = Mirror::new(name, api.clone(), settings).into();
        let service = Self { authorizer, url, api, store: store.into(), mirror, health, schedule: RefCell::default() };
        match service.read(Mirror::catch_up) {
            // The operator can mend this while the server runs.
            Ok(()) | Err(StoreError::Replaced) => Ok(service),
            Err(error) => Err(error.into()),
        }
    }

    /// Lets the log and `/health` tell of the outcome.
    pub fn read<T>(&self, work: impl FnOnce(&mut Mirror, &mut Transaction) -> store::Result<T>) -> store::Result<T> {
        let mirror = &mut self.mirror.borrow_mut();
        let outcome = self.store.borrow_mut().read(|transaction| work(mirror, transaction));
        self.health.after_read(outcome, mirror.origin.clone())
    }

    /// A management request gets its error as a response, in its model's form.
    pub async fn handle(&self, request: StoreRequest, io: &HostIo) -> Result<Response, Denial> {
        Ok(match request {
            StoreRequest::Manage { head, body } => {
                let host = &Host::new(self, io, RESPONSE_TIMEOUT.as_secs_f64());
                self.manage(head, body.as_ref(), host).await.unwrap_or_else(|denial| self.authorizer.reply(&denial))
            }
            StoreRequest::Intent(intent) => Response::json(200, &json!(self.open_intent(intent.as_ref(), io).await?)),
            StoreRequest::Effects(intent) => {
                self.close_intent(intent.as_ref(), io).await?;
                Response::json(200, &json!({}))
            }
            StoreRequest::Changes { cursor } => {
                let page = self.read(|mirror, transaction| mirror.page(&cursor, transaction))?;
                Response::new(200, "application/json", serde_json::to_vec(&page).map_err(StoreError::other)?)
            }
        })
    }

    async fn manage(&self, head: Request, body: &[u8], host: &Host<'_>) -> Result<Response, Denial> {
        let (path, caller) = match self.authorize(&head, host.io).await {
            Ok(authorized) => authorized,
            Err(local_reply) => return Ok(local_reply),
        };
        let request = AdminRequest { head: &head, path: &path, caller: &caller, body };
        let mut response = host.run(async |cx| self.api.handle(&request, cx).await).await?;
        if request.head.method != "GET" && response.status < 300 {
            let (method, subject) = (&request.head.method, caller.qualified_subject().unwrap_or_default());
            let place = response.headers.text("location").map_or_else(|| path.to_string(), str::to_owned);
            log("changed", format_args!("{method} {place} by {subject}"), &[("subject", subject.into())]);
        }
        response.headers.push("cache-control", "no-store");
        Ok(response)
    }

    /// Puts a request through the filter's checks, as a proxy would whose route leads to the store.
    async fn authorize(&self, head: &Request, io: &HostIo) -> Result<(CleanPath, Rc<Caller>), Response> {
        let not_found = || self.authorizer.reply(&Reason::NotFound.because("this server has no such path"));
        if !self.authorizer.manages(head) {
            return Err(not_found());
        }
        let (mut exchange, mut is_routed_here) = (Exchange::new(&self.authorizer), false);
        exchange.handle(Event::Request { head: head.clone(), headers_unreadable: false });
        loop {
            match exchange.next_command() {
                Some(Command::EditHeaders(..)) => {}
                Some(Command::Call(call)) => exchange.handle(Event::CallResult(io.call(*call).await)),
                Some(Command::CheckRoute(_)) => {
                    is_routed_here = true;
                    exchange.handle(Event::Route(true));
                }
                Some(Command::Respond(local_reply)) => return Err(local_reply),
                Some(Command::Pass(Side::Request)) if is_routed_here => {
                    return exchange.decision().and_then(|it| it.path.zip(it.caller)).ok_or_else(not_found);
                }
                None if exchange.wake_at().is_some() => {
                    io.next_tick().await;
                    exchange.handle(Event::Wake);
                }
                // The first policy has come meanwhile, and has its management API elsewhere.
                _ => return Err(not_found()),
            }
        }
    }
}

/// The cause goes only to the log.
impl From<StoreError> for Denial {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Full(_) => Reason::StoreFull.because("the rule store's disk is full, so nothing was changed"),
            StoreError::Replaced => Reason::StoreUnavailable.because(error.to_string()),
            StoreError::Other(_) => {
                Reason::StoreUnavailable.because("the rule store's database cannot be read or written")
            }
        }
    }
}
