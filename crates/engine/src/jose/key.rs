//! Public keys, read from PEM, DER or a JWK.

use std::cell::Cell;

use p256::pkcs8::{DecodePublicKey as _, EncodePublicKey as _};
use rsa::pkcs1::DecodeRsaPublicKey;
use rsa::pkcs8::{DecodePublicKey as _, EncodePublicKey as _};
use rsa::traits::PublicKeyParts;
use serde_json::Value;
use x509_cert::Certificate;
use x509_cert::der::oid::db::{rfc5912, rfc8410};
use x509_cert::der::{Decode, Encode};
use x509_cert::spki::{AlgorithmIdentifierRef, SubjectPublicKeyInfoRef};

use super::{Algorithm, decode_lenient};

const MIN_RSA_BITS: u32 = 2048;

pub struct PublicKey {
    pub(super) material: Material,
    /// The DER `SubjectPublicKeyInfo`.
    der: Vec<u8>,
    /// A host rejects a key that it cannot use as it does a forgery, so a rejection counts only after a success.
    pub(super) host_has_accepted: Cell<bool>,
}

pub(super) enum Material {
    Rsa(rsa::PublicKey),
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
    P521(p521::ecdsa::VerifyingKey),
    Ed25519(ed25519_dalek::VerifyingKey),
}

/// The kinds of key that are supported.
pub(super) enum KeyType {
    Rsa,
    P256,
    P384,
    P521,
    Ed25519,
}

