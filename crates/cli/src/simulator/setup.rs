//! Makes the authorizer of a simulator: the configured one, with files in place of the servers that it would follow.

use std::rc::Rc;
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow};
use postern_engine::tools::{HostRequest, HostResponse, Mode, Offline, Page, StoreConfig, collection};
use postern_engine::{Authorizer, CallError, Response, Url};
use serde_json::value::to_raw_value;

use crate::policy::PolicyFile;
use crate::settings::Settings;
use crate::store::transfer::Export;
use postern_engine::tools::ModelTools;

type Started = (Rc<Offline>, Rc<Authorizer>, Rc<dyn ModelTools>);

pub fn start(file: &PolicyFile, settings: &Settings, stored: Option<&Export>) -> Result<Started> {
    let (mut config, nowhere) =
        (settings.config().clone(), "http://broker".parse::<Url>().map_err(|cause| anyhow!(cause))?);
    (config.mode, config.policy.model) = (Mode::Enforce, file.model);
    (config.policy.inline, config.policy.url) = (Some(file.document.text.clone()), None);
    let mut tools = config.tools(file.model);
    tools.go_offline(&nowhere);
    let tools = Rc::<dyn ModelTools>::from(tools);
    let store = config.store.take().unwrap_or(StoreConfig {
        url: nowhere,
        credential: String::new(),
        name: None,
        poll_seconds: None,
        record_bytes: None,
        owner_bytes: None,
        total_bytes: None,
    });
    let pages = stored.map(|export| pages(export, &collection(file.model, store.name()))).transpose()?;
    config.store = pages.as_ref().map(|_| store);
    let platform = Rc::new(Offline::at(SystemTime::now().into()));
    let authorizer = Authorizer::with_tools(tools.clone(), config, platform.clone())
        .map_err(|error| file.compile(settings.config()).err().map_or_else(|| anyhow!("{error}"), Into::into))?;
    let mut pages = pages.into_iter().flatten();
    for task in authorizer.config.store.iter().flat_map(|_| authorizer.tick()) {
        task.finish(|request| match request {
            HostRequest::Call(call) if call.url.target.contains("/changes?") => {
                HostResponse::Call(pages.next().ok_or(CallError::NoResponse))
            }
            _ => HostResponse::Call(Err(CallError::NoResponse)),
        });
    }
    Ok((platform, authorizer, tools))
}

/// As a server would send them.
fn pages(export: &Export, collection: &str) -> Result<Vec<Response>> {
    let records =
        export.collections.get(collection).with_context(|| format!("the export has no rules of {collection}"))?;
    let changes = records.iter().map(|(key, value)| Ok(vec![(key.clone(), Some(to_raw_value(value)?))]));
    let pages = changes.chain([Ok(Vec::new())]).enumerate().map(|(number, changes): (_, Result<_>)| {
        let (fresh, complete) = (number == 0, number == records.len());
        let page = Page { fresh, complete, cursor: number.to_string(), changes: changes?, ..Page::default() };
        Ok(Response::new(200, "application/json", serde_json::to_vec(&page)?))
    });
    pages.collect()
}
