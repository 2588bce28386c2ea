//! Signing with any kind of key, which only the command does.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use p256::ecdsa::signature::Signer as _;
use rsa::signature::Signer as _;
use rsa::traits::PublicKeyParts;
use serde_json::{Value, json};
use sha2::Sha256;

use super::{KeyError, Secret, SigningKey};

impl SigningKey {
    /// The key of this seed.
    pub fn ed25519(seed: &[u8; 32]) -> Self {
        Self(Secret::Ed25519(ed25519_dalek::SigningKey::from_bytes(seed)))
    }

    /// Its public half, for a key set.
    pub fn public_jwk(&self) -> Value {
        let encode = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);
        let curve = |name: &str, point: &[u8]| {
            let (x, y) = point.get(1..).unwrap_or_default().split_at(point.len() / 2);
            json!({ "kty": "EC", "crv": name, "x": encode(x), "y": encode(y) })
        };
        match &self.0 {
            Secret::Rsa(key) => json!({ "kty": "RSA", "n": encode(&key.n_bytes()), "e": encode(&key.e_bytes()) }),
            Secret::P256(key) => curve("P-256", key.verifying_key().to_encoded_point(false).as_bytes()),
            Secret::P384(key) => curve("P-384", key.verifying_key().to_sec1_point(false).as_bytes()),
            Secret::P521(key) => curve("P-521", key.verifying_key().to_sec1_point(false).as_bytes()),
            Secret::Ed25519(key) => {
                json!({ "kty": "OKP", "crv": "Ed25519", "x": encode(key.verifying_key().as_bytes()) })
            }
        }
    }

    /// A compact JWS of `payload`, with `alg` added to the members of `header`.
    pub fn sign(&self, header: Value, payload: &[u8]) -> Result<String, KeyError> {
        self.compact(header, payload, |message| match &self.0 {
            Secret::Rsa(key) => key.pkcs1v15_sign::<Sha256>(message).ok(),
            Secret::P256(key) => key.try_sign(message).ok().map(|made: p256::ecdsa::Signature| made.to_vec()),
            Secret::P384(key) => key.try_sign(message).ok().map(|made: p384::ecdsa::Signature| made.to_vec()),
            Secret::P521(key) => key.try_sign(message).ok().map(|made: p521::ecdsa::Signature| made.to_vec()),
            Secret::Ed25519(key) => key.try_sign(message).ok().map(|made| made.to_vec()),
        })
    }
}