/// Why a key cannot be used. No message repeats any part of a key.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error(
        "expected a public key or a certificate in PEM form; put bare base64 between the lines \
         `-----BEGIN PUBLIC KEY-----` and `-----END PUBLIC KEY-----`"
    )]
    NoPublicPem,
    #[error("expected a private key in PEM form")]
    NoPrivatePem,
    #[error("this is a private key; give its public half")]
    Private,
    #[error("the private key is encrypted, damaged or in OpenSSH's form; give it as plain PKCS#8")]
    UnreadablePrivate,
    #[error("the {0} is malformed")]
    Malformed(&'static str),
    #[error("it is no RSA, P-256, P-384, P-521 or Ed25519 key")]
    UnsupportedType,
    #[error("its `kty` or `crv` is not supported")]
    UnsupportedJwk,
    #[error("`{0}` is missing or not base64")]
    BadMember(&'static str),
    #[error("its `alg` is no signature algorithm that fits it")]
    WrongAlgorithm,
    #[error("its point is not on its curve")]
    OffCurve,
    #[error("it is no RSA key of {MIN_RSA_BITS} to 8192 bits")]
    BadRsa,
    #[error("an RSA key of {0} bits is too weak; {MIN_RSA_BITS} are needed")]
    WeakRsa(u32),
    #[error("anyone can sign for this Ed25519 key")]
    WeakEd25519,
    #[error("the key cannot sign")]
    CannotSign,
}

impl KeyType {
    pub(super) fn of(algorithm: &AlgorithmIdentifierRef<'_>) -> Result<Self, KeyError> {
        Ok(match (algorithm.oid, algorithm.parameters_oid().ok()) {
            (rfc5912::RSA_ENCRYPTION | rfc5912::ID_RSASSA_PSS, _) => Self::Rsa,
            (rfc5912::ID_EC_PUBLIC_KEY, Some(rfc5912::SECP_256_R_1)) => Self::P256,
            (rfc5912::ID_EC_PUBLIC_KEY, Some(rfc5912::SECP_384_R_1)) => Self::P384,
            (rfc5912::ID_EC_PUBLIC_KEY, Some(rfc5912::SECP_521_R_1)) => Self::P521,
            (rfc8410::ID_ED_25519, _) => Self::Ed25519,
            _ => return Err(KeyError::UnsupportedType),
        })
    }
}

impl PublicKey {
    /// Reads the first PEM block, which is a public key or a certificate.
    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        let other = || if text.contains("PRIVATE KEY") { KeyError::Private } else { KeyError::NoPublicPem };
        let block = pem::parse(text).map_err(|_| other())?;
        match (block.tag(), block.contents()) {
            ("PUBLIC KEY", der) => Self::from_der(der),
            ("CERTIFICATE", der) => Self::from_certificate(der),
            ("RSA PUBLIC KEY", der) => {
                Self::new(Material::Rsa(rsa::PublicKey::from_pkcs1_der(der).or(Err(KeyError::BadRsa))?))
            }
            _ => Err(other()),
        }
    }

    /// Reads a DER `SubjectPublicKeyInfo`.
    pub fn from_der(der: &[u8]) -> Result<Self, KeyError> {
        let info = SubjectPublicKeyInfoRef::from_der(der).or(Err(KeyError::Malformed("public key")))?;
        let material = match KeyType::of(&info.algorithm)? {
            KeyType::Rsa => Some(Material::Rsa(rsa::PublicKey::from_public_key_der(der).or(Err(KeyError::BadRsa))?)),
            KeyType::P256 => p256::ecdsa::VerifyingKey::from_public_key_der(der).ok().map(Material::P256),
            KeyType::P384 => p384::ecdsa::VerifyingKey::from_public_key_der(der).ok().map(Material::P384),
            KeyType::P521 => p521::ecdsa::VerifyingKey::from_public_key_der(der).ok().map(Material::P521),
            KeyType::Ed25519 => ed25519_dalek::VerifyingKey::from_public_key_der(der).ok().map(Material::Ed25519),
        };
        Self::new(material.ok_or(KeyError::OffCurve)?)
    }

    pub(super) fn from_jwk(jwk: &Value) -> Result<Self, KeyError> {
        use KeyError::OffCurve;
        let text = |name: &str| jwk.get(name).and_then(Value::as_str);
        let bytes = |name: &'static str| text(name).and_then(decode_lenient).ok_or(KeyError::BadMember(name));
        let point = |width| {
            Ok::<_, KeyError>([vec![4], zero_padded(&bytes("x")?, width), zero_padded(&bytes("y")?, width)].concat())
        };
        let has = |name| text(name).is_some_and(|text| !text.is_empty());
        let has_numbers = (has("n") && has("e")) || has("x");
        if let Some(certificate) = jwk.pointer("/x5c/0").and_then(Value::as_str).filter(|_| !has_numbers) {
            return Self::from_certificate(&decode_lenient(certificate).ok_or(KeyError::BadMember("x5c"))?);
        }
        Self::new(match (text("kty"), text("crv")) {
            (Some("RSA"), _) => {
                let number =
                    |name| bytes(name).map(|bytes| rsa::BoxedUint::from_be_slice_vartime(&zero_padded(&bytes, 1)));
                Material::Rsa(rsa::PublicKey::new(number("n")?, number("e")?).or(Err(KeyError::BadRsa))?)
            }
            (Some("EC"), Some("P-256")) => {
                Material::P256(p256::ecdsa::VerifyingKey::from_sec1_bytes(&point(32)?).or(Err(OffCurve))?)
            }
            (Some("EC"), Some("P-384")) => {
                Material::P384(p384::ecdsa::VerifyingKey::from_sec1_bytes(&point(48)?).or(Err(OffCurve))?)
            }
            (Some("EC"), Some("P-521")) => {
                Material::P521(p521::ecdsa::VerifyingKey::from_sec1_bytes(&point(66)?).or(Err(OffCurve))?)
            }
            (Some("OKP"), Some("Ed25519")) => Material::Ed25519(bytes("x")?.as_slice().try_into().or(Err(OffCurve))?),
            _ => return Err(KeyError::UnsupportedJwk),
        })
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn fits(&self, algorithm: Algorithm) -> bool {
        use Algorithm::*;
        match self.material {
            Material::Rsa(_) => matches!(algorithm, Rs256 | Rs384 | Rs512 | Ps256 | Ps384 | Ps512),
            Material::P256(_) => algorithm == Es256,
            Material::P384(_) => algorithm == Es384,
            Material::P521(_) => algorithm == Es512,
            Material::Ed25519(_) => algorithm == EdDsa,
        }
    }

    pub(super) fn new(material: Material) -> Result<Self, KeyError> {
        let der = match &material {
            Material::Rsa(key) if key.n().bit_width() < MIN_RSA_BITS => {
                return Err(KeyError::WeakRsa(key.n().bit_width()));
            }
            Material::Ed25519(key) if key.is_weak() => return Err(KeyError::WeakEd25519),
            Material::Rsa(key) => key.to_public_key_der().ok().map(|der| der.into_vec()),
            Material::P256(key) => p256::PublicKey::from(key).to_public_key_der().ok().map(|der| der.into_vec()),
            Material::P384(key) => p384::PublicKey::from(key).to_public_key_der().ok().map(|der| der.into_vec()),
            Material::P521(key) => p521::PublicKey::from(key).to_public_key_der().ok().map(|der| der.into_vec()),
            Material::Ed25519(key) => key.to_public_key_der().ok().map(|der| der.into_vec()),
        };
        Ok(Self { material, der: der.ok_or(KeyError::Malformed("public key"))?, host_has_accepted: Cell::new(false) })
    }

    fn from_certificate(der: &[u8]) -> Result<Self, KeyError> {
        let key =
            Certificate::from_der(der).and_then(|parsed| parsed.tbs_certificate().subject_public_key_info().to_der());
        Self::from_der(&key.or(Err(KeyError::Malformed("certificate")))?)
    }
}

/// A big-endian number with leading zeros only as far as `width` needs. Providers both add and drop them.
fn zero_padded(number: &[u8], width: usize) -> Vec<u8> {
    let digits: Vec<u8> = number.iter().copied().skip_while(|byte| *byte == 0).collect();
    [vec![0; width.saturating_sub(digits.len())], digits].concat()
}
