//! One public key, and the check of a signature with it: by the host where it can, else in here.

use std::cell::Cell;

use jwt_compact::alg::{Ed25519, Es256};
use jwt_compact::{Algorithm as _, AlgorithmSignature};
use p256::pkcs8::{DecodePublicKey as _, EncodePublicKey as _};
use rsa::pkcs1::DecodeRsaPublicKey;
use rsa::pkcs8::{DecodePublicKey as _, EncodePublicKey as _};
use rsa::signature::Verifier;
use rsa::traits::PublicKeyParts;
use serde_json::Value;
use sha2::{Sha256, Sha384, Sha512};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use super::{Algorithm, decode_lenient, pem_blocks};
use crate::base::platform::{Platform, SignatureCheck};

const MIN_RSA_BITS: u32 = 2048;

pub struct PublicKey {
    material: Material,
    /// The DER `SubjectPublicKeyInfo`.
    der: Vec<u8>,
    /// A host says "no" both to a forgery and to a key that it cannot use, so its "no" counts only after a "yes".
    host_has_accepted: Cell<bool>,
}

pub(super) enum Material {
    Rsa(rsa::PublicKey),
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
    P521(p521::ecdsa::VerifyingKey),
    Ed25519(ed25519_dalek::VerifyingKey),
}

impl PublicKey {
    /// A PEM public key or certificate, or the bare base64 that Keycloak's console shows.
    pub fn from_pem(text: &str) -> Result<Self, String> {
        match pem_blocks(text).next().unwrap_or_else(|| ("PUBLIC KEY", decode_lenient(text))) {
            (label, _) if label.contains("PRIVATE") => Err("this is a private key; give its public half".into()),
            ("PUBLIC KEY", Some(der)) => Self::from_der(&der),
            ("CERTIFICATE", Some(der)) => Self::from_certificate(&der),
            ("RSA PUBLIC KEY", Some(der)) => {
                Self::new(Material::Rsa(rsa::PublicKey::from_pkcs1_der(&der).map_err(bad_rsa)?))
            }
            _ => Err("expected a public key or a certificate in PEM form".into()),
        }
    }

    /// From a DER `SubjectPublicKeyInfo`.
    pub fn from_der(der: &[u8]) -> Result<Self, String> {
        let material = (rsa::PublicKey::from_public_key_der(der).ok().map(Material::Rsa))
            .or_else(|| p256::ecdsa::VerifyingKey::from_public_key_der(der).ok().map(Material::P256))
            .or_else(|| p384::ecdsa::VerifyingKey::from_public_key_der(der).ok().map(Material::P384))
            .or_else(|| p521::ecdsa::VerifyingKey::from_public_key_der(der).ok().map(Material::P521))
            .or_else(|| ed25519_dalek::VerifyingKey::from_public_key_der(der).ok().map(Material::Ed25519));
        Self::new(material.ok_or("it is no RSA (2048 to 8192 bits), P-256, P-384, P-521 or Ed25519 public key")?)
    }

