//! Signature verification. The host verifies where it can, since its native code is faster.

use std::borrow::Cow;
use std::convert::Infallible;

use jwt_compact::AlgorithmSignature;
use jwt_compact::alg::{Ed25519, Es256};
use rsa::signature::Verifier;
use rsa::traits::PublicKeyParts;
use sha2::{Sha256, Sha384, Sha512};

use super::key::Material;
use super::{Algorithm, Jws, PublicKey};
use crate::base::{Platform, SignatureCheck};

/// Every accepted algorithm, as one algorithm of `jwt-compact`. It only verifies.
pub(super) struct HostFirst<'a> {
    /// What `jwt-compact` holds lacks the claims and the signature, so they are taken from here.
    pub jws: &'a Jws<'a>,
    /// As the token spells it, since EdDSA has two names.
    pub name: &'a str,
    pub platform: &'a dyn Platform,
}

pub(super) struct Detached;

impl jwt_compact::Algorithm for HostFirst<'_> {
    type SigningKey = Infallible;
    type VerifyingKey = PublicKey;
    type Signature = Detached;

    fn name(&self) -> Cow<'static, str> {
        self.name.to_owned().into()
    }

    fn sign(&self, key: &Infallible, _: &[u8]) -> Detached {
        match *key {}
    }

    fn verify_signature(&self, _: &Detached, key: &PublicKey, _: &[u8]) -> bool {
        key.verify(self.jws.algorithm, self.jws.signing_input.as_bytes(), &self.jws.signature, self.platform)
    }
}

impl AlgorithmSignature for Detached {
    fn try_from_slice(_: &[u8]) -> anyhow::Result<Self> {
        Ok(Self)
    }

    fn as_bytes(&self) -> Cow<'_, [u8]> {
        Cow::default()
    }
}

impl PublicKey {
    /// `signature` is in the form that a JWS has it.
    pub fn verify(&self, algorithm: Algorithm, message: &[u8], signature: &[u8], platform: &dyn Platform) -> bool {
        let has_wrong_length = matches!(&self.material, Material::Rsa(key) if key.size() != signature.len());
        if !self.fits(algorithm) || has_wrong_length {
            return false;
        }
        let on_host = host_form(algorithm, signature).and_then(|(hash, signature)| {
            platform.verify_signature(&SignatureCheck { hash, public_key: self.der(), signature: &signature, message })
        });
        match on_host {
            Some(true) => {
                self.host_has_accepted.set(true);
                true
            }
            Some(false) if self.host_has_accepted.get() => false,
            _ => self.verify_in_module(algorithm, message, signature),
        }
    }

    /// `jwt-compact` lacks the larger curves, and its RSA is three times slower in wasm than that of `rsa` 0.10.
    fn verify_in_module(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        use jwt_compact::Algorithm as _;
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

/// The hash's name and the signature as the host takes them, which for ECDSA is DER. `None` where it cannot verify.
fn host_form(algorithm: Algorithm, signature: &[u8]) -> Option<(&'static str, Vec<u8>)> {
    Some(match algorithm {
        Algorithm::Rs256 => ("sha256", signature.into()),
        Algorithm::Rs384 => ("sha384", signature.into()),
        Algorithm::Rs512 => ("sha512", signature.into()),
        Algorithm::Es256 => ("sha256", p256::ecdsa::Signature::from_slice(signature).ok()?.to_der().as_bytes().into()),
        Algorithm::Es384 => ("sha384", p384::ecdsa::Signature::from_slice(signature).ok()?.to_der().as_bytes().into()),
        Algorithm::Es512 => ("sha512", p521::ecdsa::Signature::from_slice(signature).ok()?.to_der().as_bytes().into()),
        Algorithm::Ps256 | Algorithm::Ps384 | Algorithm::Ps512 | Algorithm::EdDsa => return None,
    })
}
