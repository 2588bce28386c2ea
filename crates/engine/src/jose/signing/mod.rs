//! Private keys, for signing bundles and client assertions.

#[cfg(feature = "tools")]
mod tools;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use p256::pkcs8::DecodePrivateKey as _;
use rsa::pkcs1::DecodeRsaPrivateKey;
use rsa::pkcs8::{DecodePrivateKey as _, EncodePrivateKey as _, PrivateKeyInfoRef};
use rsa::rand_core::{TryCryptoRng, TryRng, utils};

use serde_json::Value;
use sha2::Sha256;
use x509_cert::der::Decode;

use super::key::{KeyType, Material};
use super::{Algorithm, KeyError, PublicKey, pem_blocks};
use crate::base::Platform;

/// A private key that signs bundles and assertions.
pub struct SigningKey(Secret);

enum Secret {
    Rsa(rsa::PrivateKey),
    P256(p256::ecdsa::SigningKey),
    P384(p384::ecdsa::SigningKey),
    P521(p521::ecdsa::SigningKey),
    Ed25519(ed25519_dalek::SigningKey),
}

impl SigningKey {
    /// Reads an RSA, EC or Ed25519 key, as PKCS#8 or in OpenSSL's older forms.
    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        use KeyError::UnreadablePrivate;
        let blocks = pem_blocks(text).ok_or(UnreadablePrivate)?;
        let block = blocks.iter().find(|block| block.tag().ends_with("PRIVATE KEY")).ok_or(KeyError::NoPrivatePem)?;
        let der = block.contents();
        let secret = match block.tag() {
            "PRIVATE KEY" => {
                match KeyType::of(&PrivateKeyInfoRef::from_der(der).or(Err(UnreadablePrivate))?.algorithm)? {
                    KeyType::Rsa => rsa::PrivateKey::from_pkcs8_der(der).ok().map(Secret::Rsa),
                    KeyType::P256 => p256::ecdsa::SigningKey::from_pkcs8_der(der).ok().map(Secret::P256),
                    KeyType::P384 => p384::ecdsa::SigningKey::from_pkcs8_der(der).ok().map(Secret::P384),
                    KeyType::P521 => p521::ecdsa::SigningKey::from_pkcs8_der(der).ok().map(Secret::P521),
                    KeyType::Ed25519 => ed25519_dalek::SigningKey::from_pkcs8_der(der).ok().map(Secret::Ed25519),
                }
            }
            "RSA PRIVATE KEY" => rsa::PrivateKey::from_pkcs1_der(der).ok().map(Secret::Rsa),
            // SEC1 need not name the curve, but the scalar has the curve's width.
            "EC PRIVATE KEY" => match sec1::EcPrivateKey::from_der(der).or(Err(UnreadablePrivate))?.private_key.len() {
                ..=32 => p256::SecretKey::from_sec1_der(der).ok().map(|key| Secret::P256(key.into())),
                33..=48 => p384::SecretKey::from_sec1_der(der).ok().map(|key| Secret::P384(key.into())),
                _ => p521::SecretKey::from_sec1_der(der).ok().map(|key| Secret::P521(key.into())),
            },
            _ => None,
        };
        let key = Self(secret.ok_or(UnreadablePrivate)?);
        // What it signs must be verifiable, so it has to meet the rules for public keys.
        key.public_key().map(|_| key)
    }

    /// The algorithm that it signs with.
    pub fn algorithm(&self) -> Algorithm {
        match self.0 {
            Secret::Rsa(_) => Algorithm::Rs256,
            Secret::P256(_) => Algorithm::Es256,
            Secret::P384(_) => Algorithm::Es384,
            Secret::P521(_) => Algorithm::Es512,
            Secret::Ed25519(_) => Algorithm::EdDsa,
        }
    }

    /// Signs with an RSA key whose use an attacker can time. The host signs if it can; otherwise the key is blinded.
    pub fn sign_on(&self, platform: &dyn Platform, header: Value, payload: &[u8]) -> Result<String, KeyError> {
        let Secret::Rsa(key) = &self.0 else { return Err(KeyError::BadRsa) };
        let (public, der) = (self.public_key()?, key.to_pkcs8_der().or(Err(KeyError::CannotSign))?);
        self.compact(header, payload, |message| {
            let is_valid = |signature: &Vec<u8>| public.verify(Algorithm::Rs256, message, signature, platform);
            let by_host = platform.sign_rs256(der.as_bytes(), message).filter(is_valid);
            by_host.or_else(|| {
                platform.count("signatures.in_module", 1);
                key.pkcs1v15_sign_with_rng::<Sha256, _>(&mut HostRandom(platform), message).ok()
            })
        })
    }

    fn compact(
        &self,
        mut header: Value,
        payload: &[u8],
        sign: impl FnOnce(&[u8]) -> Option<Vec<u8>>,
    ) -> Result<String, KeyError> {
        header
            .as_object_mut()
            .ok_or(KeyError::Malformed("JWS header"))?
            .insert("alg".into(), self.algorithm().name().into());
        let signed = format!("{}.{}", URL_SAFE_NO_PAD.encode(header.to_string()), URL_SAFE_NO_PAD.encode(payload));
        let signature = sign(signed.as_bytes()).ok_or(KeyError::CannotSign)?;
        Ok(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }

    pub(crate) fn public_key(&self) -> Result<PublicKey, KeyError> {
        PublicKey::new(match &self.0 {
            Secret::Rsa(key) => Material::Rsa(key.into()),
            Secret::P256(key) => Material::P256(*key.verifying_key()),
            Secret::P384(key) => Material::P384(*key.verifying_key()),
            Secret::P521(key) => Material::P521(*key.verifying_key()),
            Secret::Ed25519(key) => Material::Ed25519(key.verifying_key()),
        })
    }
}

struct HostRandom<'a>(&'a dyn Platform);

impl TryRng for HostRandom<'_> {
    type Error = std::fmt::Error;

    fn try_next_u32(&mut self) -> Result<u32, Self::Error> {
        utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Self::Error> {
        utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Self::Error> {
        self.0.fill_random(bytes).then_some(()).ok_or(std::fmt::Error)
    }
}

impl TryCryptoRng for HostRandom<'_> {}
