//! An issuer's keys: fixed in the configuration, or fetched and kept fresh.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::config::{IssuerConfig, KeySource, KeySourceError, Settings};
use super::discovery::{Discovery, json_call};
use crate::base::{Denial, Escaped, HostIo, Level, Pending, Platform, Quoted, Reason, Url};
use crate::jose::{Jws, Key, KeySet, VerifyError};
use crate::sync::{Attempt, Download, Installed, Origin, Poller, Schedule, Source, SourceError, expect_ok};

pub(super) struct IssuerKeys {
    current: Rc<RefCell<Option<KeySet>>>,
    poller: Option<Rc<Poller>>,
    platform: Rc<dyn Platform>,
}

impl IssuerKeys {
    pub fn new(
        issuer: &IssuerConfig,
        settings: &Settings<'_>,
        platform: &Rc<dyn Platform>,
    ) -> Result<Self, KeySourceError> {
        let current = Rc::new(RefCell::new(None));
        let (url, discovers) = match issuer.key_source(&mut drop)? {
            KeySource::Jwks(url) => (url, false),
            KeySource::Discovery(url) => (url, true),
            KeySource::Fixed(keys) => {
                current.replace(Some(keys));
                return Ok(Self { current, poller: None, platform: platform.clone() });
            }
        };
        let timeout = settings.limits.call_seconds.0;
        let schedule = Schedule {
            subject: format!("the keys of {}", Quoted(&issuer.issuer)),
            metric: format!("issuer.{}", metric_label(&issuer.issuer)),
            interval: issuer.refresh_seconds.map_or(60.0, |seconds| seconds.0),
            max_retry: 2.0,
            max_fetch: 2.0 * timeout,
            max_age: issuer.max_age_seconds.unwrap_or(settings.max_age),
            unavailable: Reason::KeysUnavailable,
        };
        let origin = origin(issuer, &url, discovers, settings);
        let discovery = Discovery { issuer: issuer.issuer.clone(), url, timeout };
        let source = Provider {
            discovery,
            discovers,
            has_warned: Cell::new(false),
            current: current.clone(),
            platform: platform.clone(),
        };
        let poller = Poller::new(settings.fingerprint, &origin, schedule, source, platform.clone());
        Ok(Self { current, poller: Some(poller), platform: platform.clone() })
    }

    pub fn poller(&self) -> Option<&Rc<Poller>> {
        self.poller.as_ref()
    }

    /// The outer error means that the keys are not available yet, or are too old.
    pub async fn verify(
        &self,
        jws: &Jws<'_>,
        may_sign: &dyn Fn(&Key) -> bool,
        io: &HostIo,
    ) -> Result<Result<Rc<Key>, VerifyError>, Denial> {
        let attempt = || self.current.borrow().as_ref().map(|keys| keys.verify_among(jws, may_sign, &*self.platform));
        let is_final = |verdict: &Option<_>| !matches!(verdict, None | Some(Err(VerifyError::UnknownKey)));
        let mut verdict = attempt();
        if let Some(poller) = self.poller.as_ref().filter(|_| !is_final(&verdict)) {
            // Another worker may have the key already; only then is it worth a fetch.
            if poller.adopt() {
                verdict = attempt();
            }
            if !is_final(&verdict) {
                let before = poller.generation();
                let is_current = poller.demand(io).await;
                if poller.generation() != before {
                    verdict = attempt();
                }
                verdict = verdict.filter(|found| is_current || !matches!(found, Err(VerifyError::UnknownKey)));
            }
        }
        self.poller.iter().try_for_each(|poller| poller.age.check())?;
        verdict
            .ok_or_else(|| Reason::KeysUnavailable.because("the keys of the token's issuer could not be fetched yet"))
    }
}

struct Provider {
    discovery: Discovery,
    /// Whether the URL is of the discovery document, and not of the key set.
    discovers: bool,
    has_warned: Cell<bool>,
    current: Rc<RefCell<Option<KeySet>>>,
    platform: Rc<dyn Platform>,
}

impl Provider {
    async fn fetch_keys(&self, jwks_uri: Option<String>, io: &HostIo) -> Result<Download, SourceError> {
        let named = jwks_uri.as_ref().map(|text| self.discovery.endpoint("jwks_uri", text)).transpose();
        let url = named.map_err(|cause| format!("{cause}; `jwks_url` can name the keys"))?;
        let url = url.as_ref().unwrap_or(&self.discovery.url);
        let bytes = expect_ok(url, io.call(json_call(url, self.discovery.timeout)).await)?.body;
        Ok(Download { bytes, memo: jwks_uri })
    }

    /// A broken discovery document must not keep a withdrawn key in use.
    async fn fetch_last_known(
        &self,
        cause: SourceError,
        known: Option<String>,
        io: &HostIo,
    ) -> Result<Download, SourceError> {
        let Some(known) = known else { return Err(cause) };
        let Ok(download) = self.fetch_keys(Some(known), io).await else { return Err(cause) };
        if !self.has_warned.replace(true) {
            let line = format!("postern: keys come from the last known `jwks_uri`: {}", Escaped(&cause.to_string()));
            self.platform.log(Level::Warn, &line);
        }
        Ok(download)
    }
}

impl Source for Provider {
    /// The memo is the discovered `jwks_uri`, which spares a waiting request one call.
    fn download<'a>(&'a self, attempt: Attempt, io: &'a HostIo) -> Pending<'a, Result<Option<Download>, SourceError>> {
        Box::pin(async move {
            let jwks_uri = match attempt.memo {
                _ if !self.discovers => None,
                Some(known) if attempt.is_urgent => Some(known),
                known => match self.discovery.look_up("jwks_uri", io).await {
                    Ok(found) => {
                        self.has_warned.set(false);
                        Some(found)
                    }
                    Err(cause) => return self.fetch_last_known(cause, known, io).await.map(Some),
                },
            };
            self.fetch_keys(jwks_uri, io).await.map(Some)
        })
    }

    fn install(&self, bytes: &[u8], report: &mut dyn FnMut(Level, String)) -> Result<Installed, SourceError> {
        let jwks = serde_json::from_slice(bytes).map_err(|_| "the key set is not JSON")?;
        let keys = KeySet::from_fetched_jwks(&jwks, &mut |warning| report(Level::Warn, warning))?;
        report(if keys.is_empty() { Level::Warn } else { Level::Info }, format!("{} in force", keys.len()));
        self.current.borrow_mut().get_or_insert_default().update(keys);
        Ok(Installed::Newly)
    }
}

fn origin(issuer: &IssuerConfig, url: &Url, discovers: bool, settings: &Settings<'_>) -> Origin {
    let further = if discovers { settings.spare_clusters.clone() } else { Default::default() };
    let resource = format!("keys {} {}", url.address(), issuer.issuer);
    Origin::new(&resource, &(url.in_full(), discovers, (settings.cluster_of)(url), further))
}

/// `https://id.example/realms/a` becomes `id_example_realms_a`.
fn metric_label(issuer: &str) -> String {
    let name = issuer.split_once("://").map_or(issuer, |(_, rest)| rest);
    let words = name.split(|character: char| !character.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    // Kong traps on a metric whose name is over 256 bytes.
    words.collect::<Vec<_>>().join("_").chars().take(160).collect()
}
