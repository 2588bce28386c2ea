//! Signing keys of every algorithm, made on the spot.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rsa::traits::{PrivateKeyParts as _, PublicKeyParts as _};
use serde_json::{Value, json};
use sha2::{Sha256, Sha384, Sha512};
// Two generations of the RustCrypto traits are in use, and each key type has one of them.
use {p256::ecdsa::signature::Signer as _, p384::ecdsa::signature::Signer as _};
use {p256::pkcs8::EncodePrivateKey as _, p256::pkcs8::EncodePublicKey as _};
use {rsa::pkcs8::EncodePrivateKey as _, rsa::pkcs8::EncodePublicKey as _};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Alg {
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    ES512,
    EdDSA,
}

impl Alg {
    pub const ALL: [Self; 10] = {
        use Alg::*;
        [RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, ES512, EdDSA]
    };

    pub fn name(self) -> String {
        format!("{self:?}")
    }
}

#[derive(Clone)]
pub struct Key {
    pub alg: Alg,
    pub kid: String,
    secret: Arc<Secret>,
}

enum Secret {
    Rsa(rsa::PrivateKey),
    P256(p256::ecdsa::SigningKey),
    P384(p384::ecdsa::SigningKey),
    P521(p521::ecdsa::SigningKey),
    Ed25519(ed25519_dalek::SigningKey),
}

impl Key {
    /// A new key. RSA keys are slow to make, so in one process the same `kid` always gives the same RSA key.
    pub fn new(alg: Alg, kid: &str) -> Self {
        let secret = match alg {
            Alg::ES256 => Secret::P256(p256::ecdsa::SigningKey::from_slice(&scalar::<32>()).unwrap()),
            Alg::ES384 => Secret::P384(p384::ecdsa::SigningKey::from_slice(&scalar::<48>()).unwrap()),
            Alg::ES512 => Secret::P521(p521::ecdsa::SigningKey::from_slice(&scalar::<66>()).unwrap()),
            Alg::EdDSA => Secret::Ed25519(ed25519_dalek::SigningKey::from_bytes(&scalar())),
            _ => return Self::rsa(alg, kid, 2048),
        };
        Self { alg, kid: kid.into(), secret: Arc::new(secret) }
    }

    /// An RSA key of any size, weak ones included.
    pub fn rsa(alg: Alg, kid: &str, bits: usize) -> Self {
        static MADE: Mutex<BTreeMap<(String, usize), Arc<Secret>>> = Mutex::new(BTreeMap::new());
        let make = || Arc::new(Secret::Rsa(rsa::PrivateKey::new_unchecked(&mut getrandom::SysRng, bits).unwrap()));
        let secret = MADE.lock().unwrap().entry((kid.into(), bits)).or_insert_with(make).clone();
        Self { alg, kid: kid.into(), secret }
    }

    /// The same key under another `kid`.
    pub fn named(&self, kid: &str) -> Self {
        Self { kid: kid.into(), ..self.clone() }
    }

    /// The public key as a JWK with `kid`, `alg` and `use`.
    pub fn jwk(&self) -> Value {
        let curve = |name: &str, point: &[u8]| {
            let (x, y) = point[1..].split_at(point.len() / 2);
            json!({ "kty": "EC", "crv": name, "x": base64url(x), "y": base64url(y) })
        };
        let mut jwk = match &*self.secret {
            Secret::Rsa(key) => json!({ "kty": "RSA", "n": base64url(key.n_bytes()), "e": base64url(key.e_bytes()) }),
            Secret::P256(key) => curve("P-256", key.verifying_key().to_encoded_point(false).as_bytes()),
            Secret::P384(key) => curve("P-384", key.verifying_key().to_sec1_point(false).as_bytes()),
            Secret::P521(key) => curve("P-521", key.verifying_key().to_sec1_point(false).as_bytes()),
            Secret::Ed25519(key) => json!({ "kty": "OKP", "crv": "Ed25519", "x": base64url(key.verifying_key()) }),
        };
        crate::merge(&mut jwk, json!({ "kid": self.kid, "alg": self.alg.name(), "use": "sig" }));
        jwk
    }

