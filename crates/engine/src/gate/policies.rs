//! The policy in force: inline at first, then the last good one from `policy.url`.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Gate, LoadFault};
use crate::bundle::PolicyDocument;
use crate::config::Config;
use crate::diagnostic::Diagnostics;
use crate::feed::{Attempt, Download, Feed, Schedule, Source, expect_ok};
use crate::http::Url;
use crate::job::{Call, Pending, Port, Step};
use crate::jose::KeySet;
use crate::model::{self, Model, ModelName, Policy};
use crate::platform::Level;
use crate::text::digest;
use crate::{Platform, Time};

/// However long the poll interval, a failing server is asked again within this.
const LONGEST_RETRY_SECONDS: f64 = 3.0;

pub struct PolicyInForce {
    pub policy: Box<dyn Policy>,
    /// A bundle's revision, or the start of a plain file's SHA-256.
    pub revision: String,
}

type Slot = Rc<RefCell<Option<Rc<PolicyInForce>>>>;

pub(super) struct Policies {
    current: Slot,
    feed: Option<Rc<Feed>>,
}

impl Policies {
    pub fn new(
        config: &Config,
        inline: Option<String>,
        model: Rc<dyn Model>,
        platform: Rc<dyn Platform>,
    ) -> Result<Self, LoadFault> {
        let loader = Loader { model, most_bytes: config.limits.policy_bytes, current: Slot::default() };
        let current = loader.current.clone();
        if let Some(text) = inline.or_else(|| (!config.policy.model.needs_policy_file()).then(|| "{}".into())) {
            let mut report = |level, line| platform.log(level, &format!("postern: the inline policy: {line}"));
            loader.load(&text, None, &mut report).map_err(LoadFault::InlinePolicy)?;
        }
        let Some(url) = config.policy.url.clone() else { return Ok(Self { current, feed: None }) };
        let interval = config.policy.poll_seconds.map_or(5.0, |seconds| seconds.0);
        // A server that hangs must not stretch the interval either.
        let timeout = interval.clamp(LONGEST_RETRY_SECONDS, 30.0).max(config.limits.call_seconds.0);
        let schedule = Schedule {
            subject: "the policy".into(),
            metric: "policy".into(),
            interval,
            longest_retry: LONGEST_RETRY_SECONDS,
            longest_fetch: timeout,
        };
        let server = PolicyServer {
            url,
            headers: config.policy.headers.clone(),
            timeout,
            model: config.policy.model,
            signers: config.policy.signers(&mut drop).map_err(LoadFault::Config)?,
            newest_revision: Cell::new(0),
            loader,
            platform: platform.clone(),
        };
        Ok(Self { current, feed: Some(Feed::new(config, schedule, server, platform)) })
    }

    pub fn current(&self) -> Option<Rc<PolicyInForce>> {
        self.current.borrow().clone()
    }

    pub fn load(&self, gate: &Gate, text: &str) -> Result<(), Diagnostics> {
        let most_bytes = gate.config.limits.policy_bytes;
        Loader { model: gate.model.clone(), most_bytes, current: self.current.clone() }.load(text, None, &mut |_, _| {})
    }

    pub async fn await_first_copy(&self, deadline: Time, port: &Port) {
        if let Some(feed) = &self.feed {
            feed.await_first_copy(|| self.current.borrow().is_some(), deadline, port).await;
        }
    }

    pub fn tick(&self) -> Option<Step<()>> {
        self.feed.as_ref()?.tick()
    }
}

struct Loader {
    model: Rc<dyn Model>,
    most_bytes: usize,
    current: Slot,
}

impl Loader {
    fn load(
        &self,
        text: &str,
        revision: Option<u64>,
        report: &mut dyn FnMut(Level, String),
    ) -> Result<(), Diagnostics> {
        let (policy, warnings) = model::compile(&*self.model, text, self.most_bytes)?;
        let revision =
            revision.map_or_else(|| digest(text.as_bytes()).chars().take(12).collect(), |number| number.to_string());
        warnings.iter().for_each(|warning| report(Level::Warn, warning.to_string()));
        report(Level::Info, format!("revision {revision} is in force"));
        self.current.replace(Some(Rc::new(PolicyInForce { policy, revision })));
        Ok(())
    }
}

struct PolicyServer {
    url: Url,
    headers: BTreeMap<String, String>,
    timeout: f64,
    model: ModelName,
    signers: Option<KeySet>,
    newest_revision: Cell<u64>,
    loader: Loader,
    platform: Rc<dyn Platform>,
}

impl Source for PolicyServer {
    /// The memo is the `ETag`.
    fn download<'a>(&'a self, attempt: Attempt, port: &'a Port) -> Pending<'a, Result<Option<Download>, String>> {
        Box::pin(async move {
            let mut call = Call::get(self.url.clone(), self.timeout, self.loader.most_bytes);
            self.headers.iter().for_each(|(name, value)| call.headers.push(name, value.as_str()));
            attempt.memo.iter().for_each(|etag| call.headers.push("if-none-match", etag.as_str()));
            let response = match port.call(call).await {
                Ok(response) if response.status == 304 && attempt.memo.is_some() => return Ok(None),
                answer => expect_ok(&self.url, answer)?,
            };
            if response.body.is_empty() {
                return Err(format!("{} is empty", self.url));
            }
            let etag = response.headers.text("etag").map(str::to_owned);
            Ok(Some(Download { bytes: response.body, memo: etag }))
        })
    }

    fn install(&self, bytes: &[u8], report: &mut dyn FnMut(Level, String)) -> Result<(), String> {
        let refused = |cause: String| format!("{} is refused: {cause}", self.url);
        let (text, revision) = match PolicyDocument::open(bytes, self.signers.as_ref(), &*self.platform)
            .map_err(refused)?
        {
            PolicyDocument::Plain(text)
                if text.trim_start().starts_with('<') && !text.trim_start().starts_with("<<") =>
            {
                return Err(refused("it is an HTML page".into()));
            }
            PolicyDocument::Plain(text) => (text, None),
            PolicyDocument::Bundle(bundle) if bundle.model != self.model => {
                return Err(refused(format!("the bundle is for the model `{}`, not `{}`", bundle.model, self.model)));
            }
            PolicyDocument::Bundle(bundle) => (bundle.policy, Some(bundle.revision)),
        };
        let newest = self.newest_revision.get();
        if let Some(older) = revision.filter(|revision| self.signers.is_some() && *revision < newest) {
            return Err(refused(format!("its revision {older} is older than {newest}, which is in force")));
        }
        self.loader.load(&text, revision, report).map_err(|found| refused(found.to_string()))?;
        self.newest_revision.set(revision.unwrap_or(0));
        Ok(())
    }
}
