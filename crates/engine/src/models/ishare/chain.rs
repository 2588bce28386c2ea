//! Certificate chains, and the list of authorities that they must end in.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use serde_json::Value;
use x509_cert::Certificate;
use x509_cert::der::asn1::ObjectIdentifier;
use x509_cert::der::oid::db::{rfc4519, rfc5280, rfc5912};
use x509_cert::der::{Decode, Encode, Header, Reader, SliceReader};
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage};

use crate::base::{Platform, Time, digest};
use crate::jose::{Algorithm, PublicKey, decode_lenient, pem_blocks};

const LENGTHS: RangeInclusive<usize> = 2..=8;

/// Those that may be critical: they are checked here, or restrict nothing that a party's signature is used for.
const UNDERSTOOD: [ObjectIdentifier; 6] = [
    rfc5280::ID_CE_BASIC_CONSTRAINTS,
    rfc5280::ID_CE_KEY_USAGE,
    rfc5280::ID_CE_EXT_KEY_USAGE,
    rfc5280::ID_CE_SUBJECT_ALT_NAME,
    rfc5280::ID_CE_CERTIFICATE_POLICIES,
    // qcStatements, of qualified certificates.
    ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.1.3"),
];

/// The signer's certificate first.
pub(super) struct Chain(Vec<Link>);

struct Link {
    der: Vec<u8>,
    parsed: Certificate,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(super) enum ChainError {
    #[error("its header has no `x5c`")]
    NoX5c,
    #[error("a filter cannot open files, so give the certificates' PEM text here")]
    NoPem,
    #[error("a certificate is malformed")]
    Malformed,
    #[error("a chain needs two to eight certificates")]
    Length,
    #[error("it is not that of the token's `iss`")]
    OtherParty,
    #[error("the chain does not end in a trusted authority, or holds a withdrawn one")]
    Untrusted,
    #[error("a certificate has no RSA key of 2048 bits or more")]
    Key,
    #[error("a certificate has a critical extension that is not supported")]
    CriticalExtension,
    #[error("a certificate has expired, or is not valid yet")]
    Validity,
    #[error("a certificate was issued by one that may not issue it")]
    NoAuthority,
    #[error("a certificate is not signed with RSA and SHA-256, -384 or -512")]
    Algorithm,
    #[error("a certificate is not signed by the next in the chain")]
    Signature,
}

pub(super) struct TrustedList {
    /// For each fingerprint in lower case, whether its `status` is `granted` and its `validity` is `valid`.
    is_trusted: HashMap<String, bool>,
    /// Nothing that was verified against this list is cached past this time.
    pub until: Time,
}

impl Chain {
    pub fn from_x5c(x5c: Option<&Value>) -> Result<Self, ChainError> {
        let texts = x5c.and_then(Value::as_array).ok_or(ChainError::NoX5c)?;
        Self::of(texts.iter().map(|text| decode_lenient(text.as_str()?)))
    }

    pub fn from_pem(text: &str) -> Result<Self, ChainError> {
        Self::of(certificates_in(text)?.map(Some))
    }

    pub fn ders(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|link| link.der.as_slice())
    }

    pub fn signer_key(&self) -> Result<PublicKey, ChainError> {
        self.0.first().ok_or(ChainError::Length)?.key()
    }

    pub fn signer_fingerprint(&self) -> String {
        self.ders().next().map(digest).unwrap_or_default()
    }

    /// The party that the signer's certificate names.
    pub fn party(&self) -> Option<&str> {
        let subject = self.0.first()?.parsed.tbs_certificate().subject();
        let mut numbers = subject.iter().filter(|attribute| attribute.oid == rfc4519::SERIAL_NUMBER);
        let number = numbers.next().filter(|_| numbers.next().is_none())?;
        str::from_utf8(number.value.value()).ok()
    }

    /// Returns when the first of its certificates expires.
    pub fn validate(&self, list: &TrustedList, platform: &dyn Platform) -> Result<Time, ChainError> {
        let statuses: Vec<_> = self.ders().map(|der| list.is_trusted.get(&digest(der)).copied()).collect();
        if statuses.last() != Some(&Some(true)) || statuses.contains(&Some(false)) {
            return Err(ChainError::Untrusted);
        }
        let now = platform.now();
        let ends = self.0.iter().map(|link| link.check_validity(now)).collect::<Result<Vec<_>, _>>()?;
        // From the top, so that no work is done with a key that is not trusted yet.
        for (below, (link, issuer)) in self.0.iter().zip(self.0.iter().skip(1)).enumerate().rev() {
            issuer.may_issue(below).then_some(()).ok_or(ChainError::NoAuthority)?;
            link.check_signed_by(issuer, platform)?;
        }
        Ok(ends.into_iter().fold(list.until, Time::earlier))
    }