    pub fn from_jwk(jwk: &Value) -> Result<Self, String> {
        let text = |name: &str| jwk.get(name).and_then(Value::as_str);
        let bytes =
            |name: &str| text(name).and_then(decode_lenient).ok_or(format!("`{name}` is missing or not base64"));
        let point = |width| Ok::<_, String>([vec![4], fit(&bytes("x")?, width), fit(&bytes("y")?, width)].concat());
        const OFF_CURVE: &str = "its point is not on its curve";
        let has = |name| text(name).is_some_and(|text| !text.is_empty());
        let has_numbers = (has("n") && has("e")) || has("x");
        if let Some(certificate) = jwk.pointer("/x5c/0").and_then(Value::as_str).filter(|_| !has_numbers) {
            return Self::from_certificate(&decode_lenient(certificate).ok_or("`x5c` is not base64")?);
        }
        Self::new(match (text("kty"), text("crv")) {
            (Some("RSA"), _) => {
                let number = |name| bytes(name).map(|bytes| rsa::BoxedUint::from_be_slice_vartime(&fit(&bytes, 1)));
                Material::Rsa(rsa::PublicKey::new(number("n")?, number("e")?).map_err(bad_rsa)?)
            }
            (Some("EC"), Some("P-256")) => {
                Material::P256(p256::ecdsa::VerifyingKey::from_sec1_bytes(&point(32)?).or(Err(OFF_CURVE))?)
            }
            (Some("EC"), Some("P-384")) => {
                Material::P384(p384::ecdsa::VerifyingKey::from_sec1_bytes(&point(48)?).or(Err(OFF_CURVE))?)
            }
            (Some("EC"), Some("P-521")) => {
                Material::P521(p521::ecdsa::VerifyingKey::from_sec1_bytes(&point(66)?).or(Err(OFF_CURVE))?)
            }
            (Some("OKP"), Some("Ed25519")) => Material::Ed25519(bytes("x")?.as_slice().try_into().or(Err(OFF_CURVE))?),
            _ => return Err("its `kty` or `crv` is not supported".into()),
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

    /// `signature` is in the form that a JWS has it.
    pub fn verify(&self, algorithm: Algorithm, message: &[u8], signature: &[u8], platform: &dyn Platform) -> bool {
        let has_wrong_length = matches!(&self.material, Material::Rsa(key) if key.size() != signature.len());
        if !self.fits(algorithm) || has_wrong_length {
            return false;
        }
        match self.ask_host(algorithm, message, signature, platform) {
            Some(true) => {
                self.host_has_accepted.set(true);
                true
            }
            Some(false) if self.host_has_accepted.get() => false,
            _ => self.verify_here(algorithm, message, signature),
        }
    }

    pub(super) fn new(material: Material) -> Result<Self, String> {
        let der = match &material {
            Material::Rsa(key) if key.n().bit_width() < MIN_RSA_BITS => {
                return Err(format!(
                    "an RSA key of {} bits is too weak; {MIN_RSA_BITS} are needed",
                    key.n().bit_width()
                ));
            }
            Material::Ed25519(key) if key.is_weak() => return Err("anyone can sign for this Ed25519 key".into()),
            Material::Rsa(key) => key.to_public_key_der().ok().map(|der| der.into_vec()),
            Material::P256(key) => p256::PublicKey::from(key).to_public_key_der().ok().map(|der| der.into_vec()),
            Material::P384(key) => p384::PublicKey::from(key).to_public_key_der().ok().map(|der| der.into_vec()),
            Material::P521(key) => p521::PublicKey::from(key).to_public_key_der().ok().map(|der| der.into_vec()),
            Material::Ed25519(key) => key.to_public_key_der().ok().map(|der| der.into_vec()),
        };
        Ok(Self { material, der: der.ok_or("it cannot be encoded")?, host_has_accepted: Cell::new(false) })
    }

    fn from_certificate(der: &[u8]) -> Result<Self, String> {
        let key =
            Certificate::from_der(der).and_then(|parsed| parsed.tbs_certificate().subject_public_key_info().to_der());
        Self::from_der(&key.map_err(|_| "the certificate is malformed")?)
    }

    fn ask_host(
        &self,
        algorithm: Algorithm,
        message: &[u8],
        signature: &[u8],
        platform: &dyn Platform,
    ) -> Option<bool> {
        let ask = |hash, signature: &[u8]| {
            platform.verify_signature(&SignatureCheck { hash, public_key: &self.der, signature, message })
        };
        match algorithm {
            Algorithm::Rs256 => ask("sha256", signature),
            Algorithm::Rs384 => ask("sha384", signature),
            Algorithm::Rs512 => ask("sha512", signature),
            Algorithm::Es256 => ask("sha256", p256::ecdsa::Signature::from_slice(signature).ok()?.to_der().as_bytes()),
            Algorithm::Es384 => ask("sha384", p384::ecdsa::Signature::from_slice(signature).ok()?.to_der().as_bytes()),
            Algorithm::Es512 => ask("sha512", p521::ecdsa::Signature::from_slice(signature).ok()?.to_der().as_bytes()),
            Algorithm::Ps256 | Algorithm::Ps384 | Algorithm::Ps512 | Algorithm::EdDsa => None,
        }
    }

    /// `jwt-compact` lacks the larger curves, and its RSA is three times slower in wasm than that of `rsa` 0.10.
    fn verify_here(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        match &self.material {
            Material::Rsa(key) => match algorithm {
                Algorithm::Rs256 => key.pkcs1v15_verify::<Sha256>(message, signature).is_ok(),
                Algorithm::Rs384 => key.pkcs1v15_verify::<Sha384>(message, signature).is_ok(),
                Algorithm::Rs512 => key.pkcs1v15_verify::<Sha512>(message, signature).is_ok(),
                Algorithm::Ps256 => key.pss_verify::<Sha256>(message, signature).is_ok(),
                Algorithm::Ps384 => key.pss_verify::<Sha384>(message, signature).is_ok(),
                Algorithm::Ps512 => key.pss_verify::<Sha512>(message, signature).is_ok(),
                Algorithm::Es256 | Algorithm::Es384 | Algorithm::Es512 | Algorithm::EdDsa => false,
            },
            Material::P256(key) => AlgorithmSignature::try_from_slice(signature)
                .is_ok_and(|signature| Es256.verify_signature(&signature, key, message)),
            Material::Ed25519(key) => AlgorithmSignature::try_from_slice(signature)
                .is_ok_and(|signature| Ed25519.verify_signature(&signature, key, message)),
            Material::P384(key) => {
                p384::ecdsa::Signature::from_slice(signature).is_ok_and(|parsed| key.verify(message, &parsed).is_ok())
            }
            Material::P521(key) => {
                p521::ecdsa::Signature::from_slice(signature).is_ok_and(|parsed| key.verify(message, &parsed).is_ok())
            }
        }
    }
}

/// A big-endian number with leading zeros only as far as `width` needs. Providers both add and drop them.
fn fit(number: &[u8], width: usize) -> Vec<u8> {
    let digits: Vec<u8> = number.iter().copied().skip_while(|byte| *byte == 0).collect();
    [vec![0; width.saturating_sub(digits.len())], digits].concat()
}

fn bad_rsa(error: impl std::fmt::Display) -> String {
    format!("it is no RSA key of {MIN_RSA_BITS} to 8192 bits: {error}")
}
