//! Carries the authorization and TLS settings of a DeepHub's `hub_config.yaml` over.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use postern_engine::http::Url;
use postern_engine::yaml::Node;
use serde::de::IgnoredAny;

use super::Args;
use super::plan::Plan;
use crate::document::Document;

const WELL_KNOWN: &str = "/.well-known/openid-configuration";

struct Hub<'a> {
    path: &'a Path,
    root: Node,
}

pub fn carry_over(path: &Path, args: &Args, plan: &mut Plan) -> Result<()> {
    let (IgnoredAny, root) = Document::read(path)?.parse()?;
    ensure!(root.members().is_some(), "{} must hold a mapping of settings", path.display());
    let hub = Hub { path, root };
    match hub.flag("require_authorization", false)? {
        true => plan.note("require_authorization", "Postern now checks every request. Let only Envoy reach the hub"),
        false => plan.ask("require_authorization", "it was off, but Postern checks every request; --audit only logs"),
    }
    hub.carry_issuer(plan)?;
    hub.carry_tls(args, plan)?;
    match (hub.flag("cors", true)?, plan.cors_origins.is_empty()) {
        (_, false) => plan.note("cors", "--cors-origin takes its place"),
        (false, true) => plan.note("cors", "off: Envoy answers no preflight"),
        (true, true) => {
            plan.cors_origins.push("*".into());
            plan.note("cors", "pages of any origin may call, as before; --cors-origin narrows that");
        }
    }
    Ok(())
}

impl Hub<'_> {
    fn carry_issuer(&self, plan: &mut Plan) -> Result<()> {
        if let Some(text) = self.text("openid_config_url") {
            plan.discovery = Some(text.parse::<Url>().map_err(|cause| anyhow!("`openid_config_url`: {cause}"))?);
            plan.issuer =
                plan.issuer.take().or_else(|| text.trim_end_matches('/').strip_suffix(WELL_KNOWN).map(str::to_owned));
            let issuer = plan.issuer.as_ref().context("`openid_config_url` does not show the issuer; give --issuer")?;
            plan.note("openid_config_url", format!("keys come from there, and a token's `iss` must be {issuer}"));
        }
        if let Some(name) = self.text("openid_client_name") {
            plan.note("openid_client_name", format!("a token's `aud` must hold {name}"));
            plan.audiences.push(name);
        }
        if self.text("openid_client_secret").is_some() {
            plan.note("openid_client_secret", "not copied: a filter needs no secret");
        }
        if self.flag("openid_skip_issuer_verification", false)? {
            let advice =
                "Postern always checks `iss`. If tokens name another host, give that as --issuer, with --jwks-url";
            plan.ask("openid_skip_issuer_verification", advice);
        }
        let verifies = self.flag("verify_authserver", false)?;
        match (verifies, plan.discovery.as_ref().is_some_and(|url| url.tls)) {
            (_, false) => plan.note("verify_authserver", "nothing to check: the issuer is called without TLS"),
            (true, true) => plan.note("verify_authserver", "Envoy checks the issuer's certificate"),
            (false, true) => plan.ask(
                "verify_authserver",
                "it was off, but Envoy checks the issuer's certificate; --ca names its authority",
            ),
        }
        match self.file("authserver_public_key_path") {
            Some(Ok(path)) => {
                plan.note(
                    "authserver_public_key_path",
                    format!("the issuer's certificate is checked against {}", path.display()),
                );
                plan.issuer_ca = Some(path);
            }
            Some(Err(missing)) if verifies => return Err(missing),
            Some(Err(missing)) => plan.note("authserver_public_key_path", format!("not used, as before: {missing}")),
            None => {}
        }
        Ok(())
    }

    fn carry_tls(&self, args: &Args, plan: &mut Plan) -> Result<()> {
        let done = match (self.file("public_key_path"), self.file("private_key_path")) {
            (None, None) => None,
            _ if plan.tls.is_some() => Some("--tls-cert and --tls-key take their place"),
            _ if args.behind_tls_proxy => Some("not used: TLS ends in front of Envoy"),
            (Some(certificate), Some(key)) => {
                plan.tls = Some((certificate?, key?));
                Some("Envoy's listener serves TLS with these")
            }
            _ => bail!("`public_key_path` and `private_key_path` go together"),
        };
        done.into_iter().for_each(|done| plan.note("public_key_path, private_key_path", done));
        if self.text("dh_params_path").is_some() {
            plan.note("dh_params_path", "not needed: Envoy agrees on keys with elliptic curves");
        }
        plan.force_https = self.flag("force_https", false)?;
        let has_tls = plan.tls.is_some() || args.behind_tls_proxy;
        ensure!(
            has_tls || !plan.force_https,
            "`force_https` would refuse every request; give --tls-cert or --behind-tls-proxy"
        );
        plan.note("force_https", if plan.force_https { "requests without TLS get 403" } else { "off, as before" });
        Ok(())
    }

    /// As in the hub, `DEEPHUB_<KEY>` wins.
    fn text(&self, key: &str) -> Option<String> {
        let written = || self.root.get(key).filter(|node| !node.is_null())?.text().map(str::to_owned);
        env::var(format!("DEEPHUB_{}", key.to_ascii_uppercase())).ok().or_else(written).filter(|text| !text.is_empty())
    }

    fn flag(&self, key: &str, default: bool) -> Result<bool> {
        match self.text(key).map(|text| text.to_ascii_lowercase()).as_deref() {
            None => Ok(default),
            Some("true" | "yes" | "on" | "1") => Ok(true),
            Some("false" | "no" | "off" | "0") => Ok(false),
            Some(_) => {
                bail!("{}:{}: `{key}` must be true or false", self.path.display(), self.root.place_of(&[key]).line)
            }
        }
    }

    fn file(&self, key: &str) -> Option<Result<PathBuf>> {
        let path = self.path.with_file_name("").join(self.text(key)?);
        Some(if path.is_file() {
            Ok(path)
        } else {
            Err(anyhow!("`{key}` names {}, which is no file here", path.display()))
        })
    }
}
