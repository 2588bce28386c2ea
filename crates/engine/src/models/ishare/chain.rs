//! Certificate chains, and the list of authorities that they must end in.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use serde_json::Value;
use x509_cert::Certificate;
use x509_cert::der::asn1::ObjectIdentifier;
use x509_cert::der::oid::db::{rfc4519, rfc5280, rfc5912};
use x509_cert::der::{Decode, Encode, Header, Reader, SliceReader};
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage};

use crate::base::text::digest;
use crate::jose::{Algorithm, PublicKey, decode_lenient, pem_blocks};
use crate::{Platform, Time};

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

pub(super) struct TrustedList {
    /// For each fingerprint in lower case, whether it is granted and valid.
    standing: HashMap<String, bool>,
    /// Nothing that this list vouched for is kept past this.
    pub until: Time,
}

impl Chain {
    pub fn from_x5c(x5c: Option<&Value>) -> Result<Self, &'static str> {
        let texts = x5c.and_then(Value::as_array).ok_or("its header has no `x5c`")?;
        Self::of(texts.iter().map(|text| decode_lenient(text.as_str()?)))
    }

    pub fn from_pem(text: &str) -> Result<Self, &'static str> {
        Self::of(certificates_in(text))
    }

    pub fn ders(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|link| link.der.as_slice())
    }

    pub fn signer_key(&self) -> Result<PublicKey, &'static str> {
        self.0.first().ok_or("the chain is empty")?.key()
    }

    /// The party that the signer's certificate names.
    pub fn party(&self) -> Option<&str> {
        let subject = self.0.first()?.parsed.tbs_certificate().subject();
        let mut numbers = subject.iter().filter(|attribute| attribute.oid == rfc4519::SERIAL_NUMBER);
        let number = numbers.next().filter(|_| numbers.next().is_none())?;
        str::from_utf8(number.value.value()).ok()
    }

    /// Returns when the first of its certificates expires.
    pub fn validate(&self, list: &TrustedList, platform: &dyn Platform) -> Result<Time, &'static str> {
        let standings: Vec<_> = self.ders().map(|der| list.standing.get(&digest(der)).copied()).collect();
        if standings.last() != Some(&Some(true)) || standings.contains(&Some(false)) {
            return Err("the chain does not end in a trusted authority, or holds a withdrawn one");
        }
        let now = platform.now();
        let ends = self.0.iter().map(|link| link.check_itself(now)).collect::<Result<Vec<_>, _>>()?;
        // From the top, so that no work is done with a key that nobody has vouched for.
        for (below, (link, issuer)) in self.0.iter().zip(self.0.iter().skip(1)).enumerate().rev() {
            issuer.check_authority(below)?;
            link.check_signed_by(issuer, platform)?;
        }
        Ok(ends.into_iter().fold(list.until, Time::earlier))
    }

    fn of(ders: impl Iterator<Item = Option<Vec<u8>>>) -> Result<Self, &'static str> {
        let links = ders.take(LENGTHS.end() + 1).map(|der| Link::of(der?)).collect::<Option<Vec<_>>>();
        let links = links.ok_or("a certificate is malformed")?;
        LENGTHS.contains(&links.len()).then_some(Self(links)).ok_or("a chain needs two to eight certificates")
    }
}

impl Link {
    fn of(der: Vec<u8>) -> Option<Self> {
        Some(Self { parsed: Certificate::from_der(&der).ok()?, der })
    }

    fn key(&self) -> Result<PublicKey, &'static str> {
        let der = self.parsed.tbs_certificate().subject_public_key_info().to_der().ok();
        let key = der.and_then(|der| PublicKey::from_der(&der).ok()).filter(|key| key.fits(Algorithm::Rs256));
        key.ok_or("a certificate has no RSA key of 2048 bits or more")
    }

    /// Returns when it expires.
    fn check_itself(&self, now: Time) -> Result<Time, &'static str> {
        let body = self.parsed.tbs_certificate();
        if body.extensions().into_iter().flatten().any(|it| it.critical && !UNDERSTOOD.contains(&it.extn_id)) {
            return Err("a certificate has a critical extension that is not supported");
        }
        let [start, end] = [body.validity().not_before, body.validity().not_after]
            .map(|time| Time(time.to_unix_duration().as_secs_f64()));
        if start <= now && now <= end { Ok(end) } else { Err("a certificate has expired, or is not valid yet") }
    }

    /// `below` counts the authorities between this one and the signer.
    fn check_authority(&self, below: usize) -> Result<(), &'static str> {
        let body = self.parsed.tbs_certificate();
        match (body.get_extension::<BasicConstraints>(), body.get_extension::<KeyUsage>()) {
            (Ok(Some((_, BasicConstraints { ca: true, path_len_constraint }))), Ok(usage))
                if path_len_constraint.is_none_or(|most| below <= most.into())
                    && usage.is_none_or(|(_, usage)| usage.key_cert_sign()) =>
            {
                Ok(())
            }
            _ => Err("a certificate was issued by one that may not issue it"),
        }
    }

    fn check_signed_by(&self, issuer: &Self, platform: &dyn Platform) -> Result<(), &'static str> {
        let body = self.parsed.tbs_certificate();
        let algorithm = match body.signature().oid {
            rfc5912::SHA_256_WITH_RSA_ENCRYPTION => Algorithm::Rs256,
            rfc5912::SHA_384_WITH_RSA_ENCRYPTION => Algorithm::Rs384,
            rfc5912::SHA_512_WITH_RSA_ENCRYPTION => Algorithm::Rs512,
            _ => return Err("a certificate is not signed with RSA and SHA-256, -384 or -512"),
        };
        let key = issuer.key()?;
        let is_signed = body.signature() == self.parsed.signature_algorithm()
            && body.issuer() == issuer.parsed.tbs_certificate().subject()
            && (self.signed_bytes().zip(self.parsed.signature().as_bytes()))
                .is_some_and(|(message, signature)| key.verify(algorithm, message, signature, platform));
        is_signed.then_some(()).ok_or("a certificate is not signed by the next in the chain")
    }

    /// As they came: encoding them anew could give other bytes.
    fn signed_bytes(&self) -> Option<&[u8]> {
        let mut reader = SliceReader::new(&self.der).ok()?;
        Header::decode(&mut reader).ok()?;
        reader.tlv_bytes().ok()
    }
}

impl TrustedList {
    pub fn from_pem(text: &str) -> Result<Self, &'static str> {
        let fingerprints = certificates_in(text).map(|der| Some((digest(&Link::of(der?)?.der), true)));
        match fingerprints.collect::<Option<HashMap<_, _>>>().ok_or("a certificate is malformed")? {
            none if none.is_empty() => Err("a filter cannot open files, so give the certificates' PEM text here"),
            standing => Ok(Self { standing, until: Time(f64::MAX) }),
        }
    }

    /// From a satellite's claim `trusted_list`.
    pub fn from_entries(entries: &[Value], until: Time) -> Self {
        let mut standing = HashMap::new();
        for entry in entries {
            let text = |name| entry.get(name).and_then(Value::as_str);
            let is_good = text("status") == Some("granted") && text("validity") == Some("valid");
            if let Some(fingerprint) = text("certificate_fingerprint") {
                *standing.entry(fingerprint.to_ascii_lowercase()).or_insert(true) &= is_good;
            }
        }
        Self { standing, until }
    }
}

fn certificates_in(pem: &str) -> impl Iterator<Item = Option<Vec<u8>>> {
    pem_blocks(pem).filter(|(label, _)| *label == "CERTIFICATE").map(|(_, der)| der)
}
