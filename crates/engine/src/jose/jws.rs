//! The compact form of a JWS, parsed but not yet verified.
//!
//! `jwt-compact`'s own parser refuses tokens that providers issue and accepts some that must be refused. The tests list both.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Map, Value};

use super::{Algorithm, PublicKey};
use crate::base::{Platform, json};

const MAX_HEADER_DEPTH: usize = 8;

pub struct Jws<'a> {
    pub algorithm: Algorithm,
    pub header: Map<String, Value>,
    pub payload: Vec<u8>,
    signature: Vec<u8>,
    /// The bytes that the signature covers.
    signing_input: &'a [u8],
}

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
        let mut parts = compact.split(|byte| *byte == b'.');
        let (Some(header), Some(payload), Some(signature), None) =
            (parts.next(), parts.next(), parts.next(), parts.next())
        else {
            return Err(JwsError::NotCompact);
        };
        let signing_input = compact.get(..header.len() + 1 + payload.len()).ok_or(JwsError::NotCompact)?;
        let decode = |part| URL_SAFE_NO_PAD.decode(part).map_err(|_| JwsError::BadEncoding);
        let Ok(Value::Object(header)) = json::strict_value(&decode(header)?, MAX_HEADER_DEPTH) else {
            return Err(JwsError::BadHeader);
        };
        if ["kid", "typ"].iter().filter_map(|name| header.get(*name)).any(|value| !value.is_string()) {
            return Err(JwsError::BadHeader);
        }
        if header.contains_key("crit") {
            return Err(JwsError::Critical);
        }
        let algorithm = header.get("alg").and_then(Value::as_str).and_then(Algorithm::from_name);
        let algorithm = algorithm.ok_or(JwsError::Algorithm)?;
        Ok(Self { algorithm, header, payload: decode(payload)?, signature: decode(signature)?, signing_input })
    }

    pub fn is_signed_by(&self, key: &PublicKey, platform: &dyn Platform) -> bool {
        key.verify(self.algorithm, self.signing_input, &self.signature, platform)
    }

    pub fn key_id(&self) -> Option<&str> {
        self.header.get("kid")?.as_str()
    }

    /// `typ` in lower case, without `application/`.
    pub fn media_type(&self) -> Option<String> {
        let media_type = self.header.get("typ")?.as_str()?.to_ascii_lowercase();
        Some(media_type.strip_prefix("application/").unwrap_or(&media_type).to_owned())
    }
}