    fn of(ders: impl Iterator<Item = Option<Vec<u8>>>) -> Result<Self, ChainError> {
        let links = ders.take(LENGTHS.end() + 1).map(|der| Link::of(der?)).collect::<Option<Vec<_>>>();
        let links = links.ok_or(ChainError::Malformed)?;
        LENGTHS.contains(&links.len()).then_some(Self(links)).ok_or(ChainError::Length)
    }
}

impl Link {
    fn of(der: Vec<u8>) -> Option<Self> {
        Some(Self { parsed: Certificate::from_der(&der).ok()?, der })
    }

    fn key(&self) -> Result<PublicKey, ChainError> {
        let der = self.parsed.tbs_certificate().subject_public_key_info().to_der().ok();
        let key = der.and_then(|der| PublicKey::from_der(&der).ok()).filter(|key| key.fits(Algorithm::Rs256));
        key.ok_or(ChainError::Key)
    }

    /// Returns when it expires.
    fn check_validity(&self, now: Time) -> Result<Time, ChainError> {
        let body = self.parsed.tbs_certificate();
        if body.extensions().into_iter().flatten().any(|it| it.critical && !UNDERSTOOD.contains(&it.extn_id)) {
            return Err(ChainError::CriticalExtension);
        }
        let [start, end] = [body.validity().not_before, body.validity().not_after]
            .map(|time| Time(time.to_unix_duration().as_secs_f64()));
        if start <= now && now <= end { Ok(end) } else { Err(ChainError::Validity) }
    }

    /// `below` counts the authorities between this one and the signer.
    fn may_issue(&self, below: usize) -> bool {
        let body = self.parsed.tbs_certificate();
        let Ok(Some((_, constraints))) = body.get_extension::<BasicConstraints>() else { return false };
        constraints.ca
            && constraints.path_len_constraint.is_none_or(|max| below <= max.into())
            && body.get_extension::<KeyUsage>().is_ok_and(|usage| usage.is_none_or(|(_, usage)| usage.key_cert_sign()))
    }

    fn check_signed_by(&self, issuer: &Self, platform: &dyn Platform) -> Result<(), ChainError> {
        let body = self.parsed.tbs_certificate();
        let algorithm = match body.signature().oid {
            rfc5912::SHA_256_WITH_RSA_ENCRYPTION => Algorithm::Rs256,
            rfc5912::SHA_384_WITH_RSA_ENCRYPTION => Algorithm::Rs384,
            rfc5912::SHA_512_WITH_RSA_ENCRYPTION => Algorithm::Rs512,
            _ => return Err(ChainError::Algorithm),
        };
        let key = issuer.key()?;
        let is_signed = body.signature() == self.parsed.signature_algorithm()
            && body.issuer() == issuer.parsed.tbs_certificate().subject()
            && (self.signed_bytes().zip(self.parsed.signature().as_bytes()))
                .is_some_and(|(message, signature)| key.verify(algorithm, message, signature, platform));
        is_signed.then_some(()).ok_or(ChainError::Signature)
    }

    /// As they came: encoding them anew could give other bytes.
    fn signed_bytes(&self) -> Option<&[u8]> {
        let mut reader = SliceReader::new(&self.der).ok()?;
        Header::decode(&mut reader).ok()?;
        reader.tlv_bytes().ok()
    }
}

impl TrustedList {
    pub fn from_pem(text: &str) -> Result<Self, ChainError> {
        let fingerprints = certificates_in(text)?.map(|der| Some((digest(&Link::of(der)?.der), true)));
        let is_trusted: HashMap<_, _> = fingerprints.collect::<Option<_>>().ok_or(ChainError::Malformed)?;
        if is_trusted.is_empty() { Err(ChainError::NoPem) } else { Ok(Self { is_trusted, until: Time(f64::MAX) }) }
    }

    /// From a satellite's claim `trusted_list`.
    pub fn from_entries(entries: &[Value], until: Time) -> Self {
        let mut is_trusted = HashMap::new();
        for entry in entries {
            let text = |name| entry.get(name).and_then(Value::as_str);
            let is_good = text("status") == Some("granted") && text("validity") == Some("valid");
            if let Some(fingerprint) = text("certificate_fingerprint") {
                *is_trusted.entry(fingerprint.to_ascii_lowercase()).or_insert(true) &= is_good;
            }
        }
        Self { is_trusted, until }
    }
}

fn certificates_in(text: &str) -> Result<impl Iterator<Item = Vec<u8>>, ChainError> {
    let blocks = pem_blocks(text).ok_or(ChainError::Malformed)?;
    Ok(blocks.into_iter().filter(|block| block.tag() == "CERTIFICATE").map(pem::Pem::into_contents))
}