    /// An RSA key as a JWK with its private members.
    pub fn private_rsa_jwk(&self) -> Value {
        let key = self.rsa_secret();
        let (primes, qi) = (key.primes(), key.crt_coefficient().unwrap());
        let numbers = [key.d(), &primes[0], &primes[1], key.dp().unwrap(), key.dq().unwrap(), &qi];
        let mut jwk = self.jwk();
        for (name, number) in ["d", "p", "q", "dp", "dq", "qi"].into_iter().zip(numbers) {
            jwk[name] = base64url(number.to_be_bytes_trimmed_vartime()).into();
        }
        jwk
    }

    /// The public key as a PEM SubjectPublicKeyInfo.
    pub fn public_pem(&self) -> String {
        match &*self.secret {
            Secret::Rsa(key) => key.as_public_key().to_public_key_pem(Default::default()).unwrap(),
            Secret::P256(key) => key.verifying_key().to_public_key_pem(Default::default()).unwrap(),
            Secret::P384(key) => key.verifying_key().to_public_key_pem(Default::default()).unwrap(),
            Secret::P521(key) => key.verifying_key().to_public_key_pem(Default::default()).unwrap(),
            Secret::Ed25519(key) => key.verifying_key().to_public_key_pem(Default::default()).unwrap(),
        }
    }

    pub(crate) fn rsa_secret(&self) -> &rsa::PrivateKey {
        let Secret::Rsa(key) = &*self.secret else { panic!("{} is no RSA key", self.kid) };
        key
    }

    /// An RSA private key as PKCS #1 PEM.
    pub fn pkcs1_pem(&self) -> String {
        rsa::pkcs1::EncodeRsaPrivateKey::to_pkcs1_pem(self.rsa_secret(), Default::default()).unwrap().to_string()
    }

    /// The private key as PKCS #8 PEM.
    pub fn private_pem(&self) -> String {
        match &*self.secret {
            Secret::Rsa(key) => key.to_pkcs8_pem(Default::default()).unwrap().to_string(),
            Secret::P256(key) => key.to_pkcs8_pem(Default::default()).unwrap().to_string(),
            Secret::P384(key) => key.to_pkcs8_pem(Default::default()).unwrap().to_string(),
            Secret::P521(key) => key.to_pkcs8_pem(Default::default()).unwrap().to_string(),
            Secret::Ed25519(key) => key.to_pkcs8_pem(Default::default()).unwrap().to_string(),
        }
    }

    /// The usual JOSE header for this key.
    pub fn header(&self) -> Value {
        json!({ "alg": self.alg.name(), "kid": self.kid, "typ": "JWT" })
    }

    /// A compact JWS of exactly these claims, under the usual header.
    pub fn sign(&self, claims: &Value) -> String {
        self.sign_with(self.header(), claims)
    }

    /// A compact JWS of any header and payload: JSON values, or text that need not be JSON.
    pub fn sign_with(&self, header: impl ToString, payload: impl ToString) -> String {
        let message = format!("{}.{}", base64url(header.to_string()), base64url(payload.to_string()));
        format!("{message}.{}", base64url(self.signature(message.as_bytes())))
    }

    /// The signature of `message`, in JOSE's encoding.
    pub fn signature(&self, message: &[u8]) -> Vec<u8> {
        match &*self.secret {
            Secret::Rsa(key) => match self.alg {
                Alg::RS256 => key.pkcs1v15_sign::<Sha256>(message),
                Alg::RS384 => key.pkcs1v15_sign::<Sha384>(message),
                Alg::RS512 => key.pkcs1v15_sign::<Sha512>(message),
                Alg::PS256 => key.pss_sign::<Sha256>(message),
                Alg::PS384 => key.pss_sign::<Sha384>(message),
                Alg::PS512 => key.pss_sign::<Sha512>(message),
                other => panic!("an RSA key cannot sign {other:?}"),
            }
            .unwrap(),
            Secret::P256(key) => p256::ecdsa::Signature::to_vec(&key.sign(message)),
            Secret::P384(key) => p384::ecdsa::Signature::to_vec(&key.sign(message)),
            Secret::P521(key) => p521::ecdsa::Signature::to_vec(&key.sign(message)),
            Secret::Ed25519(key) => key.sign(message).to_vec(),
        }
    }
}

/// The public halves of `keys` as a key set.
pub fn jwks(keys: &[&Key]) -> Value {
    json!({ "keys": keys.iter().map(|key| key.jwk()).collect::<Vec<_>>() })
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Random bytes whose first is zero, which keeps the number below the order of every curve.
fn scalar<const N: usize>() -> [u8; N] {
    std::array::from_fn(|index| if index == 0 { 0 } else { fastrand::u8(..) })
}
