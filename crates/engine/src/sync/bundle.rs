//! Bundles: a checked policy in one file, with its model, a revision and perhaps a name, as plain JSON or as a JWS of that.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::base::{Diagnostic, Platform, Quoted, Time, yaml};
use crate::jose::{Jws, Key, KeySet};

/// The newest format that this release reads. It adds `expires`, which a reader of format 1 would ignore.
const FORMAT: u32 = 2;

/// The `typ` of a signed bundle, so that nothing else its key has signed can pass for one.
const MEDIA_TYPE: &str = "postern-bundle+json";

/// A checked policy, with what tells it from others.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Bundle {
    /// The format's version, and the mark that tells a bundle from a policy written as JSON.
    #[serde(rename = "postern_bundle")]
    pub format: u32,
    /// The name of the policy's model.
    pub model: String,
    /// Tells this policy from others that the same key signs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Grows with every build.
    pub revision: u64,
    /// In seconds since 1970. No proxy takes the bundle up from then on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<u64>,
    /// The policy file's text.
    pub policy: String,
}

/// What a policy server may send.
#[derive(Debug, PartialEq)]
pub enum PolicyDocument {
    /// A policy file's text.
    Plain(String),
    /// A bundle, signed or not.
    Bundle(Bundle),
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BundleError {
    #[error("the bundle is damaged")]
    Damaged,
    #[error("the bundle is damaged: {}", Quoted(.0))]
    BadField(String),
    #[error("the bundle has format {0}, and this release reads up to {FORMAT}")]
    UnknownFormat(u64),
    #[error("the bundle is not signed by any of `signing_keys`")]
    UnknownSigner,
    #[error("it is unsigned or damaged, and `signing_keys` asks for a signed bundle")]
    Unsigned,
    #[error(transparent)]
    NotText(#[from] Diagnostic),
}

impl Bundle {
    /// A bundle without a name or an end. It has format 1, which every release reads.
    #[cfg(feature = "tools")]
    pub fn new(model: impl ToString, revision: u64, policy: String) -> Self {
        Self { format: 1, model: model.to_string(), name: None, revision, expires: None, policy }
    }

    /// This bundle with an end, at the next whole second.
    #[cfg(feature = "tools")]
    pub fn ending_at(self, end: Time) -> Self {
        Self { format: FORMAT, expires: Some(end.0.ceil() as u64), ..self }
    }

    /// `expires` as a time.
    pub fn end(&self) -> Option<Time> {
        self.expires.map(|seconds| Time(seconds as f64))
    }

    /// As JSON, or with `key` as a JWS of that.
    #[cfg(feature = "tools")]
    pub fn encode(&self, key: Option<&crate::jose::SigningKey>) -> Result<String, crate::jose::KeyError> {
        let json = serde_json::to_string(self).unwrap_or_default();
        let Some(key) = key else { return Ok(json) };
        key.sign(serde_json::json!({ "typ": MEDIA_TYPE }), json.as_bytes())
    }

    /// `None` where `json` does not claim to be a bundle.
    fn from_json(json: &[u8]) -> Option<Result<Self, BundleError>> {
        #[derive(Deserialize)]
        struct Mark {
            postern_bundle: u64,
        }
        let json = Some(json).filter(|json| json.trim_ascii_start().starts_with(b"{"))?;
        Some(match serde_json::from_slice::<Mark>(json).ok()?.postern_bundle {
            1 | 2 => serde_json::from_slice(json).map_err(|error| BundleError::BadField(error.to_string())),
            format => Err(BundleError::UnknownFormat(format)),
        })
    }
}

impl PolicyDocument {
    /// With `signers`, only a bundle that one of them signed opens. Without, a signature is not checked.
    pub fn open(bytes: &[u8], signers: Option<&KeySet>, platform: &dyn Platform) -> Result<Self, BundleError> {
        Self::open_with_signer(bytes, signers, platform).map(|(document, _)| document)
    }

    /// As [`Self::open`], with the one of `signers` that signed the bundle.
    pub fn open_with_signer(
        bytes: &[u8],
        signers: Option<&KeySet>,
        platform: &dyn Platform,
    ) -> Result<(Self, Option<Rc<Key>>), BundleError> {
        let jws = Jws::parse(bytes.trim_ascii()).ok().filter(|jws| jws.media_type().as_deref() == Some(MEDIA_TYPE));
        match (jws, signers) {
            (Some(jws), _) => {
                let signer = signers.map(|signers| signers.verify(&jws, platform)).transpose();
                let signer = signer.map_err(|_| BundleError::UnknownSigner)?;
                Ok((Self::Bundle(Bundle::from_json(&jws.payload).ok_or(BundleError::Damaged)??), signer))
            }
            (None, Some(_)) => Err(BundleError::Unsigned),
            (None, None) => match Bundle::from_json(bytes) {
                Some(bundle) => Ok((Self::Bundle(bundle?), None)),
                None => Ok((Self::Plain(yaml::decode(bytes)?), None)),
            },
        }
    }
}

/// The name of the policy in a file, or at a URL's last segment: `file` without its ending.
pub fn name_of(file: &str) -> &str {
    file.rsplit_once('.').map(|(name, _)| name).filter(|name| !name.is_empty()).unwrap_or(file)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Offline;
    use crate::testing::{NOON, key, key_set};

    fn open(text: &str, signers: Option<&KeySet>) -> Result<PolicyDocument, BundleError> {
        PolicyDocument::open(text.as_bytes(), signers, &Offline::at(NOON))
    }

    #[test]
    fn format_1_opens() {
        let stored = r#"{"postern_bundle":1,"model":"deephub","revision":7,"policy":"guest: {}\n"}"#;
        let bundle = Bundle::new("deephub", 7, "guest: {}\n".into());
        assert_eq!(bundle.encode(None).unwrap(), stored);
        assert_eq!(open(stored, None), Ok(PolicyDocument::Bundle(bundle)));
    }

    #[test]
    fn a_name_is_kept_and_comes_from_a_file_without_its_ending() {
        let bundle = Bundle { name: Some("hub".into()), ..Bundle::new("deephub", 7, "{}".into()) };
        assert_eq!(open(&bundle.encode(Some(&key(1))).unwrap(), None), Ok(PolicyDocument::Bundle(bundle)));
        assert_eq!(["a.yaml", "a", "city.orchestra.json", ".a"].map(name_of), ["a", "a", "city.orchestra", ".a"]);
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        assert!(open(r#"{"postern_bundle":3}"#, None).unwrap_err().to_string().contains("format 3"));
    }

    #[test]
    fn a_bundle_with_an_end_has_format_2() {
        let stored = r#"{"postern_bundle":2,"model":"deephub","revision":7,"expires":1800000000,"policy":"{}"}"#;
        let bundle = Bundle::new("deephub", 7, "{}".into()).ending_at(NOON);
        assert_eq!((&*bundle.encode(None).unwrap(), bundle.end()), (stored, Some(NOON)));
        assert_eq!(open(stored, None), Ok(PolicyDocument::Bundle(bundle)));
        assert!(open(&stored.replace("1800000000", "\"soon\""), None).is_err());
    }

    #[test]
    fn a_policy_in_json_is_no_bundle() {
        let policy = r#"{"postern_bundle":{"/a":["READ_ANY"]}}"#;
        assert_eq!(open(policy, None), Ok(PolicyDocument::Plain(policy.into())));
    }

    #[test]
    fn with_signers_only_their_bundles_open() {
        let (bundle, signers) = (Bundle::new("deephub", 7, "{}".into()), key_set(&[1]));
        let signed = bundle.encode(Some(&key(1))).unwrap();
        assert_eq!(open(&format!("{signed}\n"), Some(&signers)), Ok(PolicyDocument::Bundle(bundle.clone())));
        let unsigned = bundle.encode(None).unwrap();
        let as_a_token = key(1).sign(serde_json::json!({ "typ": "JWT" }), unsigned.as_bytes()).unwrap();
        for refused in
            [&bundle.encode(Some(&key(2))).unwrap(), &unsigned, &as_a_token, "{}", signed.split_at(signed.len() - 2).0]
        {
            assert!(open(refused, Some(&signers)).is_err(), "{refused}");
        }
    }
}
