//! The client assertions with which the provider proves itself to a registry or the satellite.

use std::cell::Cell;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use super::chain::Chain;
use super::config::Provider;
use crate::Platform;
use crate::base::text::uuid_of;
use crate::jose::SigningKey;

const KEY_VARIABLE: &str = "FIWARE_JWS_PRIVATE_KEY";
const CHAIN_VARIABLE: &str = "FIWARE_JWS_X5C";

const LIFE_SECONDS: u64 = 30;

pub(super) struct Signer {
    key: SigningKey,
    x5c: Vec<String>,
    made: Cell<u64>,
}

impl Signer {
    /// Errors never repeat the key.
    pub fn new(key: &str, chain: &str) -> Result<Self, String> {
        // Variables and Kong's files often hold PEM with its line breaks escaped.
        let [key, chain] = [key, chain].map(|pem| pem.replace("\\n", "\n"));
        let key = SigningKey::from_pem(&key).map_err(|cause| format!("`private_key`: {cause}"))?;
        let chain = Chain::from_pem(&chain).map_err(|cause| format!("`x5c`: {cause}"))?;
        if chain.signer_key().map_err(|cause| format!("`x5c`: {cause}"))?.der() != key.public_key()?.der() {
            return Err("`private_key` is not the key of the first certificate in `x5c`".into());
        }
        Ok(Self { key, x5c: chain.ders().map(|der| STANDARD.encode(der)).collect(), made: Cell::new(0) })
    }

    pub fn of(provider: &Provider, platform: &dyn Platform) -> Result<Self, String> {
        let setting = |given: &Option<String>, key: &str, variable: &str| {
            let text = given.clone().or_else(|| platform.environment(variable));
            text.ok_or(format!("`ishare.jws.{key}` is missing, and the filter sees no variable {variable}"))
        };
        let key = setting(&provider.private_key, "private_key", KEY_VARIABLE)?;
        Self::new(&key, &setting(&provider.x5c, "x5c", CHAIN_VARIABLE)?)
    }

    pub fn assert(&self, provider: &str, audience: &str, platform: &dyn Platform) -> Result<String, String> {
        let (now, mut random) = (platform.now().0, [0; 16]);
        platform.fill_random(&mut random).then_some(()).ok_or("the host gives no random bytes")?;
        self.made.set(self.made.get() + 1);
        let (id, issued) = (uuid_of(&json!([random, now, self.made.get()]).to_string()), now as u64);
        let claims = json!({
            "iss": provider, "sub": provider, "aud": audience, "jti": id, "iat": issued, "exp": issued.saturating_add(LIFE_SECONDS),
        });
        self.key.sign_on(platform, json!({ "typ": "JWT", "x5c": self.x5c }), claims.to_string().as_bytes())
    }
}
