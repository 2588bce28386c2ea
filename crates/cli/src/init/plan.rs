//! What the new configuration will say beyond the flags. A file that is carried over also fills in missing flags.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use postern_engine::{Config, Url};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::route::Route;
use super::store::StorePlan;
use super::{Args, hub, kong};
use crate::console;
use crate::policy::Reader;

#[derive(Default)]
pub struct Plan {
    /// The first that matches counts.
    pub routes: Vec<Route>,
    /// Where it is not the upstream's own URL.
    pub service_url: Option<Url>,
    pub discovery: Option<Url>,
    /// The authorities for the issuer's certificate, where they are its own.
    pub issuer_ca: Option<PathBuf>,
    pub force_https: bool,
    /// Goes into a file of its own, and from there into an environment variable.
    pub private_key: Option<String>,
    pub store: Option<StorePlan>,
    /// The filter's configuration, in the order in which it is written.
    pub filter: Vec<(&'static str, Value)>,
    pub notes: Vec<Note>,
}

/// What became of one setting of the system that is being replaced.
#[derive(Serialize)]
pub struct Note {
    pub key: String,
    pub done: String,
    pub needs_decision: bool,
}

/// Serializes without null members, and with the member that names an entry first.
struct Readable<'a>(&'a Value);

impl Plan {
    pub fn of(args: &mut Args) -> Result<Self> {
        let mut plan = Self::default();
        if let Some(path) = args.hub_config.clone() {
            hub::carry_over(&path, args, &mut plan)?;
        }
        match args.kong.clone() {
            Some(path) => kong::convert(&path, args, &mut plan)?,
            None => plan.add_issuer_and_policy(args)?,
        }
        let prefix = args.strip_prefix.as_ref().map(|prefix| format!("/{}", prefix.trim_matches('/')));
        let upstream = args.upstream.as_ref().context("name the service with --upstream")?;
        if plan.routes.is_empty() {
            let (prefix, below) = (prefix.clone().unwrap_or_default(), upstream.target.clone());
            plan.routes.push(Route { prefix, below, ..Route::default() });
        }
        if args.listen.is_none() && !args.has_tls() {
            let advice =
                "only this machine, since tokens come without TLS; --tls-cert, --behind-tls-proxy or --listen opens it";
            plan.note("listen", advice);
        }
        plan.filter.extend([
            ("service_url", json!(plan.service_url.as_ref().unwrap_or(upstream).in_full())),
            ("clusters", json!({ upstream.address(): "service" })),
            ("strip_prefix", json!(prefix)),
            ("force_https", json!(plan.force_https.then_some(true))),
            ("trust_forwarded_proto", json!(args.behind_tls_proxy.then_some(true))),
            ("mode", json!(args.audit.then_some("audit"))),
            ("hold_headers", json!(true)),
        ]);
        Ok(plan)
    }

    pub fn filter_yaml(&self) -> Result<String> {
        let options = serde_saphyr::ser_options! { compact_list_indent: false, folded_wrap_chars: usize::MAX };
        let store = self.store.as_ref().map(|store| ("store", json!(store.settings)));
        let entries = self.filter.iter().chain(&store).filter(|(_, value)| !value.is_null());
        let yaml = |(key, value): &(&str, Value)| {
            Ok(serde_saphyr::to_string_with_options(&Readable(&json!({ *key: value })), options.clone())?)
        };
        entries.map(yaml).collect()
    }

    pub fn note(&mut self, key: &str, done: impl Into<String>) {
        self.notes.push(Note { key: key.to_owned(), done: done.into(), needs_decision: false });
    }

    pub fn ask(&mut self, key: &str, done: impl Into<String>) {
        self.notes.push(Note { key: key.to_owned(), done: done.into(), needs_decision: true });
    }

    fn add_issuer_and_policy(&mut self, args: &Args) -> Result<()> {
        let reader = Reader { model: args.model, config: Some(Default::default()) };
        let file = args.policy.as_ref().map(|path| reader.load(path)).transpose()?;
        let model = file.as_ref().map_or(args.model.unwrap_or_default(), |file| file.model);
        let defaults = Config::default().tools(model).init_defaults();
        let defaults =
            defaults.with_context(|| format!("for the model `{model}`, give the plugin's settings with --kong"))?;
        if let Some(file) = &file {
            console::findings(&file.compile()?.1);
        }
        ensure!(!args.audiences.is_empty(), "name the tokens' audience with --audience");
        let issuer = json!({
            "issuer": args.issuer.as_ref().context("name the tokens' issuer with --issuer")?,
            "audiences": args.audiences,
            "audience_claim": defaults.audience_claim,
            "jwks_url": args.jwks_url.as_ref().map(Url::in_full),
            "openid_config_url": self.discovery.as_ref().filter(|_| args.jwks_url.is_none()).map(Url::in_full),
        });
        // A block scalar cannot hold CRLF, and a quoted policy is hard to edit.
        let inline = file.map(|file| file.document.text.replace("\r\n", "\n")).filter(|_| args.policy_url.is_none());
        let url = args.policy_url.as_ref().map(Url::in_full);
        let policy = json!({ "model": model, "inline": inline, "url": url, "poll_seconds": args.poll_seconds });
        self.filter.extend([("issuers", json!([issuer])), ("policy", policy)]);
        self.store = (model.stores_rules && !args.no_store).then(|| StorePlan::of(args)).transpose()?;
        Ok(())
    }
}

impl Serialize for Readable<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Object(object) => {
                let mut members: Vec<_> = object.iter().filter(|(_, value)| !value.is_null()).collect();
                members.sort_by_key(|(key, _)| !matches!(key.as_str(), "issuer" | "model" | "url" | "identifier"));
                serializer.collect_map(members.into_iter().map(|(key, value)| (key, Readable(value))))
            }
            Value::Array(items) => serializer.collect_seq(items.iter().map(Readable)),
            scalar => scalar.serialize(serializer),
        }
    }
}
