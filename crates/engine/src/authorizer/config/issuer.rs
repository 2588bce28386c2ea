//! One entry of `issuers`.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::Seconds;
use crate::base::diagnostic::{Diagnostic, Diagnostics};
use crate::base::http::Url;
use crate::base::yaml::Node;
use crate::jose::{Algorithm, KeySet, PublicKey};

/// The claims that the standards and the large providers define as a string, a number or a list. None has members.
const FLAT_CLAIMS: &[&str] = &[
    "iss",
    "sub",
    "aud",
    "exp",
    "nbf",
    "iat",
    "jti",
    "typ",
    "azp",
    "sid",
    "acr",
    "amr",
    "nonce",
    "auth_time",
    "scope",
    "scp",
    "client_id",
    "name",
    "given_name",
    "family_name",
    "nickname",
    "preferred_username",
    "email",
    "email_verified",
    "phone_number",
    "oid",
    "tid",
    "upn",
];

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct IssuerConfig {
    /// Must equal a token's `iss`.
    pub issuer: String,
    /// A token must be meant for one of these.
    pub audiences: Vec<String>,
    /// The claim, or the path with dots, that names the audience: `aud` by default, `azp` or `client_id` where a provider sends none.
    pub audience_claim: Option<String>,
    /// The discovery document, where it is not below `issuer`.
    pub openid_config_url: Option<Url>,
    /// The key set's URL, to do without discovery.
    pub jwks_url: Option<Url>,
    /// The key set itself.
    pub jwks: Option<Value>,
    /// One public key or certificate, as PEM.
    pub public_key: Option<String>,
    /// How often fetched keys are fetched again. Default 60.
    pub refresh_seconds: Option<Seconds>,
    /// The only algorithms to accept. Default: all that fit the key.
    pub algorithms: Option<Vec<Algorithm>>,
    /// Accept only tokens with `typ: at+jwt`, which also keeps out ID tokens that bear no mark.
    #[serde(default)]
    pub require_at_jwt: bool,
    /// Accept ID tokens as if they were access tokens.
    #[serde(default)]
    pub allow_id_tokens: bool,
    /// Where the roles are, each a path of claim names, as a list or joined by dots. Default `[[realm_access, roles]]`.
    pub roles_claims: Option<Vec<Vec<String>>>,
    /// Splits a roles claim that is one string, such as `" "` for `scope`.
    pub roles_separator: Option<String>,
    /// The claim, or the path with dots, that holds the lists of owned ids. Default `https://deephub.io/owned_resources`.
    pub ownership_claim: Option<String>,
    /// For `orchestra`: ask the issuer's userinfo endpoint where a token has no `tenants`.
    #[serde(default)]
    pub userinfo: bool,
}

pub enum KeySource {
    Fixed(KeySet),
    Jwks(Url),
    Discovery(Url),
}

/// Where an issuer's tokens keep roles and owned resources.
#[derive(Clone, Default)]
pub struct ClaimRules {
    pub roles_claims: Vec<Vec<String>>,
    pub roles_separator: Option<String>,
    pub ownership_claim: String,
}

impl IssuerConfig {
    /// `warn` hears of keys that are skipped. An error comes with the configuration key to blame.
    pub fn key_source(&self, warn: &mut dyn FnMut(String)) -> Result<KeySource, (&'static str, String)> {
        match (&self.openid_config_url, &self.jwks_url, &self.jwks, &self.public_key) {
            (Some(url), None, None, None) => Ok(KeySource::Discovery(url.clone())),
            (None, Some(url), None, None) => Ok(KeySource::Jwks(url.clone())),
            (None, None, Some(jwks), None) => {
                inline_keys(jwks, warn).map(KeySource::Fixed).map_err(|why| ("jwks", why))
            }
            (None, None, None, Some(pem)) => {
                PublicKey::from_pem(pem).map(|key| KeySource::Fixed(KeySet::of(key))).map_err(|why| ("public_key", why))
            }
            (None, None, None, None) => (self.discovery_url().map(KeySource::Discovery))
                .ok_or(("issuer", "it is no URL, so give `jwks_url`, `jwks` or `public_key`".into())),
            _ => Err(("issuer", "give only one of `openid_config_url`, `jwks_url`, `jwks` and `public_key`".into())),
        }
    }

