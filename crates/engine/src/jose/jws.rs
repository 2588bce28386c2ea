//! The compact form of a JWS, parsed by `jwt-compact` but not yet verified.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jwt_compact::{AlgorithmExt, Empty, ParseError, UntrustedToken};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::verify::HostFirst;
use super::{Algorithm, PublicKey};
use crate::base::{Platform, json};

const MAX_HEADER_DEPTH: usize = 8;

/// Postern reads none of these header members, and `jwt-compact` refuses values that providers give them.
const UNUSED_MEMBERS: [&str; 5] = ["cty", "x5t", "x5t#S256", "x5u", "jku"];

/// `{}`, which `jwt-compact` gets in place of the payload. It would hide the payload's bytes, take a repeated claim
/// and refuse an `iat` in quotes, and its second reading of the claims makes a new token a sixth dearer.
const NO_CLAIMS: &str = "e30";

pub struct Jws<'a> {
    token: UntrustedToken<'static, OtherMembers>,
    pub algorithm: Algorithm,
    pub payload: Vec<u8>,
    /// The bytes that the signature covers.
    signing_input: &'a str,
}

/// The header members that `jwt-compact` does not know, with none repeated.
#[derive(Clone)]
struct OtherMembers(Value);

#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum JwsError {
    #[error("it is not three parts joined by dots")]
    NotCompact,
    #[error("a part of it is not unpadded base64url")]
    BadEncoding,
    #[error("its header is not a well-formed JSON object")]
    BadHeader,
    #[error("its header has `crit`, and no extension is supported")]
    Critical,
    #[error("its `alg` is not an RSA, ECDSA or EdDSA signature")]
    Algorithm,
}

impl<'a> Jws<'a> {
    pub fn parse(compact: &'a [u8]) -> Result<Self, JwsError> {
        let compact = str::from_utf8(compact).or(Err(JwsError::BadEncoding))?;
        let (signing_input, signature) = compact.rsplit_once('.').ok_or(JwsError::NotCompact)?;
        let (header, payload) =
            signing_input.split_once('.').filter(|(_, payload)| !payload.contains('.')).ok_or(JwsError::NotCompact)?;
        let parse = |header: &str| {
            UntrustedToken::try_from([header, NO_CLAIMS, signature].join(".").as_str()).map(UntrustedToken::into_owned)
        };
        let token: UntrustedToken<'_, OtherMembers> = match parse(header) {
            Ok(token) => token,
            Err(ParseError::InvalidBase64Encoding) => return Err(JwsError::BadEncoding),
            Err(_) => parse(&without_unused_members(header)?).or(Err(JwsError::BadHeader))?,
        };
        if token.header().other_fields.0.get("crit").is_some() {
            return Err(JwsError::Critical);
        }
        let algorithm = Algorithm::from_name(token.algorithm()).ok_or(JwsError::Algorithm)?;
        Ok(Self { token, algorithm, payload: decode(payload)?, signing_input })
    }

    pub fn is_signed_by(&self, key: &PublicKey, platform: &dyn Platform) -> bool {
        let Self { token, algorithm, signing_input, .. } = self;
        let algorithm = HostFirst { algorithm: *algorithm, name: token.algorithm(), signing_input, platform };
        algorithm.validator::<Empty>(key).validate(token).is_ok()
    }

    pub fn key_id(&self) -> Option<&str> {
        self.token.header().key_id.as_deref()
    }

    /// `typ` in lower case, without `application/`.
    pub fn media_type(&self) -> Option<String> {
        let media_type = self.token.header().token_type.as_ref()?.to_ascii_lowercase();
        Some(media_type.strip_prefix("application/").unwrap_or(&media_type).to_owned())
    }

    /// A header member such as `x5c`, which has no method of its own here.
    pub fn header_member(&self, name: &str) -> Option<&Value> {
        self.token.header().other_fields.0.get(name)
    }
}

impl<'de> Deserialize<'de> for OtherMembers {
    fn deserialize<D: Deserializer<'de>>(members: D) -> Result<Self, D::Error> {
        json::deserialize_strictly(members, MAX_HEADER_DEPTH).map(Self)
    }
}

fn without_unused_members(header: &str) -> Result<String, JwsError> {
    let Ok(Value::Object(mut header)) = json::strict_value(&decode(header)?, MAX_HEADER_DEPTH) else {
        return Err(JwsError::BadHeader);
    };
    header.get("alg").filter(|name| name.is_string()).ok_or(JwsError::Algorithm)?;
    header.retain(|name, _| !UNUSED_MEMBERS.contains(&name.as_str()));
    Ok(URL_SAFE_NO_PAD.encode(Value::Object(header).to_string()))
}

fn decode(part: &str) -> Result<Vec<u8>, JwsError> {
    URL_SAFE_NO_PAD.decode(part).or(Err(JwsError::BadEncoding))
}
