//! The compact form of a JWS, parsed by `jwt-compact` but not yet verified.

use std::cell::RefCell;
use std::rc::Rc;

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

/// What `jwt-compact` gets after a header: `{}` and no signature. It would hide a payload's bytes, take a repeated
/// claim and refuse an `iat` in quotes, and its second reading of the claims makes a new token a sixth dearer.
const AFTER_HEADER: &str = ".e30.";

/// A longer header has a certificate chain, and is seldom the next token's too.
const MAX_CACHED_HEADER: usize = 512;

thread_local! {
    /// All tokens that are signed with one key have the same header, so the last one is kept with its text.
    static LAST_HEADER: RefCell<Option<(Box<str>, Rc<Header>)>> = const { RefCell::new(None) };
}

type Header = UntrustedToken<'static, OtherMembers>;

pub struct Jws<'a> {
    token: Rc<Header>,
    pub algorithm: Algorithm,
    pub payload: Vec<u8>,
    pub(super) signature: Vec<u8>,
    /// The bytes that the signature covers.
    pub(super) signing_input: &'a str,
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
        let token = cached_header(header)?;
        if token.header().other_fields.0.get("crit").is_some() {
            return Err(JwsError::Critical);
        }
        let algorithm = Algorithm::from_name(token.algorithm()).ok_or(JwsError::Algorithm)?;
        Ok(Self { token, algorithm, payload: decode(payload)?, signature: decode(signature)?, signing_input })
    }

    pub fn is_signed_by(&self, key: &PublicKey, platform: &dyn Platform) -> bool {
        HostFirst { jws: self, name: self.token.algorithm(), platform }
            .validator::<Empty>(key)
            .validate(&self.token)
            .is_ok()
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

fn cached_header(text: &str) -> Result<Rc<Header>, JwsError> {
    if let Some(known) =
        LAST_HEADER.with_borrow(|last| last.as_ref().filter(|it| *it.0 == *text).map(|it| it.1.clone()))
    {
        return Ok(known);
    }
    let parse =
        |text: &str| UntrustedToken::try_from([text, AFTER_HEADER].concat().as_str()).map(UntrustedToken::into_owned);
    let header = Rc::new(match parse(text) {
        Ok(header) => header,
        Err(ParseError::InvalidBase64Encoding) => return Err(JwsError::BadEncoding),
        Err(_) => parse(&without_unused_members(text)?).or(Err(JwsError::BadHeader))?,
    });
    LAST_HEADER.set((text.len() <= MAX_CACHED_HEADER).then(|| (text.into(), header.clone())));
    Ok(header)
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