    pub fn discovery_url(&self) -> Option<Url> {
        let below_issuer = || Some(self.issuer.parse::<Url>().ok()?.join("/.well-known/openid-configuration"));
        self.openid_config_url.clone().or_else(below_issuer)
    }

    pub fn claim_rules(&self) -> ClaimRules {
        let default_paths = || vec![vec!["realm_access".to_owned(), "roles".to_owned()]];
        ClaimRules {
            roles_claims: self.roles_claims.clone().unwrap_or_else(default_paths),
            roles_separator: self.roles_separator.clone(),
            ownership_claim: self.ownership_claim.as_deref().unwrap_or("https://deephub.io/owned_resources").to_owned(),
        }
    }

    pub(super) fn check(&self, node: &Node, found: &mut Diagnostics) {
        let mut warn = |message| found.add(Diagnostic::warning(node.place_of(&["jwks"]), message));
        match self.key_source(&mut warn) {
            Ok(KeySource::Fixed(keys)) if keys.is_empty() => warn("`jwks` has no usable key".into()),
            Ok(_) => {}
            Err((key, cause)) => found.add(Diagnostic::error(node.place_of(&[key]), format!("`{key}`: {cause}"))),
        }
        if self.userinfo && self.discovery_url().is_none() {
            let message = "`userinfo` needs a discovery document, and `issuer` is no URL";
            found.add(Diagnostic::error(node.place_of(&["userinfo"]), message));
        }
        for (key, is_empty) in [
            ("issuer", self.issuer.is_empty()),
            ("audiences", self.audiences.is_empty() || self.audiences.iter().any(String::is_empty)),
            ("algorithms", node.get("algorithms").and_then(Node::items).is_some_and(<[Node]>::is_empty)),
            ("audience_claim", self.audience_claim.as_deref() == Some("")),
            (
                "roles_claims",
                self.roles_claims.iter().flatten().any(|path| path.is_empty() || path.iter().any(String::is_empty)),
            ),
            ("ownership_claim", self.ownership_claim.as_deref() == Some("")),
            ("roles_separator", self.roles_separator.as_deref() == Some("")),
        ] {
            if is_empty {
                found.add(Diagnostic::error(node.place_of(&[key]), format!("`{key}` is empty, or has an empty entry")));
            }
        }
        self.check_claim_names(node, found);
    }

    /// Refuses what no token could ever satisfy.
    fn check_claim_names(&self, node: &Node, found: &mut Diagnostics) {
        let error = |key, message: String| Diagnostic::error(node.place_of(&[key]), format!("`{key}`: {message}"));
        let flat = |path: &str| FLAT_CLAIMS.iter().find(|name| path.split('.').next() == Some(**name));
        if let Some(name) = self.ownership_claim.as_deref().and_then(flat) {
            let fault = error("ownership_claim", format!("the claim `{name}` never holds lists of owned ids"));
            found.add(fault.help(r#"name a claim that looks like {"provider_ids": ["p1"]}"#));
        }
        for path in self.roles_claims.iter().flatten().map(|path| path.join(".")) {
            if let Some(name) = flat(&path).filter(|name| **name != path) {
                let fault = error("roles_claims", format!("the claim `{name}` has no members"));
                found.add(fault.help("give each claim a list of its own, as in [[scope], [groups]]"));
            }
        }
        if self.allow_id_tokens && self.require_at_jwt {
            found.add(error("allow_id_tokens", "`require_at_jwt` refuses every ID token".into()));
        }
    }
}

/// A key set in the configuration: a mapping, or its JSON pasted as text.
pub(super) fn inline_keys(jwks: &Value, warn: &mut dyn FnMut(String)) -> Result<KeySet, String> {
    let pasted = jwks.as_str().and_then(|text| serde_json::from_str::<Value>(text).ok());
    Ok(KeySet::from_jwks(pasted.as_ref().unwrap_or(jwks), warn)?)
}
