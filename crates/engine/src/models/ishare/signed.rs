//! An iSHARE JWT: a caller's token, or one inside a server's response.

use serde_json::{Map, Value};

use super::chain::{Chain, ChainError, TrustedList};
use crate::base::{Denial, Limits, Platform, Quoted, Reason, Time};
use crate::identity::{self, Lifetime};
use crate::jose::{Algorithm, Jws};

/// Parsed, and not yet verified.
pub(super) struct Signed<'a> {
    pub jws: Jws<'a>,
    pub chain: Chain,
    pub claims: Map<String, Value>,
}

impl<'a> Signed<'a> {
    pub fn parse(token: &'a [u8], limits: &Limits) -> Result<Self, Denial> {
        let (jws, claims) = identity::decode_token(token, limits)?;
        if jws.algorithm != Algorithm::Rs256 {
            return Err(Reason::WrongAlgorithm.because("an iSHARE token is signed with RS256"));
        }
        Ok(Self { chain: Chain::from_x5c(jws.header_member("x5c")).map_err(untrusted)?, jws, claims })
    }

    pub fn issuer(&self) -> Option<&str> {
        self.claims.get("iss")?.as_str()
    }

    /// Returns when the token stops being accepted.
    pub fn check_times(&self, now: Time, clock_skew: f64) -> Result<Time, Denial> {
        let issued = self.claims.get("iat").and_then(Value::as_f64);
        let issued = issued.ok_or_else(|| Reason::MalformedToken.because("the token has no number `iat`"))?;
        let lifetime = Lifetime::of(&self.claims)?;
        lifetime.check(now, clock_skew)?;
        Lifetime { not_before: Some(Time(issued)), ..lifetime }.check(now, clock_skew)?;
        Ok(lifetime.expires + clock_skew)
    }

    /// Returns how long this verdict holds.
    pub fn verify(&self, list: &TrustedList, clock_skew: f64, platform: &dyn Platform) -> Result<Time, Denial> {
        let expires = self.check_times(platform.now(), clock_skew)?;
        if self.issuer().is_none_or(str::is_empty) || self.issuer() != self.chain.party() {
            let named = Quoted(self.chain.party().unwrap_or_default());
            return Err(untrusted(ChainError::OtherParty).hint(format!("its `serialNumber` is {named}")));
        }
        let trusted_until = self.chain.validate(list, platform).map_err(untrusted)?;
        let key = self.chain.signer_key().map_err(untrusted)?;
        if !self.jws.is_signed_by(&key, platform) {
            return Err(Reason::BadSignature.because("the token's signature is not that of its certificate"));
        }
        Ok(expires.earlier(trusted_until))
    }
}

fn untrusted(cause: ChainError) -> Denial {
    Reason::UntrustedCertificate.because(format!("the token's certificate is not trusted: {cause}"))
}
