//! One trusted issuer: what its tokens must claim, and which keys must have signed them.

use std::rc::Rc;

use serde_json::{Map, Value};

use super::claims::one_or_many;
use super::discovery::Discovery;
use super::keys::IssuerKeys;
use super::kind::check_kind;
use super::{ClaimRules, IssuerConfig, KeySourceError, Lifetime, Settings, Trust, Userinfo, claim_at};
use crate::base::{Denial, HostIo, Platform, Quoted, Reason};
use crate::jose::{Jws, Key, VerifyError};
use crate::sync::Poller;

pub(super) struct Issuer {
    pub claim_rules: ClaimRules,
    pub trust: Trust,
    pub userinfo: Option<Userinfo>,
    config: IssuerConfig,
    keys: IssuerKeys,
}

impl Issuer {
    pub fn new(
        issuer: &IssuerConfig,
        trust: Trust,
        settings: &Settings<'_>,
        platform: &Rc<dyn Platform>,
    ) -> Result<Self, KeySourceError> {
        let keys = IssuerKeys::new(issuer, settings, platform)?;
        let timeout = settings.limits.call_seconds.0;
        let url = issuer.discovery_url().filter(|_| issuer.userinfo);
        let userinfo = url.map(|url| Userinfo::new(Discovery { issuer: issuer.issuer.clone(), url, timeout }));
        Ok(Self { claim_rules: issuer.claim_rules(), trust, userinfo, config: issuer.clone(), keys })
    }

    pub fn name(&self) -> &str {
        &self.config.issuer
    }

    pub fn allows_id_tokens(&self) -> bool {
        self.config.allow_id_tokens
    }

    pub fn poller(&self) -> Option<&Rc<Poller>> {
        self.keys.poller()
    }

    pub fn check_claims(&self, jws: &Jws<'_>, claims: &Map<String, Value>) -> Result<Lifetime, Denial> {
        if self.config.algorithms.as_ref().is_some_and(|allowed| !allowed.contains(&jws.algorithm)) {
            return Err(wrong_algorithm(jws).hint("it is not among the issuer's `algorithms`"));
        }
        let media_type = jws.media_type();
        if self.config.require_at_jwt && media_type.as_deref() != Some("at+jwt") {
            return Err(Reason::WrongTokenType.because("the token's `typ` is not `at+jwt`"));
        }
        check_kind(media_type.as_deref(), claims, self.allows_id_tokens())?;
        self.check_audience(claims)?;
        Lifetime::of(claims)
    }

    pub async fn check_signature(
        &self,
        jws: &Jws<'_>,
        claims: &Map<String, Value>,
        io: &HostIo,
    ) -> Result<Rc<Key>, Denial> {
        let tenant = claims.get("tid").and_then(Value::as_str);
        let may_sign = |key: &Key| key.issuer().is_none_or(|named| names_issuer(named, self.name(), tenant));
        self.keys.verify(jws, &may_sign, io).await?.map_err(|error| {
            let forged = Reason::BadSignature.because("the token's signature is not the issuer's");
            match (error, jws.key_id()) {
                (VerifyError::WrongAlgorithm, _) => wrong_algorithm(jws).hint("the key that it names is for another"),
                (VerifyError::NotAllowed, _) => forged.hint("the key that it names has another `issuer`"),
                (VerifyError::UnknownKey, Some(id)) => Reason::UnknownKey
                    .because("the token is signed with a key that its issuer does not publish")
                    .hint(format!("`kid` is {}", Quoted(id))),
                _ if jws.header_member("nonce").is_some() => {
                    forged.hint("its header has a `nonce`: a Microsoft Graph token verifies nowhere else")
                }
                _ => forged,
            }
        })
    }

    pub fn check_audience(&self, claims: &Map<String, Value>) -> Result<(), Denial> {
        let name = self.config.audience_claim.as_deref().unwrap_or("aud");
        let claim = claim_at(claims, name);
        if one_or_many(claim).iter().any(|named| self.config.audiences.iter().any(|ours| named == ours)) {
            return Ok(());
        }
        Err(Reason::WrongAudience.because("the token is meant for another audience").hint(match claim {
            Some(claim) => format!("`{name}` is {}", Quoted(&claim.to_string())),
            None => format!("the token has no `{name}`; see `audience_claim`"),
        }))
    }
}

/// Whether a key's `issuer` member stands for `issuer`. Entra publishes one key set for all its tenants.
fn names_issuer(member: &str, issuer: &str, tenant: Option<&str>) -> bool {
    let named = tenant.map_or_else(|| member.to_owned(), |tenant| member.replace("{tenantid}", tenant));
    let issuer = issuer.trim_end_matches('/');
    // Entra's keys name `https://…/<tenant>/v2.0`, and also sign that tenant's `https://sts.windows.net/<tenant>/`.
    let version_2_tenant = named.strip_suffix("/v2.0").and_then(last_segment);
    named.trim_end_matches('/') == issuer
        || version_2_tenant.is_some_and(|own| last_segment(issuer) == Some(own) && tenant.is_none_or(|id| id == own))
}

fn last_segment(url: &str) -> Option<&str> {
    Some(url.split_once("://")?.1.rsplit_once('/')?.1)
}

fn wrong_algorithm(jws: &Jws<'_>) -> Denial {
    Reason::WrongAlgorithm.because(format!("the algorithm {} is not accepted for this token", jws.algorithm.name()))
}
