//! Carries the authorization and TLS settings of a DeepHub's `hub_config.yaml` over.

use std::path::{Path, PathBuf};
use std::{env, slice};

use anyhow::{Context, Result, anyhow, bail, ensure};
use postern_engine::Url;
use postern_engine::tools::{Node, Quoted};
use serde::de::IgnoredAny;

use super::Args;
use super::plan::Plan;
use crate::document::Document;
use crate::proxy::truth;

const WELL_KNOWN: &str = "/.well-known/openid-configuration";

struct Hub<'a> {
    path: &'a Path,
    root: Node,
}

pub fn carry_over(path: &Path, args: &Args, plan: &mut Plan) -> Result<()> {
    let (IgnoredAny, root) = Document::read(path)?.parse()?;
    ensure!(root.members().is_some(), "{} must hold a mapping of settings", path.display());
    let hub = Hub { path, root };
    match hub.flag("require_authorization")? {
        true => plan.note("require_authorization", "Postern now checks every request. Let only Envoy reach the hub"),
        false => plan.ask("require_authorization", "it was off, but Postern checks every request; --audit only logs"),
    }
    hub.carry_issuer(plan)?;
    hub.carry_tls(args, plan)?;
    hub.carry_cors(plan);
    Ok(())
}

impl Hub<'_> {
    fn carry_cors(&self, plan: &mut Plan) {
        if !plan.cors_origins.is_empty() {
            return plan.note("cors", "--cors-origin takes its place");
        }
        match self.cors_origins() {
            Ok(none) if none.is_empty() => plan.note("cors", "off: Envoy answers no preflight"),
            Ok(origins) => {
                let who = if origins.iter().any(|it| it == "*") { "any origin".into() } else { origins.join(", ") };
                plan.note("cors", format!("pages of {who} may call, as before; --cors-origin narrows that"));
                plan.cors_origins = origins;
            }
            Err(unread) => plan.ask("cors", format!("{unread} is no origin, so none is allowed; give --cors-origin")),
        }
    }

    /// The error names what cannot be read.
    fn cors_origins(&self) -> Result<Vec<String>, String> {
        let written = match (variable("cors"), self.root.get("cors").filter(|node| !node.is_null())) {
            (Some(text), _) => vec![text],
            (None, None) => return Ok(vec!["*".into()]),
            (None, Some(node)) => {
                let text = |item: &Node| item.text().map(str::to_owned).ok_or(item.kind());
                node.items().unwrap_or(slice::from_ref(node)).iter().map(text).collect::<Result<_, _>>()?
            }
        };
        let is_list = variable("cors").is_none() && self.root.get("cors").and_then(Node::items).is_some();
        match written.first().filter(|_| !is_list).and_then(|text| truth(text)) {
            Some(is_on) => Ok(Vec::from_iter(is_on.then(|| "*".into()))),
            None => written.iter().flat_map(|text| text.split(',')).map(|text| origin(text.trim())).collect(),
        }
    }

    fn carry_issuer(&self, plan: &mut Plan) -> Result<()> {
        if let Some(text) = self.text("openid_config_url")? {
            plan.discovery = Some(text.parse::<Url>().map_err(|cause| anyhow!("`openid_config_url`: {cause}"))?);
            plan.issuer =
                plan.issuer.take().or_else(|| text.trim_end_matches('/').strip_suffix(WELL_KNOWN).map(str::to_owned));
            let issuer = plan.issuer.as_ref().context("`openid_config_url` does not show the issuer; give --issuer")?;
            plan.note("openid_config_url", format!("keys come from there, and a token's `iss` must be {issuer}"));
        }
        if let Some(name) = self.text("openid_client_name")? {
            plan.note("openid_client_name", format!("a token's `aud` must hold {name}"));
            plan.audiences.push(name);
        }
        if self.text("openid_client_secret")?.is_some() {
            plan.note("openid_client_secret", "not copied: a filter needs no secret");
        }
        if self.flag("openid_skip_issuer_verification")? {
            let advice =
                "Postern always checks `iss`. If tokens name another host, give that as --issuer, with --jwks-url";
            plan.ask("openid_skip_issuer_verification", advice);
        }
        let verifies = self.flag("verify_authserver")?;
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
        if self.text("dh_params_path")?.is_some() {
            plan.note("dh_params_path", "not needed: Envoy agrees on keys with elliptic curves");
        }
        plan.force_https = self.flag("force_https")?;
        let has_tls = plan.tls.is_some() || args.behind_tls_proxy;
        ensure!(
            has_tls || !plan.force_https,
            "`force_https` would refuse every request; give --tls-cert or --behind-tls-proxy"
        );
        plan.note("force_https", if plan.force_https { "requests without TLS get 403" } else { "off, as before" });
        Ok(())
    }

    /// As in the hub, `DEEPHUB_<KEY>` wins. A list or a mapping must not pass for a setting that is left out.
    fn text(&self, key: &str) -> Result<Option<String>> {
        let written = match (variable(key), self.root.get(key).filter(|node| !node.is_null())) {
            (None, Some(node)) => Some(node.text().ok_or_else(|| self.wrong_type(key, "a single value"))?.to_owned()),
            (variable, _) => variable,
        };
        Ok(written.filter(|text| !text.is_empty()))
    }

    /// Off where it is left out.
    fn flag(&self, key: &str) -> Result<bool> {
        self.text(key)?.map_or(Ok(false), |text| truth(&text).ok_or_else(|| self.wrong_type(key, "true or false")))
    }

    fn wrong_type(&self, key: &str, expected: &str) -> anyhow::Error {
        anyhow!("{}:{}: `{key}` must be {expected}", self.path.display(), self.root.place_of(&[key]).line)
    }

    fn file(&self, key: &str) -> Option<Result<PathBuf>> {
        let path = match self.text(key).transpose()? {
            Ok(name) => self.path.with_file_name("").join(name),
            Err(error) => return Some(Err(error)),
        };
        Some(if path.is_file() {
            Ok(path)
        } else {
            Err(anyhow!("`{key}` names {}, which is no file here", path.display()))
        })
    }
}

fn variable(key: &str) -> Option<String> {
    env::var(format!("DEEPHUB_{}", key.to_ascii_uppercase())).ok()
}

/// As a browser writes it.
fn origin(text: &str) -> Result<String, String> {
    match text.parse::<Url>() {
        Ok(url) if url.target == "/" => Ok(format!("{}://{}", url.scheme(), url.authority())),
        _ if text == "*" => Ok(text.into()),
        _ => Err(Quoted(text).to_string()),
    }
}
